"""A saved calibration on another log."""

from pathlib import Path

import numpy as np
import torch

from legbical_torch.errors import LegbicalError
from legbical_torch.logs import Log
from legbical_torch.logs.timing import ContactTiming
from legbical_torch.parameters import CholeskyParameters
from legbical_torch.results.calibration import Calibration
from legbical_torch.results.metrics import measure
from legbical_torch.results.replay import replay
from legbical_torch.results.result import Course, Result
from legbical_torch.robot import Robot
from legbical_torch.run.assemble import ESTIMATORS, initial_parts, make_blocks, make_estimator
from legbical_torch.run.conclusion import log_notes
from legbical_torch.run.config import compose_config, typed
from legbical_torch.run.dataset import align
from legbical_torch.run.settings import DataSettings, Settings


def robot_of(calibration: Calibration, urdf: str | Path | None = None) -> Robot:
    given = calibration.robot
    return Robot(urdf or calibration.urdf(), given["feet"], given["imu_frame"], given["name"], given["planar"])


def evaluate(
    calibration: Calibration, logs: list[Log], robot: Robot, data: DataSettings, backend: str = "auto"
) -> Result:
    """Against the estimator's default values. Each log's own delay and contact thresholds are found anew."""
    name = calibration.estimator
    for part in ("feet", "joints"):
        if list(getattr(robot, part)) != calibration.robot[part]:
            raise LegbicalError(f"The calibration's {part} are {calibration.robot[part]}, not {getattr(robot, part)}.")
    if name not in ESTIMATORS:
        raise LegbicalError(f"The calibration is for the estimator {name!r}; expected one of {', '.join(ESTIMATORS)}.")
    settings = typed(compose_config([f"estimator={name}"]), Settings)
    settings.estimator, settings.backend = settings.estimator | calibration.options, backend
    estimator, start = make_estimator(settings, robot), CholeskyParameters(*make_blocks(settings, robot))()
    deviations = [calibration.initial_std.get(part, np.nan) for part in initial_parts(name)]
    stored = calibration.noise | calibration.geometry | {"initial_std": np.array(deviations)}
    for key, default in start.items():
        if key not in stored or stored[key].shape != default.shape or not np.isfinite(stored[key]).all():
            raise LegbicalError(f"The calibration lacks a {key} of shape {tuple(default.shape)}, which {name} needs.")
    stored["joint_delay"] = np.array([calibration.timing["joint_delay_s"]])
    values = {key: torch.tensor(value) for key, value in stored.items() if key in start or value.any()}

    prepared = align(logs, data, robot, need_contacts=name != "prime", need_truth=False)
    parts = ("test",) if data.test is not None else ("train", "val", "test")
    segments = [segment for log in prepared.values() for part in parts for segment in getattr(log, part)]
    timing = ContactTiming(*(calibration.timing[key] for key in ContactTiming._fields))
    before = [replay(estimator, start, segment, robot) for segment in segments]
    after = [replay(estimator, values, segment, robot) for segment in timing.apply(segments)]
    metrics = {
        "estimator": name,
        "test": {"before": measure(before), "after": measure(after)},
        "logs": {key: log.summary for key, log in prepared.items()},
    }
    notes = [
        *log_notes(prepared),
        "Nothing was trained. These figures are held-out only if the calibration came from other data.",
    ]
    return Result(calibration, metrics, before, after, Course([], []), notes)
