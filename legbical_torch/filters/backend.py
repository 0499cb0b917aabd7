"""The choice between the fused kernel and the torch module."""

import functools
import warnings

import torch

from legbical_torch.filters.kernel import load_kernel
from legbical_torch.native import BuildError

BACKENDS = ("auto", "fused", "torch")


@functools.cache
def choose_backend(wanted: str, name: str, feet: int, dtype: torch.dtype, device: torch.device) -> str:
    """`fused` or `torch`. Cached, so that `auto` warns only once."""
    if wanted == "torch" or (wanted == "auto" and device.type != "cpu"):
        return "torch"
    try:
        load_kernel(name, feet, dtype, device, False)
    except BuildError as error:
        if wanted == "fused":
            raise
        warnings.warn(f"{error} Using backend=torch, which is many times slower.", stacklevel=2)
        return "torch"
    return "fused"
