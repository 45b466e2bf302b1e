"""Launches a scan through Triton: on a GPU, or on CPU tensors under its interpreter.

Nothing here keeps a tensor, copies one from the host or waits, so a CUDA graph can hold a call.
"""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any

import torch
import triton
from torch import Tensor

from spiketorch_kernels.gpu.expressions import jit, launching_on
from spiketorch_kernels.gpu.scalars import as_bits
from spiketorch_kernels.gpu.scan_source import VECTOR_BYTES, Signature, write
from spiketorch_kernels.operators.execute import arithmetic_type
from spiketorch_kernels.scan.passes import Pass, Scan

THREADS = 64
"""In a program, with a vector each. Few, so that small layers fill the device. Not tuned."""

WIDEST_FUSED_FEEDBACK = 256
"""A fused kernel reads the whole matrix for each sample and step. Beyond this many neurons, one
matrix product a step for all samples is expected to be worth its launches. Not tuned."""

_WARPS = THREADS // (64 if torch.version.hip else 32)


def is_interpreted() -> bool:
    if not hasattr(triton, "knobs"):  # before Triton 3.4
        return os.environ.get("TRITON_INTERPRET") == "1"
    return bool(triton.knobs.runtime.interpret)


class Kernel:
    """All of a scan, or one step of its pass `only`, for sequences that are stored as `stored`.

    Triton may specialise on no argument. So the block, the alignment and the device say which
    binary runs, and only the first launch of each goes through Triton's slower search for it.
    """

    def __init__(self, scan: Scan, stored: torch.dtype, only: Pass | None = None) -> None:
        self.signature, self._dtype = Signature(scan, only), arithmetic_type(stored)
        self.warps = 4 if self.signature.has_product else _WARPS
        self._vector = VECTOR_BYTES // stored.itemsize
        # With vectors of two lengths in a step, the threads would have to trade their values.
        widest = self._dtype if only is not None or scan.variables("tape") else stored
        self.block = THREADS * VECTOR_BYTES // widest.itemsize
        self.function = cache(self._function)
        self._binaries: dict[tuple[int, bool, torch.device], Any] = {}

    def _function(self, block: int, is_aligned: bool) -> Any:
        source = write(self.signature, self._dtype, block, self._vector if is_aligned else 1)
        return jit(source, "kernel", list(self.signature.types(self._dtype)))

    def launch(self, first: int, tensors: dict[str, Tensor], sizes: Sequence[int]) -> None:
        """`sizes` are the arguments from the columns on. The tensors' device must be current."""
        signature, columns, width = self.signature, sizes[0], sizes[1]
        pointers = [tensors[name] for name in signature.pointers]
        strides = [tensors[name].stride()[0] for name in signature.sequences]
        if signature.has_product:
            block, programs = max(1 << (width - 1).bit_length(), 32), columns // width
            is_aligned = False
        else:
            block, programs = self.block, -(-columns // self.block)
            is_aligned = not (
                math.gcd(columns, *strides) % self._vector
                or math.gcd(*map(Tensor.data_ptr, pointers)) % VECTOR_BYTES
            )
        device, grid = pointers[0].device, (programs, 1, 1)
        key, arguments = (block, is_aligned, device), (first, *pointers, *strides, *sizes)
        if (binary := self._binaries.get(key)) is not None:
            binary[grid](*arguments)
            return
        with launching_on(device):  # The interpreter returns no binary, so it always comes here.
            run = self.function(block, is_aligned)[grid]
            self._binaries[key] = run(*arguments, num_warps=self.warps)


class _Launcher:
    """What follows from a scan's structure is worked out once."""

    def __init__(self, scan: Scan, stored: torch.dtype) -> None:
        self._scan, self._dtype = scan, arithmetic_type(stored)
        self._tapes, self._locals = scan.variables("tape"), scan.variables("local")
        self._bits = lru_cache(maxsize=64)(self._hoisted_bits)
        self._whole = Kernel(scan, stored)
        self._steps = [Kernel(scan, stored, each) for each in scan.passes if scan.has_product]

    def _hoisted_bits(self, numbers: tuple[float, ...]) -> list[int]:
        return as_bits(self._scan.hoisted_values(numbers).values(), self._dtype)

    def __call__(self, given: dict[str, Tensor], numbers: tuple[float, ...], like: Tensor) -> None:
        shape, dtype = like.shape, self._dtype
        steps, columns = shape[0], math.prod(shape[1:])
        if not columns:
            return
        width = shape[-1] if self._scan.has_product else 0
        tensors, sizes = given.copy(), (columns, width, *self._bits(numbers))
        for name in self._tapes:
            tensors[name] = like.new_empty(steps * columns, dtype=dtype)
        with torch.cuda.device(like.get_device()):
            if width > WIDEST_FUSED_FEEDBACK:
                self._step_by_step(steps, tensors, sizes)
                return
            if width:
                matrix = given["matrix"]
                tensors.update(matrix=matrix.contiguous(), by_source=matrix.T.contiguous())
                tensors["exchange"] = like.new_empty(columns, dtype=dtype)
            self._whole.launch(steps, tensors, sizes)

    def _step_by_step(self, steps: int, tensors: dict[str, Tensor], sizes: Sequence[int]) -> None:
        """The backward pass replays these same products: one for all steps rounds differently."""
        matrix, (columns, width, *_) = tensors["matrix"].detach().contiguous(), sizes
        tensors.update({name: matrix.new_empty(columns // width, width) for name in self._locals})
        times = {"once": range(1), "forward": range(steps), "backward": range(steps)[::-1]}
        for each, kernel in zip(self._scan.passes, self._steps, strict=True):
            weights = matrix.T if each.transposed else matrix
            for t in times[each.direction]:
                kernel.launch(t, tensors, sizes)
                if each.product:
                    source, target = each.product
                    torch.mm(tensors[source], weights, out=tensors[target])


_launcher = cache(_Launcher)


def launch(scan: Scan, given: dict[str, Tensor], numbers: tuple[float, ...], like: Tensor) -> None:
    """Sequences have the shape and type of `like`, and each step contiguous."""
    _launcher(scan, like.dtype)(given, numbers, like)
