"""The contacts' timing. Flags have no gradient, so it is searched, with the invariant filter as the judge."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from legbical_torch.estimators import FilterEstimator, Window
from legbical_torch.estimators.legs import PositionModel
from legbical_torch.filters import InEKF
from legbical_torch.logs import Segment
from legbical_torch.logs.timing import ContactTiming
from legbical_torch.parameters import Values
from legbical_torch.training.loss import TrajectoryLoss
from legbical_torch.training.objective import Objective
from legbical_torch.training.streams import Streams

_WORTH = 0.03  # the share of the squared velocity error that a delay must take off
_MOST_CHUNKS = 4


@torch.no_grad()
def search_timing(
    segments: Sequence[Segment],
    data: Window,
    streams: Streams,
    values: Values,
    backend: str,
    longest: float,
    step: float,
    always: bool,
) -> ContactTiming:
    """Lengthens one delay at a time while that helps. Unless `always`, a delay that helps little stays zero."""
    estimator, loss = FilterEstimator(InEKF(backend), PositionModel()), TrajectoryLoss(0.0, 0.0, 1.0, 0.0)
    sample = next(streams.rounds())
    sample = sample._replace(chunks=min(sample.chunks, _MOST_CHUNKS))

    @functools.cache
    def error(timing: ContactTiming) -> float:
        flags = np.concatenate([timing.flags(segment.t, segment.contact) for segment in segments])
        retimed = replace(data, contact=torch.from_numpy(flags).to(data.dt))
        return float(Objective(estimator, loss, retimed).total(values, [sample]))

    best = ContactTiming()
    for name in ("touchdown_delay_s", "liftoff_delay_s", "chatter_s", "touchdown_delay_s"):
        found = best
        for direction in (step, -step):
            while 0 <= (delay := round(getattr(found, name) + direction, 9)) <= longest:
                if not error(trial := found._replace(**{name: delay})) < error(found):
                    break
                found = trial
        if always or error(found) < (1 - _WORTH) * error(best):
            best = found
    return best
