"""The optimizers' options, and the coordinates that each one moves."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from legbical_torch.conventions import Array
from legbical_torch.errors import LegbicalError, choices
from legbical_torch.optim import SQP, FrankWolfe, ProjectedAdam, UpperMethod
from legbical_torch.parameters import CholeskyParameters, Covariance, Geometry, MatrixParameters, Parameters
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

    def method(self, blocks: Blocks) -> Method:
        parameters, betas = CholeskyParameters(*blocks), (self.betas[0], self.betas[1])
        build = partial(ProjectedAdam, parameters, lr=self.lr, final_lr=self.final_lr, betas=betas)
        return Method(parameters, build, self.updates, ProjectedAdam.full_batch)


@dataclass
class SQPSettings:
    name: str
    updates: int
    max_step: float
    tolerance: float

    def __post_init__(self) -> None:
        require(self, "optimizer.", positive="updates max_step", not_negative="tolerance")

    def method(self, blocks: Blocks) -> Method:
        parameters = CholeskyParameters(*blocks)
        build = partial(SQP, parameters, max_step=self.max_step, tolerance=self.tolerance)
        return Method(parameters, build, self.updates, SQP.full_batch)


@dataclass
class FrankWolfeSettings:
    name: str
    updates: int
    radius: float
    tolerance: float

    def __post_init__(self) -> None:
        require(self, "optimizer.", positive="updates radius", not_negative="tolerance")

    def method(self, blocks: Blocks) -> Method:
        parameters = MatrixParameters(*blocks)
        build = partial(FrankWolfe, parameters, radius=self.radius, tolerance=self.tolerance)
        return Method(parameters, build, self.updates, FrankWolfe.full_batch)


_SETTINGS: dict[str, Any] = {"adam": AdamSettings, "sqp": SQPSettings, "frank_wolfe": FrankWolfeSettings}


def make_method(options: dict[str, Any], blocks: Blocks, by_likelihood: bool = False) -> Method:
    if (name := str(options.get("name"))) not in _SETTINGS:
        raise LegbicalError(f"Unknown optimizer {name!r}. {choices(name, _SETTINGS)}")
    if options.get("betas", ()) is None:  # conf/optimizer/adam.yaml gives the reason
        options = options | {"betas": [0.7, 0.85] if by_likelihood else [0.9, 0.99]}
    return typed(options, _SETTINGS[name], "optimizer").method(blocks)
