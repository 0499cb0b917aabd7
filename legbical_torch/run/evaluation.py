"""A saved calibration on another log."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from legbical_torch.errors import LegbicalError
from legbical_torch.logs import Log, Prepared, Segment
from legbical_torch.logs.segments import SHORTEST_SEGMENT_S
from legbical_torch.logs.signals import imu_runs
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
from legbical_torch.run.dataset import align, by_name, needs_contacts
from legbical_torch.run.settings import DataSettings, Settings

_MOST = 0.75  # of a log; a longer test range leaves too little outside it to find the delay from


def robot_of(calibration: Calibration, urdf: str | Path | None = None) -> Robot:
    return calibration.load_robot(urdf)


def _joined(first: Any, second: Any) -> Any:
    """Two segments, or the same field of each, end to end."""
    if isinstance(first, np.ndarray):
        return np.concatenate([first, second])
    if hasattr(first, "__dataclass_fields__"):
        return replace(first, **{key: _joined(part, getattr(second, key)) for key, part in vars(first).items()})
    return first


def _rows(whole: Any, rows: slice) -> Any:
    if hasattr(whole, "__dataclass_fields__"):
        return replace(whole, **{key: _rows(part, rows) for key, part in vars(whole).items()})
    return whole[rows] if isinstance(whole, np.ndarray) else whole


def _unsplit(log: Prepared, start: float, end: float) -> list[Segment]:
    """The stretches between two times that only the IMU's gaps break, so that the truth restarts nothing else."""
    stretches: list[Segment] = []
    for part in log.train + log.val + log.test:
        if stretches and len(imu_runs(np.r_[stretches[-1].t, part.t])) == 1:
            part = _joined(stretches.pop(), part)
        stretches.append(part)
    segments = []
    for part in stretches:
        inside = (part.t >= start) & (part.t <= end)
        starts = np.flatnonzero(inside & (part.reference.valid | (not part.has_truth)))
        if len(starts) and part.t[inside][-1] - part.t[starts[0]] >= SHORTEST_SEGMENT_S:
            segments.append(_rows(part, slice(starts[0], np.flatnonzero(inside)[-1] + 1)))
    return segments


def _prepare(log: Log, robot: Robot, data: DataSettings, need_contacts: bool) -> Prepared:
    """Its `test` is what is scored. A range that training could hold out is prepared exactly as training does."""
    span = (0.0, np.inf) if data.test is None else None
    with suppress(TypeError, ValueError):  # `align` names what is wrong with a range
        start, end = map(float, data.test)
        if data.train is None and 0 <= start < end - _MOST * log.t[-1] and end <= log.t[-1] + 1:
            span = start, end
    if span:
        data = replace(data, train=None, val=None, test=None)
    prepared = align([log], data, robot, need_contacts, need_truth=False)[log.name]
    notes = [note for note in prepared.notes if not note.startswith("Split the log")]
    return replace(prepared, notes=notes, test=_unsplit(prepared, *span) if span else prepared.test)


def evaluate(
    calibration: Calibration, logs: list[Log], robot: Robot, data: DataSettings, backend: str = "auto"
) -> Result:
    """Against the estimator's default values. Each log's own delay and contact thresholds are found anew."""
    name = calibration.estimator
    for part in ("feet", "joints"):
        if list(getattr(robot, part)) != calibration.robot[part]:
            raise LegbicalError(f"The calibration's {part} are {calibration.robot[part]}, not {getattr(robot, part)}.")
    calibration.check_robot(robot)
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

    prepared = {key: _prepare(log, robot, data, needs_contacts(name)) for key, log in by_name(logs).items()}
    segments = [segment for log in prepared.values() for segment in log.test]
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
