"""The loss of an estimator on rounds of streams, chunk by chunk."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from legbical_torch.estimators import Estimator, Motion, Window, true_motion
from legbical_torch.filters import State, Trajectory
from legbical_torch.filters.rows import load_rows
from legbical_torch.parameters import Values
from legbical_torch.training.loss import TrajectoryLoss
from legbical_torch.training.streams import Round, Rows


class Errors(NamedTuple):
    """Means over the supervised rows."""

    loss: float
    velocity_rmse: float  # m/s
    velocity_nees: float  # per degree of freedom; 0 unless statistics were asked for
    rows: int


class Objective:
    def __init__(self, estimator: Estimator, loss: TrajectoryLoss, data: Window) -> None:
        self.estimator, self.loss, self.data = estimator, loss, data
        self._seen_before = torch.nn.functional.pad(data.valid.cpu().long().cumsum(0), (1, 0)).numpy()

    def compile(self, device: torch.device) -> str:
        """Build now whatever the first step would, and name the backend that runs on `device`."""
        dtype = self.data.dt.dtype
        backend = self.estimator.backend(self.data.contact.shape[-1], dtype, device)
        self.estimator.compile(self.data)
        if self.estimator.fuses_rows(self.data):
            load_rows("PoseLoss", dtype)
        return backend

    def supervised(self, streams: Round, chunk: int | None = None) -> int:
        """How many rows with truth a round scores, or one chunk of it."""
        start, stop = streams.start, streams.stop
        if chunk is not None:
            start, stop = ((start + i * streams.chunk).clip(max=stop) for i in (chunk, chunk + 1))
        return int((self._seen_before[stop] - self._seen_before[start]).sum())

    def window(self, rows: Rows) -> Window:
        return self.data.cut(*(part.to(self.data.dt.device, non_blocking=True) for part in rows))

    def score(self, estimate: Trajectory, window: Window, values: Values) -> Tensor:
        return self.loss(estimate, window, values, self.estimator.fuses_rows(window))

    def burn_in(self, values: Values, streams: Round) -> State | None:
        return self.estimator(self.window(streams.burn_in()), values)[1]

    def chunk(self, values: Values, streams: Round, chunk: int, state: State) -> tuple[Tensor, State]:
        """The summed loss of one chunk, and the state after it."""
        window = self.window(streams.rows(chunk))
        estimate, after = self.estimator(window, values, state)
        return self.score(estimate, window, values), after

    def replay(self, values: Values, streams: Round, statistics: bool = False) -> Iterator[tuple[Trajectory, Window]]:
        """Each chunk of a round. Nothing is detached, so gradients are exact."""
        state = self.burn_in(values, streams)
        for chunk in range(streams.chunks):
            window = self.window(streams.rows(chunk))
            estimate, state = self.estimator(window, values, state, statistics)
            yield estimate, window

    def total(self, values: Values, rounds: Iterable[Round]) -> Tensor:
        """The summed loss. Of several rounds, only one's tape is in memory at a time."""

        def whole(streams: Round) -> Tensor:
            return torch.stack([self.score(*part, values) for part in self.replay(values, streams)]).sum()

        *earlier, last = rounds
        return sum(checkpoint(whole, streams, use_reentrant=False) for streams in earlier) + whole(last)

    def mean(self, values: Values, rounds: Iterable[Round]) -> Tensor:
        every = list(rounds)
        return self.total(values, every) / max(sum(map(self.supervised, every)), 1)

    @torch.no_grad()
    def errors(self, values: Values, rounds: Iterable[Round], statistics: bool = False) -> Errors:
        sums, rows = self.data.dt.new_zeros(3), 0
        for streams in rounds:
            rows += self.supervised(streams)
            for estimate, window in self.replay(values, streams, statistics):
                error = Motion(*estimate[:3]).body_velocity() - true_motion(window, values).body_velocity()
                sums[0] += self.score(estimate, window, values)
                sums[1] += (window.valid * error.square().sum(-1)).sum()
                if estimate.velocity_covariance is not None:
                    weighted = torch.linalg.solve_ex(estimate.velocity_covariance, error[..., None]).result[..., 0]
                    sums[2] += (window.valid * (error * weighted).sum(-1)).sum()
        loss, squared, nees = (sums / max(rows, 1)).tolist()
        return Errors(loss, math.sqrt(squared), nees / 3, rows)
