"""Cut logs of unequal length into batches of streams, and streams into chunks."""

import heapq
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from legbical_torch.conventions import Mask


class Rows(NamedTuple):
    """The arguments of `Window.cut`."""

    rows: Tensor  # (B, T) into the concatenated segments
    live: Tensor  # (B, T) false in padding


class Round(NamedTuple):
    """B streams replayed side by side. Each starts from the truth at `first`, and is scored on `start` to `stop`."""

    first: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    chunk: int
    chunks: int

    def burn_in(self) -> Rows:
        """From `first` to just before `start`, padded in front so that no contact is broken at its end."""
        rows = self.start[:, None] + np.arange(-(self.start - self.first).max(), 0)
        return Rows(
            torch.from_numpy(np.maximum(rows, self.first[:, None])), torch.from_numpy(rows > self.first[:, None])
        )

    def rows(self, chunk: int) -> Rows:
        rows = self.start[:, None] + chunk * self.chunk + np.arange(self.chunk)
        return Rows(
            torch.from_numpy(np.minimum(rows, self.stop[:, None] - 1)), torch.from_numpy(rows < self.stop[:, None])
        )

    def share(self, rank: int, ranks: int) -> "Round":
        """The streams of one process among several."""
        return self._replace(first=self.first[rank::ranks], start=self.start[rank::ranks], stop=self.stop[rank::ranks])


class Streams:
    """A plan that scores each row of some segments once a pass, apart from their first rows."""

    def __init__(self, valid: Sequence[Mask], batch: int, chunk: int | None, burn_in: int, longest: int | None) -> None:
        """`valid` marks each segment's rows with truth. `chunk` and `longest` are upper limits in rows, or None."""
        self.lengths = [len(rows) for rows in valid]
        self.offsets = np.cumsum([0, *self.lengths[:-1]])
        self.seen = np.flatnonzero(np.concatenate(valid))
        self.batch, self.burn_in = batch, burn_in
        needed = sum(math.ceil(length / (longest or length)) for length in self.lengths)
        self.rounds_per_pass = math.ceil(needed / batch)

        # Streams are dealt to whichever segment has the longest ones, which keeps padding small.
        self.pieces = [1] * len(valid)
        heap = [(-float(length), i) for i, length in enumerate(self.lengths)]
        heapq.heapify(heap)
        for _ in range(self.rounds_per_pass * batch - len(valid)):
            i = heap[0][1]
            self.pieces[i] += 1
            heapq.heapreplace(heap, (-self.lengths[i] / self.pieces[i], i))
        self.spans = [max(math.ceil((n - 1) / pieces), 1) for n, pieces in zip(self.lengths, self.pieces, strict=True)]
        self.chunks = math.ceil(max(self.spans) / (chunk or max(self.spans)))
        self.chunk = math.ceil(max(self.spans) / self.chunks)

    def rounds(self, seed: Sequence[int] | None = None) -> Iterator[Round]:
        """One pass. A seed shuffles the streams and moves the cuts, so that no pose is an anchor in every pass."""
        rng = np.random.default_rng(seed)
        cuts = []
        for offset, length, pieces, span in zip(self.offsets, self.lengths, self.pieces, self.spans, strict=True):
            shift = 0 if seed is None else rng.integers(max(min(self.chunk, span // 2), 1))
            edges = offset + np.minimum(1 + shift + span * np.arange(pieces + 1), length)
            cuts += [self._stream(offset, start, stop) for start, stop in zip(edges[:-1], edges[1:], strict=True)]
        streams = np.array(cuts) if seed is None else rng.permutation(cuts)
        for group in streams.reshape(self.rounds_per_pass, self.batch, 3):
            first, start, stop = group.T
            yield Round(first, start, stop, self.chunk, self.chunks)

    def _stream(self, offset: int, start: int, stop: int) -> tuple[int, int, int]:
        """A stream starts on a row with truth: in its burn-in if there is one, else as soon after as there is."""
        following = np.searchsorted(self.seen, max(start - 1 - self.burn_in, offset))
        if following == len(self.seen) or self.seen[following] >= stop - 1 or start >= stop:
            return offset, offset + 1, offset + 1
        return self.seen[following], max(start, self.seen[following] + 1), stop
