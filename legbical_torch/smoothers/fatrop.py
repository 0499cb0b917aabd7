"""The lower problem as an optimal control problem for Fatrop.

Its state z_k is the step from a reference trajectory, so any heading is as good as any other, and its control is
the disturbance that leads to the next: z_{k+1} = z_k + s_k w_k. The scale s makes the stiff weights of w near 1.
Data, reference and scale are parameters, so one solver serves every problem of its horizon.
"""

import casadi as ca
import numpy as np

from legbical_torch.conventions import Array
from legbical_torch.errors import SolveError
from legbical_torch.smoothers.chain import Chain
from legbical_torch.smoothers.model import StageModel
from legbical_torch.smoothers.stage import cost_of, fingerprint, moved, stored_function

WINDOW = 40  # stages of the solver that is moved along the log; creating one is quadratic in its horizon
_OPTIONS = {"print_level": 0, "max_iter": 100, "tol": 1e-7, "mu_init": 1e-9}


def _create(model: StageModel, stages: int) -> ca.Function:
    n, stored = model.tangent.size, model.state.size
    step, state, row = ca.SX.sym("step", n, 2), ca.SX.sym("state", stored, 2), ca.SX.sym("row", model.row.size)
    pair = (moved(model, state[:, i], step[:, i]) for i in range(2))
    cost = cost_of(model.terms(*pair, model.row.split(row)))  # type: ignore[call-arg]
    stage = ca.Function("stage", [step[:, 0], step[:, 1], state[:, 0], state[:, 1], row], [cost], {"cse": True})

    variables = ca.MX.sym("variables", n * (2 * stages - 1))  # z_0, w_0, z_1, ...
    columns = ca.reshape(variables, n, -1)
    z, w = columns[:, ::2], columns[:, 1::2]
    reference, rows, scale = (
        ca.MX.sym(*given) for given in (("x", stored, stages), ("d", model.row.size, stages), ("s", n, stages - 1))
    )
    reached = z[:, :-1] + scale * w
    costs = stage.map(stages - 1)(z[:, :-1], reached, reference[:, :-1], reference[:, 1:], rows[:, 1:])
    problem = {
        "x": variables,
        "p": ca.veccat(reference, rows, scale),
        "f": stage(z[:, 0], z[:, 0], reference[:, 0], reference[:, 0], rows[:, 0]) + ca.sum2(costs),
        "g": ca.vec(z[:, 1:] - reached),
    }
    structure = {"N": stages - 1, "nx": [n] * stages, "nu": [n] * (stages - 1) + [0], "ng": [0] * stages}
    options = {"structure_detection": "manual", "equality": [True] * n * (stages - 1), "print_time": False}
    quiet = {"calc_lam_p": False, "no_nlp_grad": True, "show_eval_warnings": False}
    return ca.nlpsol("fie", "fatrop", problem, structure | options | quiet | {"fatrop": _OPTIONS})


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
