"""The lower problem over a whole horizon."""

import numpy as np
import torch

from legbical_torch import lie
from legbical_torch.conventions import Array
from legbical_torch.smoothers.band import Band, Factor
from legbical_torch.smoothers.model import StageModel
from legbical_torch.smoothers.stage import stage_functions


def previous(array: Array) -> Array:
    return np.concatenate([array[:1], array[:-1]])


class Chain:
    """`states` is (T, state size) and `rows` is (T, row size) throughout."""

    def __init__(self, model: StageModel, compiled: bool) -> None:
        self.model, self.size = model, model.tangent.size
        names = ("hessian", "pullback", "gradient")
        self._hessian, self._pullback, self._gradient = stage_functions(model, names, compiled)

        row, column = map(np.array, self._hessian.output.get_triplet())
        self._band = Band(row, column, self.size, compiled)
        self._diagonal = np.flatnonzero((row == column) & (column >= self.size))

    def costs(self, states: Array, rows: Array) -> tuple[Array, Array]:
        """Each stage's cost (T,), and the gradient of their sum (T, n)."""
        cost, parts = self._gradient(previous(states), states, rows)
        gradient = parts[:, self.size :].copy()
        gradient[:-1] += parts[1:, : self.size]
        return cost[:, 0], gradient

    def factor(self, states: Array, rows: Array, exact: bool = True, damping: float = 0.0) -> Factor | None:
        """None if the Hessian, with its diagonal raised by the share `damping`, is not positive definite."""
        (values,) = self._hessian(previous(states), states, rows, np.full((len(states), 1), float(exact)))
        return self._band.factor(values, damping)

    def stiffness(self, states: Array, rows: Array) -> Array:
        """(T, n) the diagonal of Gauss-Newton's Hessian of each stage's cost in its own state."""
        return self._hessian(previous(states), states, rows, np.zeros((len(states), 1)))[0][:, self._diagonal]

    def pullback(self, states: Array, rows: Array, adjoint: Array) -> Array:
        """Gᵀ λ (T, row size), where G is the derivative of the gradient with respect to the rows."""
        return self._pullback(previous(states), states, rows, np.hstack([previous(adjoint), adjoint]))[0]

    def retract(self, states: Array, step: Array) -> Array:
        """The states after a step (T, n): the numerical twin of `stage.moved`."""
        after, tangent = states.copy(), self.model.tangent.slices
        w = step[:, tangent["rotation"]] if "rotation" in tangent else np.zeros((len(step), 3))
        cross = lie.hat(torch.from_numpy(w)).numpy()
        turn = (cross + cross @ cross / 2) / (1 + np.square(w).sum(1) / 4)[:, None, None]  # less the identity
        for name, part in self.model.state.slices.items():
            change = step[:, tangent[name]]
            if name == "rotation":
                change = (turn @ states[:, part].reshape(-1, 3, 3)).reshape(-1, 9)
            elif name in self.model.world:
                change = change + (change.reshape(len(step), -1, 3) @ turn.mT / 2).reshape(change.shape)
            after[:, part] += change
        return after

    def tangent_gradient(self, states: Array, gradient: Array) -> Array:
        """(T, n) from the gradient with respect to the stored entries."""
        pulled = np.empty((len(states), self.size))
        for name, part in self.model.state.slices.items():
            piece = gradient[:, part]
            if name == "rotation":
                piece = np.cross(states[:, part].reshape(-1, 3, 3), piece.reshape(-1, 3, 3), axis=1).sum(2)
            pulled[:, self.model.tangent.slices[name]] = piece
        return pulled
