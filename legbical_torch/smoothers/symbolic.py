"""Rotations and small matrices in CasADi."""

import math

import casadi as ca
from casadi import SX


def matrix(flat: SX, size: int = 3) -> SX:
    """From row-major entries."""
    return ca.reshape(flat, size, size).T


def flat(square: SX) -> SX:
    return ca.vec(square.T)


def symmetric(flat: SX, size: int = 3) -> SX:
    square = matrix(flat, size)
    return ca.tril2symm(ca.tril(square + square.T) / 2)


def solve(positive: SX, right: SX) -> SX:
    """positive⁻¹ right, by L D Lᵀ. Only the lower triangle is read."""
    factors = ca.ldl(ca.tril2symm(ca.tril(positive)), True)
    columns = (ca.ldl_solve(ca.densify(column), *factors) if column.nnz() else column for column in ca.horzsplit(right))
    return ca.horzcat(*columns)


def inverse(covariance: SX) -> SX:
    return ca.tril2symm(ca.tril(solve(covariance, SX.eye(covariance.shape[0]))))


def turn(w: SX) -> SX:
    """The Cayley transform. It equals Exp(w) to second order, which is all that a step needs, and has no branch."""
    cross = ca.skew(w)
    return SX.eye(3) + (cross + cross @ cross / 2) / (1 + ca.sumsqr(w) / 4)


def exp(w: SX) -> SX:
    """Exact to rounding for the turn of one sample, up to a radian."""
    squared, cross = ca.sumsqr(w), ca.skew(w)
    sine, cosine = SX(0), SX(0)
    for n in reversed(range(8)):
        sine = 1 / math.factorial(2 * n + 1) - squared * sine
        cosine = 1 / math.factorial(2 * n + 2) - squared * cosine
    return SX.eye(3) + sine * cross + cosine * cross @ cross


def log(rotation: SX) -> SX:
    """For residuals: within 1e-8 of the logarithm up to 0.3 rad, and growing with the angle up to a half turn."""
    gibbs = 2 * ca.inv_skew(rotation) / (1 + ca.trace(rotation))  # tan(θ / 2) times the axis
    squared = ca.sumsqr(gibbs)
    return 2 * gibbs * (105 + 55 * squared) / (105 + squared * (90 + 9 * squared))  # a Padé form of the arctangent
