"""What a full-information estimator must define: its state, and the cost of one stage.

With the disturbances eliminated, the paper's lower problem is

    min Σ_k c(x_{k-1}, x_k, d_k),   c = ½ Σ rᵀ W r

where the row d_k holds the stage's measurements and covariances. Gradients are taken with respect to those rows,
and torch carries them on to the parameters.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping

import casadi as ca
import torch
from torch import Tensor

from legbical_torch.conventions import Array

Term = tuple[ca.SX, ca.SX]  # a residual r and its weight W, which does not depend on the state


class Layout:
    """Named parts of a flat row."""

    def __init__(self, **sizes: int) -> None:
        self.slices, self.size = {}, 0
        for name, size in sizes.items():
            self.slices[name] = slice(self.size, self.size + size)
            self.size += size

    def split(self, row: ca.SX) -> dict[str, ca.SX]:
        return {name: row[part] for name, part in self.slices.items()}

    def join(self, parts: Mapping[str, Tensor]) -> Tensor:
        """(T, size) from parts of shape (T, ...)."""
        return torch.cat([parts[name].reshape(len(parts[name]), -1) for name in self.slices], 1)

    def parts(self, rows: Tensor) -> dict[str, Tensor]:
        return {name: rows[..., part] for name, part in self.slices.items()}


class StageModel(ABC):
    """A state is stored as `state`, and moved by a step in `tangent`.

    A part named `rotation` is a row-major matrix, perturbed on the left. Other parts add, but the steps of the
    vectors named in `world` turn with it by half. A step then moves a stretch of the trajectory rigidly, where plain
    addition would strain the stiff process terms at second order and cost Newton's method several iterations.

    Stage 0 has no stage before it: it is given its own state as `before`, and its cost must not depend on that.
    """

    state: Layout
    tangent: Layout
    row: Layout
    world: tuple[str, ...] = ()

    @abstractmethod
    def terms(self, before: dict[str, ca.SX], now: dict[str, ca.SX], row: dict[str, ca.SX]) -> list[Term]: ...

    def condition(self, before: dict[str, ca.SX], row: dict[str, ca.SX]) -> ca.SX:
        """What the row's part `latent` must make zero, if it has one. derive.py explains."""
        return ca.SX(0, 1)

    def restart(self, states: Array, rows: Array, first_row: Array | None) -> tuple[Array, Array]:
        """A start and the rows for a problem of its own on these stages, whose first state is already solved.

        `first_row` is the whole problem's, or None if these stages begin it. By default the stages' own
        measurements are enough, and nothing changes.
        """
        return states, rows

    @abstractmethod
    def identity(self) -> str:
        """What, besides the source code, decides the stage's expressions. It keys the cache."""
