"""The record of a training run, from which its result is picked."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

_TIE = 0.02  # validation losses this near the lowest are a tie, which the most trained values win


class Validation(NamedTuple):
    update: int  # how many came before it
    loss: float  # infinite if the estimator diverged
    velocity_rmse: float  # m/s
    coordinates: Tensor


@dataclass
class Progress:
    steps: int = 0  # supervised time steps
    seconds: float = 0.0
    stop_reason: str = ""
    updates: list[tuple[float, float]] = field(default_factory=list)  # each one's loss and gradient norm
    validations: list[Validation] = field(default_factory=list)

    def best(self) -> Validation:
        lowest = min(validation.loss for validation in self.validations)
        limit = min(lowest + _TIE * abs(lowest), self.validations[0].loss)
        return [validation for validation in self.validations if validation.loss <= limit][-1]

    def as_dict(self) -> dict[str, Any]:
        """Plain containers and tensors, which load without unpickling any class."""
        return vars(self) | {"validations": [tuple(validation) for validation in self.validations]}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Progress":
        progress = cls(**stored)
        progress.validations = [Validation(*row) for row in progress.validations]
        return progress
