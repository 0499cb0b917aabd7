"""The upper-level methods, as torch optimizers that step on a closure and never leave the feasible set."""

from legbical_torch.optim.adam import ProjectedAdam
from legbical_torch.optim.base import UpperMethod
from legbical_torch.optim.frank_wolfe import FrankWolfe
from legbical_torch.optim.sqp import SQP

__all__ = ["SQP", "FrankWolfe", "ProjectedAdam", "UpperMethod"]
