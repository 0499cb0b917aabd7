"""From aligned logs and settings to the problem that training solves."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from legbical_torch.errors import LegbicalError
from legbical_torch.estimators import Estimator
from legbical_torch.logs import Prepared, Segment
from legbical_torch.logs.timing import ContactTiming
from legbical_torch.parameters import CholeskyParameters
from legbical_torch.robot import Robot
from legbical_torch.run.assemble import make_blocks, make_effects
from legbical_torch.run.methods import Method, make_method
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


def _loss(settings: Settings, estimator: Estimator, has_truth: bool) -> TrajectoryLoss | LikelihoodLoss:
    weights = settings.loss
    if has_truth and weights.name == "trajectory":
        channels = (
            weights.position,
            weights.rotation,
            weights.velocity,
            weights.tilt,
            weights.joint,
            weights.joint_rate,
        )
        return TrajectoryLoss(*channels)
    if not estimator.recursive:
        cause = "loss=likelihood" if has_truth else "A log with no truth needs the likelihood loss, which"
        raise LegbicalError(f"{cause} works with estimator=inekf or ekf, not {settings.estimator['name']}.")
    return LikelihoodLoss()


def set_up(settings: Settings, logs: Sequence[Prepared], robot: Robot, estimator: Estimator) -> Setup:
    """Decides the contacts' timing and which effects are learned, from the training range alone."""
    weights, trainer, dtype = settings.loss, settings.trainer, getattr(torch, settings.trainer.dtype)
    if not estimator.recursive:  # one stream a segment, in one chunk
        longest = settings.estimator["longest_s"]
        trainer = replace(trainer, batch=1, chunk=None, chunk_s=2 * longest, burn_in_s=0.0, stream_s=[0.0, longest])
    train, val = ([segment for log in logs for segment in getattr(log, part)] for part in ("train", "val"))
    has_truth = all(segment.has_truth for segment in train)
    loss, data = _loss(settings, estimator, has_truth), estimator.window(train, robot, dtype)
    covariances, geometry, constants = make_blocks(settings, robot)
    if not has_truth:
        geometry = [replace(p, learn=np.zeros_like(p.learn)) if p.name.startswith("marker") else p for p in geometry]
    geometry += make_effects(settings, robot, "true")
    uses_stillness = bool(weights.stillness) and has_truth and not estimator.absolute

    timing, wanted = ContactTiming(), settings.effects["contact_timing"]
    if wanted.use == "true" and (not has_truth or estimator.absolute):
        raise LegbicalError(
            "effects.contact_timing.use=true needs a log with truth, and an estimator with contact flags."
        )
    if wanted.use == "true" or (wanted.use == "auto" and uses_stillness):
        start = CholeskyParameters(covariances, geometry, constants)
        start.move_geometry(Stillness.fit(data, geometry).values())
        streams = _streams(train, settings.trainer, weights.horizon_s, fill=True)
        values = {name: value.detach().to(dtype) for name, value in start().items()}
        timing = search_timing(
            train, data, streams, values, settings.backend, wanted.bound, wanted.prior, wanted.use == "true"
        )
        if any(timing):
            train, val = timing.apply(train), timing.apply(val)
            data = estimator.window(train, robot, dtype)

    stillness = None
    if uses_stillness:
        optional = make_effects(settings, robot, "auto")
        stillness = Stillness.fit(data, geometry, optional).to(data.dt)
        geometry += [part for part in optional if part.name in stillness.deviations]
    held_out, notes = estimator.window(val, robot, dtype), []
    if isinstance(loss, LikelihoodLoss):
        if not (white := legs_are_white(data)):
            data, held_out = thinned(data), thinned(held_out)
            notes.append(f"The legs' errors are smooth in time, so the likelihood used them only every {SPACING_S} s.")
        # Only then is the map from a foot's position back to its joints' readings one to one.
        square = settings.estimator["name"] == "inekf" and set(robot.chain_length) == {3} and not robot.planar
        loss = LikelihoodLoss(of_joints=white and square)
        if not loss.of_joints:
            notes.append(
                "The likelihood cannot determine the geometry here: that needs white errors and three-joint legs."
            )
            found = stillness.values() if stillness else {}
            geometry = [
                replace(p, start=found[p.name].double().numpy() if found else p.start, learn=p.learn & False)
                for p in geometry
            ]
    options = dict(settings.optimizer)
    if options.get("betas", ()) is None:
        options["betas"] = [0.7, 0.85] if isinstance(loss, LikelihoodLoss) else [0.9, 0.99]
    method = make_method(options, (covariances, geometry, constants))
    problem = Problem(
        method.parameters,
        Objective(estimator, loss, data),
        _streams(train, trainer, weights.horizon_s, fill=True),
        Objective(estimator, loss, held_out),
        _streams(val, trainer, weights.horizon_s, fill=False),
        stillness,
        weights.stillness,
    )
    return Setup(problem, method, timing, has_truth, notes)


def _streams(segments: Sequence[Segment], trainer: TrainerSettings, horizon_s: float, fill: bool) -> Streams:
    """Training fills its batch. Validation is cut only as far as its length requires, to resemble deployment."""
    period = float(np.median(np.concatenate([np.diff(segment.t) for segment in segments])))
    chunk, horizon = (max(round(seconds / period), 1) for seconds in (trainer.chunk_s, horizon_s))
    shortest, longest = (max(round(seconds / period), 2) for seconds in trainer.stream_s)
    lengths = Lengths(trainer.chunk or chunk, horizon, round(trainer.burn_in_s / period), shortest, longest)
    valid = [segment.reference.valid | (not segment.has_truth) for segment in segments]
    batch = trainer.batch if fill else min(trainer.batch, sum(-(-len(rows) // longest) for rows in valid))
    return Streams(valid, batch, lengths)
