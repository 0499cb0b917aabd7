"""The loss of an estimator on rounds of streams, chunk by chunk."""

from collections.abc import Iterable

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from legbical_torch.estimators import Estimator, Window
from legbical_torch.filters import State
from legbical_torch.parameters import Values
from legbical_torch.training.loss import TrajectoryLoss
from legbical_torch.training.streams import Round, Rows


class Objective:
    """Every method returns sums over rows; divide by `supervised` for a mean."""

    def __init__(self, estimator: Estimator, loss: TrajectoryLoss, data: Window) -> None:
        self.estimator, self.loss, self.data = estimator, loss, data
        self._seen_before = torch.nn.functional.pad(data.valid.cpu().long().cumsum(0), (1, 0)).numpy()

    def supervised(self, streams: Round, chunk: int | None = None) -> int:
        """How many rows with truth a round scores, or one chunk of it."""
        start, stop = streams.start, streams.stop
        if chunk is not None:
            start, stop = ((start + i * streams.chunk).clip(max=stop) for i in (chunk, chunk + 1))
        return int((self._seen_before[stop] - self._seen_before[start]).sum())

    def window(self, rows: Rows) -> Window:
        return self.data.cut(*(part.to(self.data.dt.device, non_blocking=True) for part in rows))

    def burn_in(self, values: Values, streams: Round) -> State:
        return self.estimator(self.window(streams.burn_in()), values)[1]

    def chunk(self, values: Values, streams: Round, chunk: int, state: State) -> tuple[Tensor, State]:
        window = self.window(streams.rows(chunk))
        estimate, state = self.estimator(window, values, state)
        return self.loss(estimate, window, values), state

    def whole(self, values: Values, streams: Round) -> Tensor:
        """With the exact gradient: nothing is detached."""
        state, total = self.burn_in(values, streams), self.data.dt.new_zeros(())
        for chunk in range(streams.chunks):
            loss, state = self.chunk(values, streams, chunk, state)
            total = total + loss
        return total

    def mean(self, values: Values, rounds: Iterable[Round]) -> Tensor:
        """The loss per supervised row. Of several rounds, only one's tape is in memory at a time."""
        *earlier, last = every = list(rounds)
        total = sum(checkpoint(self.whole, values, streams, use_reentrant=False) for streams in earlier)
        return (total + self.whole(values, last)) / max(sum(map(self.supervised, every)), 1)
