"""After training: pick the values, set their scale and error bars, and score them on the test range."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from legbical_torch.conventions import NEGLIGIBLE_VARIANCE
from legbical_torch.errors import LegbicalError
from legbical_torch.estimators.window import ThinnedWindow
from legbical_torch.logs import Prepared
from legbical_torch.logs.signals import period
from legbical_torch.parameters import Values
from legbical_torch.results.calibration import Calibration, foot_positions, stored_bars
from legbical_torch.results.metrics import measure
from legbical_torch.results.replay import replay
from legbical_torch.results.result import Course, Result
from legbical_torch.robot import Robot
from legbical_torch.run.assemble import initial_parts
from legbical_torch.run.problem import Setup
from legbical_torch.run.settings import Settings
from legbical_torch.training.likelihood import LikelihoodLoss
from legbical_torch.training.problem import Problem
from legbical_torch.training.progress import Progress
from legbical_torch.training.uncertainty import ErrorBars, error_bars

_PER_SAMPLE = ("encoder", "kinematic", "encoder_rate", "leg_gyro", "kinematic_velocity")
_HELPS = {
    "foot_offset": "walk, turn on the spot, and roll the body over planted feet",
    "marker_offset": "roll, pitch and yaw the body",
    "marker_rotation": "turn the body about at least two axes",
    "imu_rotation": "walk forwards, backwards and sideways",
    "joint_offset": "walk at several body heights",
    "foot_radius": "take long steps",
    "joint_delay": "change speed sharply",
}


def log_notes(logs: dict[str, Prepared]) -> list[str]:
    return [f"{name}: {note}" if len(logs) > 1 else note for name, log in logs.items() for note in log.notes]


def truth_notes(logs: dict[str, Prepared]) -> list[str]:
    bare = [name for name, log in logs.items() if not log.train[0].has_truth]
    if not 0 < len(bare) < len(logs):
        return []
    return [
        f"There is no truth in {', '.join(bare)}, so the other logs' truth is NOT used in training either. "
        "Leave those logs out to train on it."
    ]


@torch.no_grad()
def conclude(
    settings: Settings, robot: Robot, logs: dict[str, Prepared], setup: Setup, progress: Progress, backend: str
) -> Result:
    problem, first, best = setup.problem, progress.validations[0], progress.best()
    estimator, by_likelihood = problem.train.estimator, isinstance(problem.train.loss, LikelihoodLoss)
    notes = [*log_notes(logs), *truth_notes(logs)]
    notes += [*(problem.stillness.notes if problem.stillness else ()), *_divergence(progress)]
    if not setup.has_truth:
        notes.append(
            "With no truth, the innovations' likelihood was maximised. That cannot determine the marker's pose, the "
            "contacts' timing, the further effects or the true error."
        )
    if best is first:
        notes.append("Nothing lowered the validation loss, so the starting values stand.")
    learned, scale = problem.values(best.coordinates), 1.0
    free_scale = not by_likelihood and all(
        b.learn or b.start.max() < NEGLIGIBLE_VARIANCE for b in problem.parameters.covariances
    )
    if free_scale:
        scale = _velocity_nees(problem, learned) / (2 if robot.planar else 3) or 1.0
    elif not by_likelihood:
        notes.append("A frozen noise block fixes the covariances' common scale, so it was not set from the errors.")
    ends = {"before": first, "after": best}
    losses = {
        when: _number(problem.training_loss(problem.values(ends[when].coordinates))) for when in ("after", "before")
    }
    with_noise = settings.error_bars == "all" or (settings.error_bars == "auto" and estimator.recursive)
    bars = error_bars(problem, learned, with_noise, free_scale)

    values = problem.parameters(best.coordinates)
    values |= {block.name: scale * values[block.name] for block in problem.parameters.covariances if block.learn}
    if isinstance(problem.train.data, ThinnedWindow):  # at the full rate, so many samples share one's information
        stride = round(1 / float(1 - problem.train.data.unused.mean()))
        values |= {
            b.name: stride * values[b.name] for b in problem.parameters.covariances if b.learn and b.name in _PER_SAMPLE
        }
    values["initial_std"] = math.sqrt(scale) * values["initial_std"]
    test = [segment for log in logs.values() for segment in log.test]
    before = [replay(estimator, problem.parameters(first.coordinates), segment, robot) for segment in test]
    after = [replay(estimator, values, segment, robot) for segment in setup.timing.apply(test)]
    metrics: dict[str, Any] = {
        "estimator": settings.estimator["name"],
        "optimizer": settings.optimizer["name"],
        "backend": backend,
        "steps": progress.steps,
        "updates": len(progress.updates),
        "train_seconds": progress.seconds,
        "stop_reason": progress.stop_reason,
        "noise_scale": scale,
        "loss": {"before": losses["before"], "after": losses["after"]},
        "val": {
            when: {
                "loss": _number(end.loss),
                "velocity_rmse_mps": _number(end.velocity_rmse) if setup.has_truth else None,
            }
            for when, end in ends.items()
        },
        "test": {"before": measure(before), "after": measure(after)},
        "history": [[_number(loss), _number(norm)] for loss, norm in progress.updates],
        "validations": [[at.update, _number(at.loss)] for at in progress.validations],
        "logs": {name: log.summary for name, log in logs.items()},
    }
    if not all(np.isfinite(part.estimate.velocity).all() for part in after):
        notes.append("The estimate diverged on the test range. Look there for wild IMU or joint values.")
    course = Course(
        [validation.update for validation in progress.validations],
        [{k: v.numpy() for k, v in problem.parameters(at.coordinates).items()} for at in progress.validations],
    )
    calibration = _calibration(settings, robot, logs, setup, values)
    calibration = replace(calibration, uncertainty=stored_bars(bars.noise, bars.geometry, calibration.robot))
    return Result(calibration, metrics, before, after, course, [*notes, *setup.notes, *_remarks(setup, values, bars)])


def _number(value: Any) -> float | None:
    return float(value) if math.isfinite(value) else None


def _divergence(progress: Progress) -> list[str]:
    skipped = sum(not math.isfinite(loss + norm) for loss, norm in progress.updates)
    if not math.isfinite(progress.best().loss) or 0 < skipped == len(progress.updates):
        where = "training" if skipped else "validation"
        raise LegbicalError(
            f"The estimator diverges on the {where} range whatever the parameters. Look there for wild IMU or "
            "joint values, or choose other ranges with data.train and data.val."
        )
    return (
        [f"A stream diverged in {skipped} of {len(progress.updates)} updates, which were skipped."] if skipped else []
    )


def _velocity_nees(problem: Problem, values: Values) -> float:
    """One factor on every covariance leaves the estimate as it is, so it is chosen to make this honest."""
    parts = [
        objective.errors(values, streams.rounds(), statistics=True)
        for objective, streams in ((problem.train, problem.train_streams), (problem.val, problem.val_streams))
    ]
    sound = [part for part in parts if 0 < part.velocity_nees < math.inf]
    return sum(part.velocity_nees * part.rows for part in sound) / max(sum(part.rows for part in sound), 1)


def _remarks(setup: Setup, values: Values, bars: ErrorBars) -> list[str]:
    notes, geometry = [], setup.problem.parameters.geometry
    effects = [part.name for part in geometry if part.name not in ("foot_offset", "marker_offset", "marker_rotation")]
    if effects := effects + ["contact_timing"] * any(setup.timing):
        notes.append(f"Effects learned as well: {', '.join(effects)}.")
    for part in geometry:
        if abs(values[part.name].numpy() - part.start).max() > 0.98 * part.bound:
            notes.append(f"{part.name} ended at its bound of {part.bound}, so do not trust it.")
        if part.name in bars.geometry and (unknown := np.isnan(bars.geometry[part.name]).sum()):
            which = "" if unknown == part.learn.sum() else f" in {unknown} of its {part.learn.sum()} values"
            notes.append(f"{part.name} is not determined by this log{which}. To help, {_HELPS[part.name]}.")
    if levels := [name for name, factor in bars.noise.items() if math.isnan(factor)]:
        notes.append(
            f"Noise levels not determined by this log: {', '.join(levels)}. The estimate hardly depends on them; "
            "a longer log with pauses and changes of speed would help."
        )
    return notes


def _calibration(
    settings: Settings, robot: Robot, logs: dict[str, Prepared], setup: Setup, values: Values
) -> Calibration:
    found: dict[str, dict[str, Any]] = {}
    for name, log in logs.items():
        found[name] = {
            "truth_delay_s": float(log.truth_delay_s),
            "rate_hz": 1 / period(log.train[0].t),
        }
        found[name] |= {"corrections": log.corrections} if log.corrections else {}
        if log.contact_thresholds is not None:
            found[name]["contact_thresholds"] = dict(zip(robot.feet, log.contact_thresholds.tolist(), strict=True))
    parameters, estimator = setup.problem.parameters, settings.estimator["name"]
    zeros = {"imu_rotation": np.zeros(3), "joint_offset": np.zeros(len(robot.joints)), "foot_radius": np.zeros(1)}
    geometry = {part.name: values[part.name].numpy() for part in parameters.geometry}
    geometry |= {name: zero for name, zero in zeros.items() if name not in geometry}
    delays = {"truth_delay_s": next(iter(found.values()))["truth_delay_s"]}
    delays["joint_delay_s"] = geometry.pop("joint_delay", np.zeros(1)).item()
    described: dict[str, Any] = {"name": robot.name, "urdf": str(Path(robot.urdf).resolve()), "feet": list(robot.feet)}
    described |= {"joints": list(robot.joints), "imu_frame": robot.imu_frame, "planar": robot.planar}
    return Calibration(
        robot=described | {"foot_positions": foot_positions(robot)},
        estimator=estimator,
        noise={b.name: ((values[b.name] + values[b.name].T) / 2).numpy() for b in parameters.covariances},
        geometry=geometry,
        initial_std=dict(zip(initial_parts(estimator), values["initial_std"].tolist(), strict=True)),
        timing=delays | setup.timing._asdict(),
        logs=found,
        options={k: v for k, v in settings.estimator.items() if k not in ("name", "initial_std")},
    )
