"""The check that layers without neurons make of a sequence."""

from __future__ import annotations

import torch
from torch import Tensor, nn


def as_sequence(
    layer: nn.Module, x: object, layout: str, min_ndim: int, dtype: torch.dtype | None = None
) -> Tensor:
    """`x` as floats; integers and booleans become `dtype`, or the default float type."""
    name = type(layer).__name__
    if not isinstance(x, Tensor):
        raise TypeError(f"{name} takes a tensor, {layout}, not {type(x).__name__}")
    if x.is_complex():
        raise TypeError(f"{name} takes real numbers, not {x.dtype}")
    if x.ndim < min_ndim:
        raise ValueError(f"{name} takes {layout}, with time first, not {list(x.shape)}")
    return x if x.is_floating_point() else x.to(dtype or torch.get_default_dtype())
