"""The optimizers' options, and the coordinates that each one moves."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from legbical_torch.conventions import Array
from legbical_torch.errors import LegbicalError
from legbical_torch.optim import ProjectedAdam, UpperMethod
from legbical_torch.parameters import CholeskyParameters, Covariance, Geometry, Parameters
from legbical_torch.run.config import typed
from legbical_torch.run.settings import require

Blocks = tuple[list[Covariance], list[Geometry], dict[str, Array]]  # the arguments of `Parameters`


class Method(NamedTuple):
    """An optimizer, before the number of its steps is known."""

    parameters: Parameters
    build: Callable[[int], UpperMethod]
    updates: int
    full_batch: bool


@dataclass
class AdamSettings:
    name: str
    updates: int
    lr: float
    final_lr: float
    betas: list[float]

    def __post_init__(self) -> None:
        require(self, "optimizer.", positive="updates lr", not_negative="final_lr")
        if len(self.betas) != 2 or not all(0 <= beta < 1 for beta in self.betas):
            raise LegbicalError(f"optimizer.betas is {self.betas}; expected two numbers from 0 to below 1.")


def make_method(options: dict[str, Any], blocks: Blocks) -> Method:
    adam = typed(options, AdamSettings, "optimizer")
    parameters = CholeskyParameters(*blocks)
    betas = (adam.betas[0], adam.betas[1])
    return Method(
        parameters, lambda n: ProjectedAdam(parameters, n, adam.lr, adam.final_lr, betas), adam.updates, False
    )
