"""The calling convention: a kernel takes one table of 64-bit addresses, sizes and numbers."""

from __future__ import annotations

import struct
from array import array
from collections.abc import Iterable, Mapping

import torch
from torch import Tensor

from spiketorch_kernels.cpu import LANES, native, threads
from spiketorch_kernels.expr.source import Source

Argument = Tensor | array | int | float
"""An `array` holds 64-bit integers, and is much quicker to make than a tensor."""


def padded(size: int) -> int:
    """`size`, rounded up to whole vectors."""
    return -(-size // LANES) * LANES


def _type_name(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")


def unpacked(like: Argument, entry: str) -> str:
    """The expression for an argument of this type, given that for its entry in the table."""
    if isinstance(like, Tensor):
        return f"{_type_name(like.dtype)}s({entry})"
    if isinstance(like, array):
        return f"int64s({entry})"
    return f"float_from_bits({entry})" if isinstance(like, float) else entry


class Kernel:
    """Compiles `body`, which knows `arguments` by their names. Only their types matter here.

    Args:
        further: more arguments, which follow those in the table, and which `body` unpacks itself.
    """

    def __init__(
        self,
        body: Source,
        arguments: Mapping[str, Argument],
        dtype: torch.dtype,
        further: Iterable[str] = (),
    ) -> None:
        # Entry 0 counts the pieces of work that threads have claimed.
        self.positions = {name: k for k, name in enumerate([*arguments, *further], start=1)}
        source = Source()
        with source.block("def kernel(table)"):
            for name, value in arguments.items():
                source.add(f"{name} = {unpacked(value, f'table[{self.positions[name]}]')}")
            source.add("float_mode = flush_denormals()")
            source.extend(body)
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
        self.arguments: dict[str, Argument] = {}
        self.update(arguments)

    @property
    def address(self) -> int:
        """That of the table of arguments."""
        return self._table.buffer_info()[0]

    def copy(self) -> Call:
        return Call(self.kernel, self.arguments)

    def update(self, arguments: Mapping[str, Argument]) -> None:
        positions, table = self.kernel.positions, self._table
        for name, value in arguments.items():
            if name not in positions:
                continue
            self.arguments[name] = value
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
