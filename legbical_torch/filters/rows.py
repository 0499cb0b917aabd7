"""The row-by-row operations of cuda/rows.cpp, for CPU tensors, behind autograd."""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from legbical_torch import native
from legbical_torch.filters.kernel import NUMBERS, Kernel, Tables


@functools.cache
def load_rows(operation: str, dtype: torch.dtype) -> Kernel:
    return Kernel(native.cpu_library("rows.cpp", operation=operation, number=NUMBERS[dtype]))


def _packed(tensor: Tensor) -> Tensor:
    flat = tensor if tensor.ndim == 3 else tensor.reshape(*tensor.shape[:2], -1)
    return flat if flat.shape[2] == 1 or flat.stride(2) == 1 else flat.contiguous()


class _Rows(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, operation: str, shapes: Sequence[tuple[int, ...]], tables: Tables | None, *inputs: Tensor
    ) -> tuple[Tensor, ...]:
        like = inputs[0]
        ctx.kernel, ctx.tables = load_rows(operation, like.dtype), tables
        ctx.shape = (inputs[1] if tables is None else tables.rows).shape[:2]
        outputs = tuple(like.new_empty(*ctx.shape, *shape) for shape in shapes)
        packed, ctx.sizes = [_packed(x) for x in inputs], [x.shape[1:] for x in inputs]
        ctx.kernel.run(ctx.shape, packed, [y.view(*ctx.shape, -1) for y in outputs], tables=tables)
        ctx.save_for_backward(*packed)
        return outputs

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        inputs = ctx.saved_tensors
        needed = zip(inputs, ctx.needs_input_grad[3:], strict=True)
        found = [x.new_empty(ctx.shape[0], *x.shape[1:]) if need else None for x, need in needed]
        ctx.kernel.run(ctx.shape, inputs, [_packed(gradient) for gradient in gradients], None, found, ctx.tables)
        shaped = (g if g is None else g.view(-1, *size) for g, size in zip(found, ctx.sizes, strict=True))
        return None, None, None, *shaped


def map_rows(
    operation: str,
    parameters: Tensor,
    rows: Sequence[Tensor],
    shapes: Sequence[tuple[int, ...]],
    tables: Tables | None = None,
) -> tuple[Tensor, ...]:
    """The operation's (B, T, *shape) outputs, from its flat `Parameters`, (K,) or (B, K), and its inputs.

    Those are the (B, T, ...) `rows`, then the `tables`.
    """
    size, parts = (rows[0] if tables is None else tables.rows).shape[:2], [*rows, *(tables.parts if tables else ())]
    if any(part.dtype != parameters.dtype for part in parts) or any(part.shape[:2] != size for part in rows):
        raise ValueError(f"{operation} needs {parameters.dtype} rows of one length; got {[p.shape for p in parts]}.")
    if tables is not None:
        tables = Tables(tables.rows.long().contiguous(), [_packed(part[None]) for part in tables.parts])
    return _Rows.apply(operation, shapes, tables, parameters.expand(size[0], -1)[:, None], *rows)
