"""CasADi functions of one stage: built once, compiled, kept in the cache, and mapped over a horizon."""

import ctypes
import hashlib
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import casadi as ca
import numpy as np
import torch

from legbical_torch import native
from legbical_torch.conventions import Array
from legbical_torch.files import cached_file
from legbical_torch.smoothers.model import StageModel


def fingerprint(model: StageModel) -> str:
    key = hashlib.sha256(f"{model.identity()} {ca.__version__}".encode())
    for source in sorted(Path(__file__).parent.glob("*.py")):
        key.update(source.read_bytes())
    return key.hexdigest()[:24]


def stored_function(name: str, build: Callable[[], ca.Function]) -> ca.Function:
    return ca.Function.load(str(cached_file("smoothers", f"{name}.casadi", lambda path: build().save(str(path)))))


class StageFunction:
    """A function of one stage, evaluated on every stage."""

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


def stage_functions(
    model: StageModel, builders: Mapping[str, Callable[[], ca.Function]], compiled: bool
) -> list[StageFunction]:
    key, pending = fingerprint(model), []
    with ThreadPoolExecutor() as pool:  # CasADi builds expressions on this thread alone; compilers run beside it
        for name, build in builders.items():
            function, library = stored_function(f"{name}_{key}", build), None
            if compiled:
                source = cached_file("smoothers", f"{name}_{key}.c", partial(_generate, function))
                library = pool.submit(native.generated_library, source)
            pending.append((function, library))
    return [StageFunction(function, library.result() if library else None) for function, library in pending]


def _generate(function: ca.Function, path: Path) -> None:
    generator = ca.CodeGenerator(function.name())
    generator.add(function)
    path.write_text(generator.dump())
