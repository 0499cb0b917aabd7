"""The kernel as the torch operators `legbical::replay` and `legbical::replay_backward`.

Every tensor is (streams, steps, items), in the order of cuda/call.h, and an axis of length 1 is shared.
"""

from typing import Any

import torch
from torch import Tensor

from legbical_torch.filters.kernel import Kernel, load_kernel
from legbical_torch.filters.state import BASE_SIZE

_MEAN, _COVARIANCE, _DT = range(3)


def _kernel(name: str, feet: int, wide: bool, inputs: list[Tensor]) -> Kernel:
    return load_kernel(name, feet, inputs[_DT].dtype, inputs[_DT].device, wide)


def _shape(inputs: list[Tensor]) -> tuple[int, int]:
    return inputs[_DT].shape[0], inputs[_DT].shape[1]


def _new_outputs(
    name: str, feet: int, wide: bool, inputs: list[Tensor], record: bool, statistics: bool
) -> list[Tensor]:
    kernel, like, (streams, steps) = _kernel(name, feet, wide, inputs), inputs[_DT], _shape(inputs)
    per_step = (9, BASE_SIZE - 3, 2 * statistics, 36 * statistics)
    outputs = [kernel.empty(like, streams, steps, items) for items in per_step]
    outputs += [kernel.empty(like, streams, 1, inputs[i].shape[2]) for i in (_MEAN, _COVARIANCE)]
    return [*outputs, like.new_empty(kernel.tape_size(streams, steps) if record else 0)]


def _new_gradients(
    name: str,
    feet: int,
    wide: bool,
    inputs: list[Tensor],
    tape: Tensor,
    gradients: list[Tensor | None],
    needed: list[bool],
) -> list[Tensor]:
    kernel, (streams, _) = _kernel(name, feet, wide, inputs), _shape(inputs)
    return [kernel.empty(x, streams, x.shape[1], x.shape[2] * need) for x, need in zip(inputs, needed, strict=True)]


@torch.library.custom_op("legbical::replay", mutates_args=())
def replay(name: str, feet: int, wide: bool, inputs: list[Tensor], record: bool, statistics: bool) -> list[Tensor]:
    """Rotations, base vectors, fit, base covariances, last mean, last covariance, and the tape."""
    *outputs, tape = _new_outputs(name, feet, wide, inputs, False, statistics)
    kernel = _kernel(name, feet, wide, inputs)
    tape = kernel.new_tape(tape, *_shape(inputs)) if record else tape
    kernel.run(_shape(inputs), inputs, outputs, tape)
    return [*outputs, tape]


@torch.library.custom_op("legbical::replay_backward", mutates_args=())
def replay_backward(
    name: str,
    feet: int,
    wide: bool,
    inputs: list[Tensor],
    tape: Tensor,
    gradients: list[Tensor | None],
    needed: list[bool],
) -> list[Tensor]:
    """Each stream's own gradient of every input that is `needed`."""
    found = _new_gradients(name, feet, wide, inputs, tape, gradients, needed)
    _kernel(name, feet, wide, inputs).run(_shape(inputs), inputs, gradients, tape, found)
    return found


def _save(ctx: Any, inputs: tuple, output: list[Tensor]) -> None:
    ctx.name, ctx.feet, ctx.wide, tensors, _, _ = inputs
    _, _, _, base_covariance, _, _, tape = output
    ctx.needed = [tensor.requires_grad for tensor in tensors]
    ctx.mark_non_differentiable(base_covariance, tape)
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(*tensors, tape)


def _backward(ctx: Any, gradients: list[Tensor | None]) -> tuple:
    *inputs, tape = ctx.saved_tensors
    if not tape.numel():
        raise RuntimeError("legbical::replay was called with record=False, so it has no gradient.")
    found = replay_backward(ctx.name, ctx.feet, ctx.wide, inputs, tape, gradients[:-1], ctx.needed)
    summed = [g.sum_to_size(x.shape) if need else None for g, x, need in zip(found, inputs, ctx.needed, strict=True)]
    return None, None, None, summed, None, None


replay.register_fake(_new_outputs)
replay_backward.register_fake(_new_gradients)
replay.register_autograd(_backward, setup_context=_save)
