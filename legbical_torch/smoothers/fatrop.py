"""The lower problem as an optimal control problem for Fatrop.

Its state z_k is the step from a reference trajectory, so any heading is as good as any other, and its control is
the disturbance that leads to the next: z_{k+1} = z_k + s_k w_k. The scale s makes the stiff weights of w near 1.
Data, reference and scale are parameters, so one solver serves every problem of its horizon.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import casadi as ca
import numpy as np

from legbical_torch.conventions import Array
from legbical_torch.errors import SolveError
from legbical_torch.smoothers.chain import Chain
from legbical_torch.smoothers.derive import cost_of, moved
from legbical_torch.smoothers.model import StageModel
from legbical_torch.smoothers.stage import fingerprint, stored_function

WINDOW = 40  # stages of the solver that is moved along the log; creating one is quadratic in its horizon
_OPTIONS = {"print_level": 0, "max_iter": 100, "tol": 1e-7, "mu_init": 1e-9}


def _stage(model: StageModel, derivatives: bool) -> ca.Function:
    """The cost of the stage that (z, w) leads to, or its gradient and Hessian in (z, w)."""
    n = model.tangent.size
    variables, scale = ca.SX.sym("variables", 2 * n), ca.SX.sym("scale", n)
    before, now = ca.SX.sym("before", model.state.size), ca.SX.sym("now", model.state.size)
    row, (z, w) = ca.SX.sym("row", model.row.size), ca.vertsplit(variables, n)
    cost = cost_of(model.terms(moved(model, before, z), moved(model, now, z + scale * w), model.row.split(row)))
    outputs = list(ca.hessian(cost, variables)[::-1]) if derivatives else [cost]
    return ca.Function("stage", [variables, scale, before, now, row], outputs, {"cse": True})


def _create(model: StageModel, stages: int) -> ca.Function:
    n, stored, steps = model.tangent.size, model.state.size, stages - 1
    x = ca.MX.sym("x", n * (2 * stages - 1))  # z_0, w_0, z_1, ..., z_N
    p = ca.MX.sym("p", (stored + model.row.size) * stages + n * steps)
    parts = ca.vertsplit(p, [0, stored * stages, (stored + model.row.size) * stages, p.numel()])
    reference, rows, scale = (
        ca.reshape(part, size, -1) for part, size in zip(parts, (stored, model.row.size, n), strict=True)
    )
    columns = ca.reshape(x, n, -1)
    gaps = ca.vec(columns[:, 2::2] - columns[:, :-1:2] - scale * columns[:, 1::2])
    first = (x[: 2 * n], 0, reference[:, 0], reference[:, 0], rows[:, 0])
    others = (ca.reshape(x[:-n], 2 * n, -1), scale, reference[:, :-1], reference[:, 1:], rows[:, 1:])
    cost, derivatives = (
        stored_function(f"ocp_{d:d}_{fingerprint(model)}", partial(_stage, model, d)) for d in (False, True)
    )

    # CasADi's own Hessian of the whole graph takes a minute and 200 MB even for a short horizon. This one is
    # assembled from the stages, and the constraints add no curvature as they are linear.
    gradients, hessians = derivatives.map(steps)(*others)
    first_gradient, first_hessian = derivatives(*first)
    blocks, rest = ca.horzsplit(hessians, 2 * n), x.numel() - 2 * n
    gradient = ca.vertcat(ca.vec(gradients), ca.MX(n, 1)) + ca.vertcat(first_gradient, ca.MX(rest, 1))
    hessian = ca.diagcat(blocks[0] + first_hessian, *blocks[1:], ca.MX(n, n))
    jacobian, weight, multipliers = ca.jacobian(gaps, x), ca.MX.sym("lam_f"), ca.MX.sym("lam_g", n * steps)
    lagrangian = [ca.densify(weight * gradient + jacobian.T @ multipliers), weight * hessian]
    supplied = {
        "nlp_jac_g": ca.Function("nlp_jac_g", [x, p], [gaps, jacobian], ["x", "p"], ["g", "jac_g_x"]),
        "nlp_hess_l": ca.Function(
            "nlp_hess_l",
            [x, p, weight, multipliers],
            lagrangian,
            ["x", "p", "lam_f", "lam_g"],
            ["grad_gamma_x", "hess_gamma_x_x"],
        ),
    }
    problem = {"x": x, "p": p, "f": cost(*first) + ca.sum2(cost.map(steps)(*others)), "g": gaps}
    structure = {
        "structure_detection": "manual",
        "N": steps,
        "nx": [n] * stages,
        "nu": [n] * steps + [0],
        "ng": [0] * stages,
    }
    options = {"equality": [True] * n * steps, "cache": supplied, "print_time": False, "show_eval_warnings": False}
    return ca.nlpsol("fie", "fatrop", problem, structure | options | {"calc_lam_p": False, "fatrop": _OPTIONS})


@contextmanager
def _signals_held() -> Iterator[None]:
    """CasADi runs Python's handlers during a solve and swallows what they raise, Ctrl-C included."""
    main = threading.current_thread() is threading.main_thread()
    arrived: list[int] = []
    handlers = {number: own for number in signal.valid_signals() if main and callable(own := signal.getsignal(number))}
    try:
        for number in handlers:
            signal.signal(number, lambda number, _: arrived.append(number))
        yield
    finally:
        for number, own in handlers.items():
            signal.signal(number, own)
        for held in arrived:
            signal.raise_signal(held)


class Fatrop:
    def __init__(self, chain: Chain, feasibility_tolerance: float) -> None:
        self.chain, self.feasibility_tolerance = chain, feasibility_tolerance
        self._solvers: dict[int, ca.Function] = {}

    def solve(self, states: Array, rows: Array) -> Array:
        """From the reference `states` to the minimum. The caller applies the KKT test."""
        stages, model = len(states), self.chain.model
        if stages < 2:
            return states
        if stages not in self._solvers:
            name = f"fatrop_{stages}_{fingerprint(model)}"
            self._solvers[stages] = stored_function(name, lambda: _create(model, stages))
        stiffness = self.chain.stiffness(states, rows)[1:]
        if not (np.isfinite(stiffness) & (stiffness > 0)).all():
            raise SolveError("its weights are not finite")
        parameters = np.concatenate([states.ravel(), rows.ravel(), 1 / np.sqrt(stiffness).ravel()])
        with _signals_held():
            found = self._solvers[stages](x0=0, p=parameters, lbg=0, ubg=0)
        violation = np.abs(found["g"].full()).max()
        if not violation <= self.feasibility_tolerance:
            raise SolveError(f"Fatrop's constraints are violated by {violation:.2g}")
        return self.chain.retract(states, found["x"].full().reshape(-1, self.chain.size)[::2])

    def slide(self, states: Array, rows: Array) -> Array:
        """A cold start: each window begins at the last one's answer."""
        states, window = states.copy(), min(WINDOW, len(states))
        for start in [*range(0, len(states) - window, window - 1), len(states) - window]:
            part = slice(start, start + window)
            guess, own_rows = self.chain.model.restart(states[part], rows[part], rows[0] if start else None)
            states[part] = self.solve(guess, own_rows)
        return states
