"""Launches a scan on the CPU."""

from __future__ import annotations

import math
import struct
from array import array
from functools import cache, lru_cache
from typing import Any

import torch
from torch import Tensor

from spiketorch_kernels.cpu import LANES, scan_source
from spiketorch_kernels.cpu.kernel import Argument, Kernel, padded
from spiketorch_kernels.cpu.threads import launch as launch_threads
from spiketorch_kernels.scan.passes import Scan

# Wide tiles stream better from memory, but a tile's tape and inputs should stay in the cache.
_TILE_BYTES = 1 << 18
_NARROWEST_TILE, _WIDEST_TILE = 256, 16384
# Each step of a block is one more stream from memory, unless rows are short. On wide tensors,
# 4 took a fifth to a third less time than 1, and 32 no less.
_BLOCK_STEPS = 4
_ELEMENTS_PER_THREAD = 1 << 14
_SMALL_SCRATCH = 1024

_SIZES = ("steps", "columns", "width", "padded", "span", "scratch_size", "block_steps")


class _Launcher:
    """Small tensors show every microsecond, so all but addresses and strides is worked out once."""

    def __init__(self, scan: Scan, dtype: torch.dtype) -> None:
        self._scan, self._dtype = scan, dtype
        self._locals, self._tapes = len(scan.variables("local")), len(scan.variables("tape"))
        self._products = {each.transposed for each in scan.passes if each.product}
        self._prepared = lru_cache(maxsize=64)(self._prepare)

        sequences = scan.variables("sequence")
        tensors = [*sequences, *scan.variables("column")]
        tensors += [
            "by_source" if transposed else "panels" for transposed in sorted(self._products)
        ]
        types: dict[str, Argument] = {
            **dict.fromkeys(tensors, torch.empty(0, dtype=dtype, device="cpu")),
            **dict.fromkeys([*_SIZES, "scratch_address", *(f"stride_{k}" for k in sequences)], 0),
            **dict.fromkeys(scan.hoisted.names(), 0.0),
            "workers": array("q"),
        }
        self._kernel = Kernel(scan_source.write(scan, dtype.itemsize), types, dtype)
        at = self._kernel.positions
        self._scratch, self._workers = at["scratch_address"], at["workers"]
        self._addresses = [(name, at[name]) for name in tensors]
        self._strides = [(name, at[f"stride_{name}"]) for name in sequences]

    def __call__(self, given: dict[str, Tensor], numbers: tuple[float, ...], like: Tensor) -> None:
        table, workers, size = self._prepared(like.shape, numbers, torch.get_num_threads())
        if not workers:
            return
        if self._products:
            given = given | self._packed(given["matrix"])
        table, claimed = table[:], array("q", [0])
        # A tensor takes microseconds to make.
        scratch: Any = (
            like.new_empty(size) if size > _SMALL_SCRATCH else array("d", bytes(8 * size))
        )
        address = scratch.data_ptr() if size > _SMALL_SCRATCH else scratch.buffer_info()[0]
        for name, position in self._addresses:
            table[position] = given[name].data_ptr()
        for name, position in self._strides:
            table[position] = given[name].stride()[0]
        table[self._scratch], table[self._workers] = address, claimed.buffer_info()[0]
        launch_threads(self._kernel.function, table.buffer_info()[0], workers)

    def _prepare(
        self, shape: torch.Size, numbers: tuple[float, ...], threads: int
    ) -> tuple[array, int, int]:
        """The kernel's table without its addresses, the threads to use, and their scratch size."""
        table = array("q", [0] * (len(self._kernel.positions) + 1))
        steps, columns = shape[0], math.prod(shape[1:])
        if not columns:
            return table, 0, 0
        threads = min(threads, 1 + steps * columns // _ELEMENTS_PER_THREAD)
        if self._products:
            rows, width = scan_source.FEEDBACK_ROWS, shape[-1]
        else:
            rows, width = 1, self._tile_width(steps, columns, threads)
        # The spare vector keeps the locals of a round width out of each other's cache sets.
        span = rows * padded(width) + LANES
        size = span * (self._locals + steps * self._tapes)
        block = _BLOCK_STEPS if columns > _NARROWEST_TILE else 2 * _BLOCK_STEPS
        block = 1 if self._products else block
        values = steps, columns, width, padded(width), span, size, block
        sizes = dict(zip(_SIZES, values, strict=True))
        hoisted = self._scan.hoisted_values(numbers)
        for name, position in self._kernel.positions.items():
            if name in hoisted:
                struct.pack_into("d", table, 8 * position, hoisted[name])
            else:
                table[position] = sizes.get(name, 0)
        return table, threads, threads * size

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


_launcher = cache(_Launcher)


def launch(scan: Scan, given: dict[str, Tensor], numbers: tuple[float, ...], like: Tensor) -> None:
    """Sequences have the shape and type of `like`, and each step contiguous."""
    dtype = like.dtype
    if not like.is_cpu or dtype not in (torch.float32, torch.float64):
        raise ValueError(f"cpu kernels take float32 or float64 on the CPU, not {like.type()}")
    _launcher(scan, dtype)(given, numbers, like)
