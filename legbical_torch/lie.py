"""SO(3) and SE(3) on plain tensors with any leading shape. Values and gradients are finite at zero rotation."""

import math

import torch
from torch import Tensor

_SMALL = 1e-2  # of a squared angle: below it a series is exact to rounding, above it the closed form is


def hat(w: Tensor) -> Tensor:
    """(..., 3) to the (..., 3, 3) matrix of the cross product with it."""
    x, y, z = w.unbind(-1)
    zero = torch.zeros_like(x)
    return torch.stack([zero, -z, y, z, zero, -x, -y, x, zero], -1).unflatten(-1, (3, 3))


def apply(matrix: Tensor, vector: Tensor) -> Tensor:
    """The product of (..., m, n) matrices and (..., n) vectors."""
    return (matrix @ vector[..., None])[..., 0]


def symmetric(matrix: Tensor) -> Tensor:
    return (matrix + matrix.mT) / 2


def exp_with_jacobian(w: Tensor) -> tuple[Tensor, Tensor]:
    """Exp(w) and the left Jacobian of SO(3) at the rotation vector w."""
    squared = w.square().sum(-1)[..., None, None]
    small = squared < _SMALL
    angle = torch.where(small, 1.0, squared).sqrt()
    closed = (angle.sin() / angle, 2 * ((angle / 2).sin() / angle) ** 2, (angle - angle.sin()) / angle**3)

    def series(k: int) -> Tensor:
        total = torch.zeros_like(squared)
        for n in reversed(range(5)):
            total = 1 / math.factorial(2 * n + k) - squared * total
        return total

    c1, c2, c3 = (torch.where(small, series(k), value) for k, value in enumerate(closed, start=1))
    cross = hat(w)
    twice = cross @ cross
    identity = torch.eye(3, dtype=w.dtype, device=w.device)
    return identity + c1 * cross + c2 * twice, identity + c2 * cross + c3 * twice


def exp(w: Tensor) -> Tensor:
    return exp_with_jacobian(w)[0]
