"""From aligned logs and settings to the problem that training solves."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from legbical_torch.errors import LegbicalError
from legbical_torch.estimators import Estimator, Window
from legbical_torch.logs import Prepared, Segment
from legbical_torch.logs.timing import ContactTiming
from legbical_torch.parameters import CholeskyParameters, Geometry
from legbical_torch.robot import Robot
from legbical_torch.run.assemble import make_blocks, make_effects
from legbical_torch.run.methods import Blocks, Method, make_method
from legbical_torch.run.settings import Settings, TrainerSettings
from legbical_torch.training.contact_search import search_timing
from legbical_torch.training.likelihood import SPACING_S, LikelihoodLoss, legs_are_white, thinned
from legbical_torch.training.loss import TrajectoryLoss
from legbical_torch.training.objective import Objective
from legbical_torch.training.problem import Problem
from legbical_torch.training.stillness import Stillness
from legbical_torch.training.streams import Lengths, Streams


class Setup(NamedTuple):
    problem: Problem
    method: Method
    timing: ContactTiming
    has_truth: bool
    notes: list[str]


def set_up(settings: Settings, logs: Sequence[Prepared], robot: Robot, estimator: Estimator) -> Setup:
    """Decides the contacts' timing and which effects are learned, from the training range alone."""
    weights, dtype = settings.loss, getattr(torch, settings.trainer.dtype)
    train, val = ([segment for log in logs for segment in getattr(log, part)] for part in ("train", "val"))
    has_truth = all(segment.has_truth for segment in train)
    loss, data = _loss(settings, estimator, has_truth), estimator.window(train, robot, dtype)
    covariances, geometry, constants = make_blocks(settings, robot)
    geometry = [_frozen(part) if part.name.startswith("marker") and not has_truth else part for part in geometry]
    geometry += make_effects(settings, robot, "true")
    has_flags_and_truth = has_truth and not estimator.absolute
    uses_stillness = bool(weights.stillness) and has_flags_and_truth

    timing, use = ContactTiming(), settings.effects["contact_timing"].use
    if use == "true" and not has_flags_and_truth:
        raise LegbicalError(
            "effects.contact_timing.use=true needs a log with truth, and an estimator with contact flags."
        )
    if use == "true" or (use == "auto" and uses_stillness):
        timing = _contact_timing(settings, train, data, (covariances, geometry, constants))
    if any(timing):
        train, val = timing.apply(train), timing.apply(val)
        data = estimator.window(train, robot, dtype)

    stillness = None
    if uses_stillness:
        optional = make_effects(settings, robot, "auto")
        stillness = Stillness.fit(data, geometry, optional).to(data.dt)
        geometry += [part for part in optional if part.name in stillness.deviations]

    objectives = [Objective(estimator, loss, rows) for rows in (data, estimator.window(val, robot, dtype))]
    notes: list[str] = []
    if isinstance(loss, LikelihoodLoss):
        objectives, of_joints = _for_likelihood(objectives, settings, robot, notes)
        geometry = geometry if of_joints else [_frozen(part, stillness) for part in geometry]
    method = make_method(settings.optimizer, (covariances, geometry, constants), isinstance(loss, LikelihoodLoss))
    trainer = settings.trainer if estimator.recursive else _whole_segments(settings)
    problem = Problem(
        method.parameters,
        objectives[0],
        _streams(train, trainer, weights.horizon_s, fill=True),
        objectives[1],
        _streams(val, trainer, weights.horizon_s, fill=False),
        stillness,
        weights.stillness,
    )
    return Setup(problem, method, timing, has_truth, notes)


def _loss(settings: Settings, estimator: Estimator, has_truth: bool) -> TrajectoryLoss | LikelihoodLoss:
    given = settings.loss
    if has_truth and given.name == "trajectory":
        return TrajectoryLoss(given.position, given.rotation, given.velocity, given.tilt, given.joint, given.joint_rate)
    if not estimator.recursive:
        cause = "loss=likelihood" if has_truth else "A log with no truth needs the likelihood loss, which"
        raise LegbicalError(f"{cause} works with estimator=inekf or ekf, not {settings.estimator['name']}.")
    return LikelihoodLoss()


def _frozen(part: Geometry, stillness: Stillness | None = None) -> Geometry:
    """Where stillness puts it, or else at its start."""
    start = stillness.values()[part.name].double().numpy() if stillness else part.start
    return replace(part, start=start, learn=np.zeros_like(part.learn))


def _contact_timing(settings: Settings, train: list[Segment], data: Window, blocks: Blocks) -> ContactTiming:
    start, wanted = CholeskyParameters(*blocks), settings.effects["contact_timing"]
    start.move_geometry(Stillness.fit(data, start.geometry).values())
    values = {name: value.detach().to(data.dt) for name, value in start().items()}
    streams = _streams(train, settings.trainer, settings.loss.horizon_s, fill=True)
    learned = [block.name for block in start.covariances if block.learn and wanted.retune]
    return search_timing(
        train, data, streams, values, settings.backend, wanted.bound, wanted.prior, wanted.use == "true", learned
    )


def _for_likelihood(
    objectives: list[Objective], settings: Settings, robot: Robot, notes: list[str]
) -> tuple[list[Objective], bool]:
    """The objectives that the training data allows, and whether they can determine the geometry."""
    if not (white := legs_are_white(objectives[0].data)):
        notes.append(f"The legs' errors are smooth in time, so the likelihood used them only every {SPACING_S} s.")
    # Only then is the map from a foot's position back to its joints' readings one to one.
    square = settings.estimator["name"] == "inekf" and set(robot.chain_length) == {3} and not robot.planar
    loss = LikelihoodLoss(of_joints=white and square)
    if not loss.of_joints:
        notes.append("The likelihood cannot determine the geometry here: that needs white errors and three-joint legs.")
    fitted = [Objective(each.estimator, loss, each.data if white else thinned(each.data)) for each in objectives]
    return fitted, loss.of_joints


def _whole_segments(settings: Settings) -> TrainerSettings:
    """One stream a segment, in one chunk."""
    longest = settings.estimator["longest_s"]
    return replace(settings.trainer, batch=1, chunk=None, chunk_s=2 * longest, burn_in_s=0.0, stream_s=[0.0, longest])


def _streams(segments: Sequence[Segment], trainer: TrainerSettings, horizon_s: float, fill: bool) -> Streams:
    """Training fills its batch. Validation is cut only as far as its length requires, to resemble deployment."""
    period = float(np.median(np.concatenate([np.diff(segment.t) for segment in segments])))
    chunk, horizon = (max(round(seconds / period), 1) for seconds in (trainer.chunk_s, horizon_s))
    shortest, longest = (max(round(seconds / period), 2) for seconds in trainer.stream_s)
    lengths = Lengths(trainer.chunk or chunk, horizon, round(trainer.burn_in_s / period), shortest, longest)
    valid = [segment.reference.valid | (not segment.has_truth) for segment in segments]
    batch = trainer.batch if fill else min(trainer.batch, sum(-(-len(rows) // longest) for rows in valid))
    return Streams(valid, batch, lengths)
