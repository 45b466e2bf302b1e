"""Launches a scan on the CPU."""

from __future__ import annotations

import math
from array import array

import torch
from torch import Tensor

from spiketorch_kernels.cpu import LANES, scan_source
from spiketorch_kernels.cpu.kernel import Argument, Call, Kernel, padded
from spiketorch_kernels.scan import Scan

# Wide tiles stream better from memory, but a tile's tape and inputs should stay in the cache.
_TILE_BYTES = 1 << 18
_NARROWEST_TILE, _WIDEST_TILE = 256, 2048
_ELEMENTS_PER_THREAD = 1 << 14


class _Launcher:
    def __init__(self, scan: Scan, dtype: torch.dtype) -> None:
        self._scan, self._dtype = scan, dtype
        self._kernel: Kernel | None = None
        self._sequences = {f"stride_{name}": name for name in scan.variables("sequence")}
        self._locals, self._tapes = len(scan.variables("local")), len(scan.variables("tape"))
        self._products = {each.transposed for each in scan.passes if each.product}

    def __call__(self, given: dict[str, Tensor], numbers: tuple[float, ...], like: Tensor) -> None:
        steps, columns = like.shape[0], math.prod(like.shape[1:])
        if not columns:
            return
        threads = min(torch.get_num_threads(), 1 + steps * columns // _ELEMENTS_PER_THREAD)
        arguments: dict[str, Argument] = {**given, **self._scan.hoisted_values(numbers)}
        if self._products:
            rows, width = scan_source.FEEDBACK_ROWS, like.shape[-1]
            arguments.update(self._packed(given["matrix"]))
        else:
            rows, width = 1, self._tile_width(steps, columns, threads)
        # The spare vector keeps the locals of a round width out of each other's cache sets.
        span = rows * padded(width) + LANES
        size = span * (self._locals + steps * self._tapes)
        scratch = like.new_empty(threads * size)
        arguments.update(
            steps=steps,
            columns=columns,
            rows=rows,
            width=width,
            padded=padded(width),
            span=span,
            scratch_address=scratch.data_ptr(),
            scratch_size=size,
            workers=array("q", [0]),
        )
        for stride, name in self._sequences.items():
            arguments[stride] = given[name].stride(0)
        if self._kernel is None:
            source = scan_source.write(self._scan, self._dtype.itemsize)
            self._kernel = Kernel(source, arguments, self._dtype)
        Call(self._kernel, arguments).launch(threads)

    def _tile_width(self, steps: int, columns: int, threads: int) -> int:
        kept = self._dtype.itemsize * (self._locals + 2 * steps * self._tapes + 1)
        widest = min(max(_TILE_BYTES // kept, _NARROWEST_TILE), _WIDEST_TILE)
        tiles = threads * -(-columns // (widest * threads))
        return padded(-(-columns // tiles))

    def _packed(self, matrix: Tensor) -> dict[str, Tensor]:
        size, packed = len(matrix), {}
        spare = (0, padded(size) - size)
        if True in self._products:
            packed["by_source"] = torch.nn.functional.pad(matrix.T, spare).contiguous()
        if False in self._products:
            panels = torch.nn.functional.pad(matrix, spare).view(size, -1, LANES)
            packed["panels"] = panels.transpose(0, 1).contiguous()
        return packed


_launchers: dict[tuple[Scan, torch.dtype], _Launcher] = {}


def launch(scan: Scan, given: dict[str, Tensor], numbers: tuple[float, ...], like: Tensor) -> None:
    """Sequences have the shape and type of `like`, and each step contiguous."""
    dtype = like.dtype
    if not like.is_cpu or dtype not in (torch.float32, torch.float64):
        raise ValueError(f"cpu kernels take float32 or float64 on the CPU, not {like.type()}")
    if (scan, dtype) not in _launchers:
        _launchers[scan, dtype] = _Launcher(scan, dtype)
    _launchers[scan, dtype](given, numbers, like)
