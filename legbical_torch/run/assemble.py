"""Build the estimator and the parameter blocks that the settings describe."""

from typing import Any

import numpy as np

from legbical_torch.conventions import Array
from legbical_torch.errors import LegbicalError, choices
from legbical_torch.estimators import Estimator, FilterEstimator
from legbical_torch.estimators.legs import PositionModel
from legbical_torch.filters import InEKF
from legbical_torch.filters.state import PARTS
from legbical_torch.parameters import Covariance, Geometry
from legbical_torch.robot import Robot
from legbical_torch.run.config import typed
from legbical_torch.run.methods import Blocks
from legbical_torch.run.settings import FilterSettings, GeometrySettings, NoiseSettings, Settings


def make_estimator(settings: Settings) -> Estimator:
    options = typed(settings.estimator, FilterSettings, "estimator")
    if options.name != "inekf":
        raise LegbicalError(f"Unknown estimator {options.name!r}. {choices(options.name, ['inekf'])}")
    return FilterEstimator(InEKF(settings.backend), PositionModel())


def make_blocks(settings: Settings, robot: Robot) -> Blocks:
    return (
        [_covariance(name, block, robot) for name, block in settings.noise.items()],
        [_geometry(name, part, robot) for name, part in settings.geometry.items()],
        {"initial_std": _initial_std(settings.estimator["initial_std"])},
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
