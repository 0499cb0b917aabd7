"""Build the robot, the parameters, the estimator and the optimizer that the settings describe."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from legbical_torch.conventions import Array
from legbical_torch.errors import LegbicalError, choices
from legbical_torch.estimators import Estimator, FilterEstimator
from legbical_torch.estimators.legs import PositionModel
from legbical_torch.filters import InEKF
from legbical_torch.filters.state import PARTS
from legbical_torch.optim import ProjectedAdam, UpperMethod
from legbical_torch.parameters import CholeskyParameters, Covariance, Geometry, Parameters
from legbical_torch.robot import Robot
from legbical_torch.run.config import typed
from legbical_torch.run.settings import AdamSettings, FilterSettings, GeometrySettings, NoiseSettings, Settings


class Method(NamedTuple):
    """An optimizer, before the number of its steps is known."""

    parameters: Parameters
    build: Callable[[int], UpperMethod]
    updates: int
    full_batch: bool


def make_estimator(settings: Settings) -> Estimator:
    options = typed(settings.estimator, FilterSettings, "estimator")
    if options.name != "inekf":
        raise LegbicalError(f"Unknown estimator {options.name!r}. {choices(options.name, ['inekf'])}")
    return FilterEstimator(InEKF(settings.backend), PositionModel())


def make_method(settings: Settings, robot: Robot) -> Method:
    covariances = [_covariance(name, block, robot) for name, block in settings.noise.items()]
    geometry = [_geometry(name, part, robot) for name, part in settings.geometry.items()]
    constants = {"initial_std": _initial_std(settings.estimator["initial_std"])}
    adam = typed(settings.optimizer, AdamSettings, "optimizer")
    parameters = CholeskyParameters(covariances, geometry, constants)
    betas = (adam.betas[0], adam.betas[1])
    return Method(
        parameters, lambda n: ProjectedAdam(parameters, n, adam.lr, adam.final_lr, betas), adam.updates, False
    )


def _numbers(key: str, value: Any, shapes: list[tuple[int, ...]]) -> Array:
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if array.shape not in shapes or not np.isfinite(array).all():
        wanted = " or ".join(f"{' × '.join(map(str, shape))} numbers" if shape else "one number" for shape in shapes)
        raise LegbicalError(f"{key} is {value}; expected {wanted}.")
    return array


def _covariance(name: str, block: NoiseSettings, robot: Robot) -> Covariance:
    size = robot.chain.shape[1] if name.startswith("encoder") else 3
    start = _numbers(f"noise.{name}.std", block.std, [(), (size,), (size, size)])
    if not np.allclose(start, start.T, rtol=1e-9, atol=0) or (start.ndim < 2 and (start <= 0).any()):
        raise LegbicalError(f"noise.{name}.std is {block.std}; expected positive deviations or a symmetric covariance.")
    lowest, highest = _numbers(f"noise.{name}.range", block.range, [(2,)])
    start = start if start.ndim == 2 else np.eye(size) * start**2
    return Covariance(name, start, lowest, highest, block.structure, block.learn)


def _geometry(name: str, part: GeometrySettings, robot: Robot) -> Geometry:
    shape = (len(robot.feet), 3) if name == "foot_offset" else (3,)
    start = _numbers(f"geometry.{name}.start", part.start, sorted({(3,), shape}))
    if not set(part.axes) <= set("xyz"):
        raise LegbicalError(f"geometry.{name}.axes is {part.axes!r}; expected some of the letters xyz.")
    learn = np.array([part.learn and axis in part.axes for axis in "xyz"])
    return Geometry(name, np.broadcast_to(start, shape).copy(), part.bound, np.broadcast_to(learn, shape), part.prior)


def _initial_std(given: dict[str, float]) -> Array:
    deviations = _numbers("estimator.initial_std", [given.get(part) for part in PARTS], [(len(PARTS),)])
    if set(given) != set(PARTS) or (deviations <= 0).any():
        raise LegbicalError(f"estimator.initial_std is {given}; expected a positive number for {', '.join(PARTS)}.")
    return deviations
