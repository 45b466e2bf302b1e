"""Turns printed source into a Triton kernel, and binds it to a run's arguments."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache, cached_property, partial
from typing import Any

import torch
import triton
from torch import Tensor

from spiketorch_kernels.expr.source import Source
from spiketorch_kernels.gpu.expressions import jit

Argument = Tensor | int
Launch = Callable[..., Any]
"""Queues a kernel without waiting. It takes the `varying` arguments, and a `stream` by keyword."""

_INT64 = 1 << 32


class Kernel:
    """A body in which `offsets` counts the `BLOCK` threads of a program.

    `arguments` are bound for a whole run, and the `varying` integers are given at each launch.
    """

    def __init__(
        self, name: str, body: Source, arguments: Iterable[str], varying: Sequence[str], block: int
    ) -> None:
        self.name, self.arguments, self.block = name, sorted(set(arguments)), block
        self.parameters = (*self.arguments, *varying)
        self._binaries: dict[tuple[object, ...], Any] = {}
        source = Source()
        with source.block(f"def {name}({', '.join(self.parameters)})"):
            source.add(f"BLOCK: tl.constexpr = {block}\noffsets = tl.arange(0, BLOCK)")
            source.extend(body)
        self._source = str(source)

    @cached_property
    def function(self) -> Any:
        return _function(self._source, self.name, self.parameters)

    def warps(self, warp_size: int) -> int:
        """One element a thread. With fewer, Triton would give several threads the same element."""
        return max(1, self.block // warp_size)

    def example(self, arguments: Mapping[str, Argument]) -> list[Argument]:
        """A value for each of its `parameters`, of the type that it is compiled for."""
        varying = [_INT64] * (len(self.parameters) - len(self.arguments))
        return [*(arguments[name] for name in self.arguments), *varying]

    def bind(
        self, arguments: Mapping[str, Argument], programs: int, device: torch.device
    ) -> Launch:
        """Compile and load it now, so that a launch has nothing left to look up, or to fail at.

        The caller keeps the tensors alive, since the launch holds only their addresses.
        """
        values, grid = [arguments[name] for name in self.arguments], (programs, 1, 1)
        if not isinstance(self.function, triton.JITFunction):  # The interpreter has no streams.
            return lambda *varying, stream: self.function[grid](*values, *varying)
        types = device, *[x >> 31 == 0 if isinstance(x, int) else x.dtype for x in values]
        if types not in self._binaries:
            warps, example = self.warps(64 if torch.version.hip else 32), self.example(arguments)
            self._binaries[types] = self.function.warmup(*example, grid=grid, num_warps=warps)
        plain = [x if isinstance(x, int) else x.data_ptr() for x in values]
        return partial(self._binaries[types][grid], *plain)


@cache
def _function(source: str, name: str, parameters: tuple[str, ...]) -> Any:
    # Nothing is specialised, so that no size, step or address compiles anything.
    return jit(source, name, parameters)


def current_stream(device: torch.device) -> int:
    return torch.cuda.current_stream(device).cuda_stream if device.type == "cuda" else 0
