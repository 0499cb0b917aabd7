"""A stage's cost and derivatives as CasADi functions, built once and kept in the cache."""

import ctypes
import hashlib
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import casadi as ca
import numpy as np
import torch

from legbical_torch import native
from legbical_torch.conventions import Array
from legbical_torch.files import cached_file
from legbical_torch.smoothers import symbolic
from legbical_torch.smoothers.model import StageModel, Term


def moved(model: StageModel, state: ca.SX, step: ca.SX) -> dict[str, ca.SX]:
    parts, steps = model.state.split(state), model.tangent.split(step)
    turn = symbolic.turn(steps["rotation"]) if "rotation" in steps else ca.SX.eye(3)
    for name, part in parts.items():
        if name == "rotation":
            parts[name] = symbolic.flat(turn @ symbolic.matrix(part))
        elif name in model.world:
            parts[name] = part + ca.vec((ca.SX.eye(3) + turn) / 2 @ ca.reshape(steps[name], 3, -1))
        else:
            parts[name] = part + steps[name]
    return parts


def cost_of(terms: list[Term]) -> ca.SX:
    return sum(ca.bilin(weight, residual, residual) for residual, weight in terms) / 2


def fingerprint(model: StageModel) -> str:
    key = hashlib.sha256(f"{model.identity()} {ca.__version__}".encode())
    for source in sorted(Path(__file__).parent.glob("*.py")):
        key.update(source.read_bytes())
    return key.hexdigest()[:24]


def stored_function(name: str, build: Callable[[], ca.Function]) -> ca.Function:
    return ca.Function.load(str(cached_file("smoothers", f"{name}.casadi", lambda path: build().save(str(path)))))


def _derive(model: StageModel, name: str) -> ca.Function:
    """With respect to the steps (δ_{k-1}, δ_k), at zero."""
    before, now, row = (
        ca.SX.sym(n, size) for n, size in (("a", model.state.size), ("b", model.state.size), ("d", model.row.size))
    )
    size = model.tangent.size
    step = ca.SX.sym("step", 2 * size)
    terms = model.terms(moved(model, before, step[:size]), moved(model, now, step[size:]), model.row.split(row))
    residual, weight = ca.vertcat(*(r for r, _ in terms)), ca.diagcat(*(w for _, w in terms))

    def at_zero(expression: ca.SX) -> ca.SX:
        return ca.substitute(expression, step, ca.SX.zeros(step.shape))

    weighted = weight @ at_zero(residual)
    gradient = ca.densify(at_zero(ca.jtimes(residual, step, weighted, True)))
    inputs, outputs = [before, now, row], [ca.dot(at_zero(residual), weighted) / 2, gradient]
    if name == "hessian":
        # ∇²c = Jᵀ W J + Σ_i (W r)_i ∇²r_i.  Gauss-Newton, with `exact` = 0, leaves the sum out.
        exact, multiplier = ca.SX.sym("exact"), ca.SX.sym("multiplier", residual.numel())
        jacobian = ca.sparsify(at_zero(ca.jacobian(residual, step)))
        curvature = ca.substitute(
            at_zero(ca.hessian(ca.dot(multiplier, residual), step)[0]), multiplier, exact * weighted
        )
        inputs, outputs = [*inputs, exact], [ca.sparsify(ca.tril(jacobian.T @ (weight @ jacobian) + curvature))]
    elif name == "pullback":  # Gᵀ λ
        adjoint = ca.SX.sym("adjoint", 2 * size)
        inputs, outputs = [*inputs, adjoint], [ca.densify(ca.gradient(ca.dot(adjoint, gradient), row))]
    return ca.Function(name, inputs, outputs, {"cse": True})


class StageFunction:
    """One of `gradient`, `hessian` and `pullback`, evaluated on every stage."""

    def __init__(self, function: ca.Function, library: Path | None) -> None:
        """Compiled C runs it about ten times as fast as CasADi's interpreter."""
        self.function, self.output = function, function.sparsity_out(0)
        self._compiled = getattr(ctypes.CDLL(str(library)), function.name()) if library else None
        self._map = native.cpu_library("stages.cpp").legbical_map if library else None

    def __call__(self, *inputs: Array) -> list[Array]:
        """Each input is (T, size), and each output (T, non-zeros)."""
        function, stages = self.function, len(inputs[0])
        given = [np.ascontiguousarray(array, dtype=float) for array in inputs]
        if [array.shape for array in given] != [(stages, function.nnz_in(i)) for i in range(function.n_in())]:
            raise ValueError(f"{function} was given arrays of shapes {[array.shape for array in given]}.")
        outputs = [np.empty((stages, function.nnz_out(i))) for i in range(function.n_out())]
        if self._map:
            table = np.array([(array.ctypes.data, array.shape[1]) for array in given + outputs], np.int64).T.copy()
            counts = (ctypes.c_int64(stages), len(given), len(outputs))
            work = ctypes.c_int64(function.sz_w())
            self._map(self._compiled, *counts, table[0].ctypes, table[1].ctypes, work, torch.get_num_threads())
        else:
            buffer, evaluate = function.map(stages).buffer()
            for attach, arrays in ((buffer.set_arg, given), (buffer.set_res, outputs)):
                for i, array in enumerate(arrays):
                    attach(i, array.data)
            evaluate()
        return outputs


def stage_functions(model: StageModel, names: Sequence[str], compiled: bool) -> list[StageFunction]:
    key, pending = fingerprint(model), []
    with ThreadPoolExecutor() as pool:  # CasADi builds expressions on this thread alone; compilers run beside it
        for name in names:
            function, library = stored_function(f"{name}_{key}", partial(_derive, model, name)), None
            if compiled:
                source = cached_file("smoothers", f"{name}_{key}.c", partial(_generate, function))
                library = pool.submit(native.generated_library, source)
            pending.append((function, library))
    return [StageFunction(function, library.result() if library else None) for function, library in pending]


def _generate(function: ca.Function, path: Path) -> None:
    generator = ca.CodeGenerator(function.name())
    generator.add(function)
    path.write_text(generator.dump())
