"""From aligned logs and settings to the problem that training solves."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from legbical_torch.estimators import Estimator
from legbical_torch.logs import Prepared, Segment
from legbical_torch.parameters import Parameters
from legbical_torch.robot import Robot
from legbical_torch.run.settings import Settings, TrainerSettings
from legbical_torch.training.loss import TrajectoryLoss
from legbical_torch.training.objective import Objective
from legbical_torch.training.problem import Problem
from legbical_torch.training.stillness import Stillness
from legbical_torch.training.streams import Lengths, Streams


def make_problem(
    settings: Settings, logs: Sequence[Prepared], robot: Robot, estimator: Estimator, parameters: Parameters
) -> Problem:
    weights, trainer = settings.loss, settings.trainer
    loss = TrajectoryLoss(
        weights.position, weights.rotation, weights.velocity, weights.tilt, weights.joint, weights.joint_rate
    )
    if not estimator.recursive:  # one stream a segment, in one chunk
        longest = settings.estimator["longest_s"]
        trainer = replace(trainer, batch=1, chunk=None, chunk_s=2 * longest, burn_in_s=0.0, stream_s=[0.0, longest])
    train, val = ([segment for log in logs for segment in getattr(log, part)] for part in ("train", "val"))
    data = estimator.window(train, robot, getattr(torch, trainer.dtype))
    stillness = Stillness.fit(data, parameters.geometry).to(data.dt) if weights.stillness else None
    return Problem(
        parameters,
        Objective(estimator, loss, data),
        _streams(train, trainer, weights.horizon_s, fill=True),
        Objective(estimator, loss, estimator.window(val, robot, data.dt.dtype)),
        _streams(val, trainer, weights.horizon_s, fill=False),
        stillness,
        weights.stillness,
    )


def _streams(segments: Sequence[Segment], trainer: TrainerSettings, horizon_s: float, fill: bool) -> Streams:
    """Training fills its batch. Validation is cut only as far as its length requires, to resemble deployment."""
    period = float(np.median(np.concatenate([np.diff(segment.t) for segment in segments])))
    chunk, horizon = (max(round(seconds / period), 1) for seconds in (trainer.chunk_s, horizon_s))
    shortest, longest = (max(round(seconds / period), 2) for seconds in trainer.stream_s)
    lengths = Lengths(trainer.chunk or chunk, horizon, round(trainer.burn_in_s / period), shortest, longest)
    valid = [segment.reference.valid for segment in segments]
    batch = trainer.batch if fill else min(trainer.batch, sum(-(-len(rows) // longest) for rows in valid))
    return Streams(valid, batch, lengths)
