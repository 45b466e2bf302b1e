"""Hands real numbers to a kernel as integers with the same bits.

Triton rounds a float argument to float32. A tensor of them would have to be copied to the device on
every call, or be kept between calls, and a CUDA graph allows neither.
"""

from __future__ import annotations

from array import array
from collections.abc import Iterable

import torch


def as_bits(values: Iterable[float], dtype: torch.dtype) -> list[int]:
    """Signed integers as wide as `dtype`, which is float32 or float64."""
    real, integer = ("d", "q") if dtype == torch.float64 else ("f", "i")
    return array(integer, array(real, values).tobytes()).tolist()
