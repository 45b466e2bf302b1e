"""Launches a scan through Triton: on a GPU, or on CPU tensors under its interpreter."""

from __future__ import annotations

import math
from functools import cache, lru_cache
from typing import Any

import torch
import triton
from torch import Tensor

from spiketorch_kernels.gpu import scan_source
from spiketorch_kernels.gpu.expressions import jit, launching_on
from spiketorch_kernels.operators.execute import arithmetic_type
from spiketorch_kernels.scan.passes import Scan

BLOCK = 256
"""Two columns a thread at Triton's four warps. Not tuned: no GPU was at hand to measure it."""

WIDEST_FEEDBACK = 4096
"""With feedback, a whole sample has to fit in the registers of one program."""


def is_interpreted() -> bool:
    return bool(triton.knobs.runtime.interpret)


@cache
def kernel(scan: Scan, dtype: torch.dtype) -> Any:
    return jit(scan_source.write(scan, dtype), "kernel", scan_source.parameters(scan)[1])


@lru_cache(maxsize=256)
def _numbers(values: tuple[float, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """In memory, since Triton would round a scalar argument to float32."""
    return torch.tensor([*values, 0.0], dtype=dtype, device=device)


def launch(scan: Scan, given: dict[str, Tensor], numbers: tuple[float, ...], like: Tensor) -> None:
    """Sequences have the shape and type of `like`, and each step contiguous."""
    steps, columns, dtype = len(like), math.prod(like.shape[1:]), arithmetic_type(like.dtype)
    if not columns:
        return
    values = tuple(scan.hoisted_values(numbers).values())
    arguments: dict[str, Any] = {**given, "numbers": _numbers(values, dtype, like.device)}
    width = block = BLOCK
    if "matrix" in given:
        width, matrix = like.shape[-1], given["matrix"]
        block = max(triton.next_power_of_2(width), 32)
        arguments.update(matrix=matrix.contiguous(), by_source=matrix.T.contiguous())
        arguments["exchange"] = like.new_empty(columns, dtype=dtype)
    arguments.update(steps=steps, columns=columns, width=width)
    arguments.update(
        {name: like.new_empty(like.shape, dtype=dtype) for name in scan.variables("tape")}
    )
    arguments.update({f"stride_{k}": given[k].stride(0) for k in scan.variables("sequence")})

    pointers, integers = scan_source.parameters(scan)
    with launching_on(like.device):
        kernel(scan, dtype)[(triton.cdiv(columns, width),)](
            *(arguments[name] for name in (*pointers, *integers)),
            BLOCK=block,
            num_warps=min(max(block // 128, 4), 16),
        )
