"""The iteration that SQP and Frank-Wolfe share: plan a direction, then backtrack along it until the loss falls."""

import math
from abc import abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from legbical_torch.conventions import Array
from legbical_torch.errors import SolveError
from legbical_torch.optim.base import Closure, Memory, UpperMethod

_SUFFICIENT = 1e-4  # of the fall that the slope promises
_TRIALS = 10  # of one line search
_AFTER_FAILURE = 0.25  # of the length that gave no loss
_NO_FALL = "no step along its direction lowered the loss"


def array(tensor: Tensor) -> Array:
    return tensor.detach().cpu().numpy()


class Trial(NamedTuple):
    length: float  # as a share of the planned direction
    point: Tensor
    loss: float
    gradient: Tensor


class DescentMethod(UpperMethod):
    """`memory` holds the present `loss` and `gradient`, so no point is evaluated twice, and the next `direction`.

    A step ends by planning the next. The method therefore knows that it has finished before it is asked to step
    again, and every step that it takes calls the closure, as Lightning requires.
    """

    full_batch = True

    @abstractmethod
    def project(self, coordinates: Tensor) -> Tensor:
        """A feasible point near one that is all but feasible."""

    @abstractmethod
    def plan(self, memory: Memory, options: dict[str, Any]) -> None:
        """Set `direction`, or `stop_reason`."""

    @abstractmethod
    def learn(self, memory: Memory, trial: Trial) -> None:
        """From an accepted trial, while the coordinates and `memory` are still those before it."""

    def advance(self, closure: Closure, memory: Memory, options: dict[str, Any]) -> Tensor:
        if not memory:
            loss, gradient = self.evaluate(closure)
            if not (loss.isfinite() and gradient.isfinite().all()):
                raise SolveError(
                    "The estimator diverges on the training range with the starting values. Look there for wild IMU "
                    "or joint values, or choose another range with data.train."
                )
            memory.update(step=0, evaluations=1, loss=float(loss), gradient=gradient)
            self._plan(memory, options)
        self.latest = self.point.new_tensor([memory["loss"], float(memory["gradient"].norm())])
        if "stop_reason" not in memory and (trial := self._search(closure, memory)):
            self.learn(memory, trial)
            self.point.copy_(trial.point)
            memory.update(step=memory["step"] + 1, loss=trial.loss, gradient=trial.gradient)
            self._plan(memory, options)
        return self.latest[0]

    def _plan(self, memory: Memory, options: dict[str, Any]) -> None:
        self.plan(memory, options)
        if "stop_reason" not in memory and torch.equal(self.project(self.point + memory["direction"]), self.point):
            memory["stop_reason"] = "its steps shrank to nothing"

    def _search(self, closure: Closure, memory: Memory) -> Trial | None:
        """Every trial is feasible, so the merit function L + μ ‖max(c_up, 0)‖₁ is the loss itself, whatever μ."""
        start, length, reason = self.point.clone(), 1.0, _NO_FALL
        slope, last = float(memory["gradient"] @ memory["direction"]), start
        for _ in range(_TRIALS):
            point = self.project(start + length * memory["direction"])
            if torch.equal(point, last) or torch.equal(point, start):
                break
            try:
                self.point.copy_(last := point)
                loss, gradient = self.evaluate(closure)
            finally:  # Ctrl-C must not leave a trial in place of the iterate
                self.point.copy_(start)
            memory["evaluations"] += 1
            rise = float(loss) - memory["loss"]
            if not (math.isfinite(rise) and gradient.isfinite().all()):
                length, reason = _AFTER_FAILURE * length, "the estimator failed along its next step"
            elif rise <= _SUFFICIENT * length * slope:  # L(η + γ p) ≤ L(η) + c γ gᵀ p
                return Trial(length, point, float(loss), gradient)
            else:  # to the least point of the parabola through both losses and the first slope
                length *= min(max(-length * slope / (2 * (rise - length * slope)), 0.1), 0.5)
                reason = _NO_FALL
        memory["stop_reason"] = reason
        return None
