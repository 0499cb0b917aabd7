"""A CasADi function as instructions for cuda/program.cpp.

As C, a stage's derivatives are one block of up to 170,000 operations, on which a compiler spends up to a minute.
Interpreted for many stages at once, they need no compiling and run about as fast as that C at -O1.
"""

from itertools import accumulate
from typing import NamedTuple

import casadi as ca
import numpy as np

from legbical_torch.conventions import Array

OPERATIONS = (
    *("copy", "const", "mul_add", "mul_sub", "sub_mul"),
    *("add", "sub", "mul", "div", "neg", "sq", "twice", "inv", "sqrt", "sin", "cos", "log"),
    *("fabs", "fmin", "fmax", "lt", "not", "if_else_zero"),
)
_CODES = {name: code for code, name in enumerate(OPERATIONS)}
_OF_CASADI = {getattr(ca, key): name for name in OPERATIONS if hasattr(ca, key := f"OP_{name.upper()}")}
_OF_CASADI |= {ca.OP_INPUT: "input", ca.OP_OUTPUT: "output"}

_Step = tuple[str, int, list[int]]  # an operation, the slot that it writes, and those that it reads


class Program(NamedTuple):
    instructions: np.ndarray  # (N, 5) int32, each an `Instruction`
    constants: Array
    slots: int


def translate(function: ca.Function) -> Program | None:
    """None if the function needs an operation that is not among `OPERATIONS`."""
    if not function.is_a("SXFunction"):
        return None
    inputs = function.n_in()
    sizes = [*map(function.nnz_in, range(inputs)), *map(function.nnz_out, range(function.n_out()))]
    *starts, work = accumulate(sizes, initial=0)
    steps: list[_Step] = []
    constants: list[float] = []
    for k in range(function.n_instructions()):
        if (name := _OF_CASADI.get(function.instruction_id(k))) is None:
            return None
        reads, (to, *column) = function.instruction_input(k), function.instruction_output(k)
        if name == "input":
            steps.append(("copy", work + to, [starts[reads[0]] + reads[1]]))
        elif name == "output":
            steps.append(("copy", starts[inputs + to] + column[0], [work + reads[0]]))
        elif name == "const":
            steps.append((name, work + to, [len(constants)]))
            constants.append(function.instruction_constant(k))
        else:
            steps.append((name, work + to, [work + slot for slot in reads]))
    rows = [(_CODES[name], to, *reads, 0, 0)[:5] for name, to, reads in _fused(steps)]
    return Program(np.array(rows, np.int32).reshape(-1, 5), np.array(constants, float), work + function.sz_w())


def _fused(steps: list[_Step]) -> list[_Step]:
    """A product that only the sum after it reads never goes to memory."""
    backwards, needed = [], set[int]()
    while steps:
        name, to, reads = steps.pop()
        needed.discard(to)
        if name in ("add", "sub"):
            before, product, factors = steps[-1]
            if before == "mul" and reads.count(product) == 1 and product not in needed:
                leads = reads[0] == product
                name = "mul_add" if name == "add" else "mul_sub" if leads else "sub_mul"
                reads = [*factors, reads[leads]]
                steps.pop()
        needed.update(() if name == "const" else reads)
        backwards.append((name, to, reads))
    return backwards[::-1]
