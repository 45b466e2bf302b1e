"""The calling convention: a kernel takes one table of 64-bit addresses, sizes and numbers."""

from __future__ import annotations

import re
import struct
from array import array
from collections.abc import Mapping
from functools import lru_cache

import torch
from torch import Tensor

from spiketorch_kernels.cpu import LANES, native, threads
from spiketorch_kernels.source import Source

Argument = Tensor | array | int | float
"""An `array` holds 64-bit integers, and is much quicker to make than a tensor."""


def padded(size: int) -> int:
    """`size`, rounded up to whole vectors."""
    return -(-size // LANES) * LANES


def _type_name(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")


@lru_cache(maxsize=16)
def _words(text: str) -> list[str]:
    return list(dict.fromkeys(re.findall(r"\w+", text)))


class Kernel:
    """Compiles `body`, in which any of `arguments` may be named. Only their types matter here."""

    def __init__(self, body: Source, arguments: Mapping[str, Argument], dtype: torch.dtype) -> None:
        text = str(body)
        used = [name for name in _words(text) if name in arguments]
        # Entry 0 counts the pieces of work that threads have claimed.
        self.positions = {name: position for position, name in enumerate(used, start=1)}
        source = Source()
        with source.block("def kernel(table)"):
            for name, position in self.positions.items():
                value, entry = arguments[name], f"table[{position}]"
                if isinstance(value, Tensor):
                    entry = f"{_type_name(value.dtype)}s({entry})"
                elif isinstance(value, array):
                    entry = f"int64s({entry})"
                elif isinstance(value, float):
                    entry = f"float_from_bits({entry})"
                source.add(f"{name} = {entry}")
            source.add("float_mode = flush_denormals()")
            source.add(text)
            source.add("restore_float_mode(float_mode)")
        self.address = native.address(str(source), _type_name(dtype))
        self.function = threads.KernelFunction(self.address)


class Call:
    """A kernel with its arguments, which it keeps alive. Tensors must be on the CPU."""

    def __init__(self, kernel: Kernel, arguments: Mapping[str, Argument]) -> None:
        missing = kernel.positions.keys() - arguments.keys()
        if missing:
            raise KeyError(f"kernel arguments are missing: {sorted(missing)}")
        self.kernel = kernel
        self._table = array("q", bytes(8 * (len(kernel.positions) + 1)))
        self._alive: dict[str, Argument] = {}
        self.update(arguments)

    @property
    def address(self) -> int:
        """That of the table of arguments."""
        return self._table.buffer_info()[0]

    def copy(self) -> Call:
        return Call(self.kernel, self._alive)

    def update(self, arguments: Mapping[str, Argument]) -> None:
        positions, table = self.kernel.positions, self._table
        for name, value in arguments.items():
            if name not in positions:
                continue
            self._alive[name] = value
            if isinstance(value, int):
                table[positions[name]] = value
            elif isinstance(value, float):
                struct.pack_into("d", table, 8 * positions[name], value)
            elif isinstance(value, array):
                table[positions[name]] = value.buffer_info()[0]
            else:
                table[positions[name]] = value.data_ptr()

    def launch(self, thread_count: int = 1) -> None:
        self._table[0] = 0
        threads.launch(self.kernel.function, self.address, thread_count)
