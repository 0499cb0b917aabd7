"""The derivatives of a stage's cost with respect to the steps (δ_{k-1}, δ_k), at zero.

A stage may hold a latent value y that solves G(x_{k-1}, y, d) = 0, where H = ∂G/∂y is positive definite. It is then
eliminated by the implicit function theorem: dy/dx = -H⁻¹ ∂G/∂x, and second derivatives come from the Lagrangian
c + μᵀ G with μ = -H⁻¹ ∂c/∂y. With no latent value, those terms are empty.
"""

import casadi as ca
from casadi import SX

from legbical_torch.smoothers import symbolic
from legbical_torch.smoothers.model import StageModel, Term


def moved(model: StageModel, state: SX, step: SX) -> dict[str, SX]:
    parts, steps = model.state.split(state), model.tangent.split(step)
    turn = symbolic.turn(steps["rotation"]) if "rotation" in steps else SX.eye(3)
    for name, part in parts.items():
        if name == "rotation":
            parts[name] = symbolic.flat(turn @ symbolic.matrix(part))
        elif name in model.world:
            parts[name] = part + ca.vec((SX.eye(3) + turn) / 2 @ ca.reshape(steps[name], 3, -1))
        else:
            parts[name] = part + steps[name]
    return parts


def cost_of(terms: list[Term]) -> SX:
    return sum(ca.bilin(weight, residual, residual) for residual, weight in terms) / 2


class Stage:
    """Each public method gives a function of (x_{k-1}, x_k, d_k, ...)."""

    def __init__(self, model: StageModel) -> None:
        self._inputs = [
            SX.sym(name, size)
            for name, size in (("a", model.state.size), ("b", model.state.size), ("d", model.row.size))
        ]
        before, now, self._row = self._inputs
        size, row = model.tangent.size, model.row.split(self._row)
        self._step, self._latent = SX.sym("step", 2 * size), row.get("latent", SX(0, 1))
        self._all = ca.vertcat(self._step, self._latent)
        earlier = moved(model, before, self._step[:size])
        terms = model.terms(earlier, moved(model, now, self._step[size:]), row)
        self._residual, self._weight = ca.vertcat(*(r for r, _ in terms)), ca.diagcat(*(w for _, w in terms))
        self._condition = model.condition(earlier, row)
        self._weighted = self._weight @ self._at_zero(self._residual)
        self._mu = -self._solve(self._pull(self._residual, self._latent, self._weighted))

    def _at_zero(self, expression: SX) -> SX:
        return ca.substitute(expression, self._step, SX.zeros(self._step.shape))

    def _pull(self, expression: SX, variables: SX, weights: SX) -> SX:
        if not (expression.numel() and variables.numel()):
            return SX.zeros(variables.numel())
        return self._at_zero(ca.jtimes(expression, variables, weights, True))

    def _jacobian(self, expression: SX, variables: SX) -> SX:
        return ca.sparsify(self._at_zero(ca.jacobian(expression, variables)))

    def _solve(self, right: SX) -> SX:
        """H⁻¹ right."""
        return symbolic.solve(self._jacobian(self._condition, self._latent), right) if right.numel() else right

    def _function(self, name: str, extra: list[SX], outputs: list[SX]) -> ca.Function:
        return ca.Function(name, [*self._inputs, *extra], outputs, {"cse": True})

    def gradient(self) -> ca.Function:
        """The cost, and its gradient."""
        slope = self._pull(self._residual, self._step, self._weighted) + self._pull(
            self._condition, self._step, self._mu
        )
        cost = ca.dot(self._at_zero(self._residual), self._weighted) / 2
        return self._function("gradient", [], [cost, ca.densify(slope)])

    def _first_order(self) -> tuple[SX, SX]:
        """Jᵀ W J, and the map from a step of the states to one of the states and the latent value."""
        spread = ca.vertcat(SX.eye(self._step.numel()), -self._solve(self._jacobian(self._condition, self._step)))
        jacobian = ca.sparsify(self._jacobian(self._residual, self._all) @ spread)
        return jacobian.T @ (self._weight @ jacobian), ca.sparsify(spread)

    def gauss_newton(self) -> ca.Function:
        return self._function("gauss_newton", [], [ca.sparsify(ca.tril(self._first_order()[0]))])

    def hessian(self) -> ca.Function:
        """Jᵀ W J + exact (Σ_i (W r)_i ∇²r_i + Σ_i μ_i ∇²G_i), where `exact` is a further input."""
        exact, (first, spread) = SX.sym("exact"), self._first_order()
        both = ca.vertcat(self._residual, self._condition)
        multipliers = SX.sym("multipliers", both.numel())
        curvature = ca.sparsify(self._at_zero(ca.hessian(ca.dot(multipliers, both), self._all)[0]))
        curvature = ca.substitute(curvature, multipliers, exact * ca.vertcat(self._weighted, self._mu))
        return self._function("hessian", [exact], [ca.sparsify(ca.tril(first + spread.T @ (curvature @ spread)))])

    def pullback(self) -> ca.Function:
        """The derivative of λᵀ ∇c with respect to the row, where λ is a further input."""
        adjoint, count = SX.sym("adjoint", self._step.numel()), self._latent.numel()
        mu, of_latent, of_mu = (SX.sym(name, count) for name in ("mu", "of_latent", "of_mu"))
        slope = self._pull(self._residual, self._all, self._weighted) + self._pull(self._condition, self._all, mu)
        along = ca.dot(ca.vertcat(adjoint, of_latent), slope)
        pulled = ca.gradient(along + ca.dot(of_mu, self._at_zero(self._condition)), self._row)
        if count:  # the adjoint's parts for y and μ follow from their own rows of the KKT system
            pulled = ca.substitute(pulled, of_mu, -self._solve(ca.gradient(along, self._latent)))
            moves = -self._solve(self._at_zero(ca.jtimes(self._condition, self._step, adjoint)))
            pulled = ca.substitute(pulled, ca.vertcat(of_latent, mu), ca.vertcat(moves, self._mu))
        return self._function("pullback", [adjoint], [ca.densify(pulled)])
