"""What the upper-level methods share: one vector of coordinates, and a closure that is the paper's oracle."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from legbical_torch.parameters import Parameters

Closure = Callable[[], Any]  # evaluates the loss at the present coordinates, fills their gradient, and returns it


class UpperMethod(torch.optim.Optimizer, ABC):
    full_batch: bool  # whether every call of the closure must evaluate the same function

    def __init__(self, parameters: Parameters, options: dict[str, Any]) -> None:
        super().__init__([parameters.coordinates], options)
        self.point = parameters.coordinates
        self.latest = torch.zeros(2)  # the loss and the gradient's norm that the last step started from

    @property
    def stop_reason(self) -> str | None:
        """Why further steps would do nothing, or None while they still would."""
        return self.state[self.point].get("stop_reason")

    @abstractmethod
    def advance(self, closure: Closure, memory: dict[str, Any], options: dict[str, Any]) -> Tensor:
        """Take one step, keeping in `memory` all that a checkpoint needs, and return the loss before it."""

    def evaluate(self, closure: Closure) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            loss = closure()
        gradient = self.point.grad
        return loss.detach(), torch.zeros_like(self.point) if gradient is None else gradient.clone()

    @torch.no_grad()
    def step(self, closure: Closure | None = None) -> Tensor:  # type: ignore[override]
        if closure is None:
            raise TypeError(f"{type(self).__name__}.step needs a closure that evaluates the loss and its gradient.")
        return self.advance(closure, self.state[self.point], self.param_groups[0])
