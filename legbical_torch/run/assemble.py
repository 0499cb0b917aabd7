"""Build the estimator and the parameter blocks that the settings describe."""

from dataclasses import fields
from typing import Any

import numpy as np

from legbical_torch.conventions import Array
from legbical_torch.errors import LegbicalError, choices
from legbical_torch.estimators import Estimator, FilterEstimator
from legbical_torch.estimators.effects import EFFECTS
from legbical_torch.estimators.legs import PositionModel, VelocityModel
from legbical_torch.filters import EKF, InEKF
from legbical_torch.filters.state import PARTS
from legbical_torch.parameters import Covariance, Geometry
from legbical_torch.parameters.blocks import is_per_joint
from legbical_torch.robot import Robot
from legbical_torch.run.config import typed
from legbical_torch.run.methods import Blocks
from legbical_torch.run.settings import (
    FilterSettings,
    GeometrySettings,
    NoiseSettings,
    PrimeSettings,
    Settings,
    SmootherSettings,
)

ESTIMATORS = ("inekf", "ekf", "fie", "prime")


def make_estimator(settings: Settings, robot: Robot) -> Estimator:
    name = settings.estimator.get("name")
    if name not in ESTIMATORS:
        raise LegbicalError(f"Unknown estimator {name!r}. {choices(str(name), ESTIMATORS)}")
    if name in ("fie", "prime"):
        return _smoother(settings, robot)
    typed(settings.estimator, FilterSettings, "estimator")
    if name == "ekf":
        return FilterEstimator(EKF(settings.backend), VelocityModel())
    return FilterEstimator(InEKF(settings.backend), PositionModel())


def _smoother(settings: Settings, robot: Robot) -> Estimator:
    from legbical_torch.estimators.fie import FastFIE  # these import CasADi
    from legbical_torch.estimators.prime import ContactOptions, PrimeFIE
    from legbical_torch.smoothers.solver import SolverOptions

    name, trainer = settings.estimator["name"], settings.trainer
    if (trainer.dtype, trainer.accelerator, trainer.devices) != ("float64", "cpu", 1):
        raise LegbicalError(f"estimator={name} needs trainer.dtype=float64, accelerator=cpu and devices=1.")
    given = vars(typed(settings.estimator, PrimeSettings if name == "prime" else SmootherSettings, "estimator"))
    options = SolverOptions(**{field.name: given[field.name] for field in fields(SolverOptions)})
    if name == "fie":
        return FastFIE(len(robot.feet), options, settings.backend)
    contact = ContactOptions(**{field.name: given[field.name] for field in fields(ContactOptions)})
    return PrimeFIE(robot, contact, options, settings.backend)


def make_blocks(settings: Settings, robot: Robot) -> Blocks:
    return (
        [_covariance(name, block, robot) for name, block in settings.noise.items()],
        [_geometry(name, part, robot) for name, part in settings.geometry.items()],
        {"initial_std": _initial_std(settings.estimator["initial_std"], initial_parts(settings.estimator["name"]))},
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
    size = robot.chain.shape[1] if is_per_joint(name) else 3
    start = _numbers(f"noise.{name}.std", block.std, [(), (size,), (size, size)])
    if not np.allclose(start, start.T, rtol=1e-9, atol=0) or (start.ndim < 2 and (start <= 0).any()):
        raise LegbicalError(f"noise.{name}.std is {block.std}; expected positive deviations or a symmetric covariance.")
    lowest, highest = _numbers(f"noise.{name}.range", block.range, [(2,)])
    start = start if start.ndim == 2 else np.eye(size) * start**2
    return Covariance(
        name, start, lowest, highest, block.structure, block.learn, "contact" if name == "swing" else None
    )


def _geometry(name: str, part: GeometrySettings, robot: Robot) -> Geometry:
    shape = (len(robot.feet), 3) if name == "foot_offset" else (3,)
    start = _numbers(f"geometry.{name}.start", part.start, sorted({(3,), shape}))
    if not set(part.axes) <= set("xyz"):
        raise LegbicalError(f"geometry.{name}.axes is {part.axes!r}; expected some of the letters xyz.")
    learn = np.array([part.learn and axis in part.axes and axis in robot.free_axes(name) for axis in "xyz"])
    return Geometry(name, np.broadcast_to(start, shape).copy(), part.bound, np.broadcast_to(learn, shape), part.prior)


def make_effects(settings: Settings, robot: Robot, use: str) -> list[Geometry]:
    """The effects on the legs that are switched to `use`."""
    turns = np.array([axis in robot.free_axes("imu_rotation") for axis in "xyz"])
    learned = {"imu_rotation": turns, "joint_offset": np.ones(len(robot.joints), bool)}
    parts = []
    for name in (name for name in EFFECTS if settings.effects[name].use == use):
        if use == "true" and settings.estimator["name"] == "prime":
            raise LegbicalError(f"estimator=prime does not model effects.{name}; set its `use` to auto or false.")
        learn, effect = learned.get(name, np.ones(1, bool)), settings.effects[name]
        parts.append(Geometry(name, np.zeros(len(learn)), effect.bound, learn, effect.prior))
    return parts


def initial_parts(estimator: str) -> tuple[str, ...]:
    """The names of the deviations in `initial_std`, in order."""
    return ("twist",) if estimator == "prime" else PARTS


def _initial_std(given: dict[str, float], parts: tuple[str, ...]) -> Array:
    deviations = _numbers("estimator.initial_std", [given.get(part) for part in parts], [(len(parts),)])
    if set(given) != set(parts) or (deviations <= 0).any():
        raise LegbicalError(f"estimator.initial_std is {given}; expected a positive number for {', '.join(parts)}.")
    return deviations
