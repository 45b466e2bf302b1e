"""Joins parts into one Triton kernel, and launches it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor

from spiketorch_kernels.expr.source import Source
from spiketorch_kernels.gpu.expressions import jit
from spiketorch_kernels.gpu.network.writer import Part, Shape
from spiketorch_kernels.network.phases import Phase

Argument = Tensor | int

BLOCK = 128
"""Not tuned: no GPU was at hand to measure it."""


def warps(warp_size: int) -> int:
    """One element a thread. With fewer, Triton would give several threads the same element."""
    return max(1, BLOCK // warp_size)


class Kernel:
    """Parts that touch no data of each other's, and so run side by side in one launch."""

    def __init__(self, name: str, parts: Sequence[Part]) -> None:
        self.name, self.parts = name, parts
        self._body = Source(depth=1)
        self._body.add("""
            offsets = tl.arange(0, BLOCK)
            start = tl.cast(begin, tl.int64)
            task = tl.program_id(0)
        """)
        for index, part in enumerate(parts):
            self._body.add(f"# {type(part.code.phase).__name__}")
            with self._body.block(f"if (0 <= task) & (task < tasks{index})"):
                self._body.add(f"tasks = tasks{index}")
                self._body.extend(part.code)
            self._body.add(f"task -= tasks{index}")
        self.arguments = tuple(sorted({"batch"}.union(*(part.code.arguments for part in parts))))
        self._function: Any = None

    def function(self) -> Any:
        """It takes the first step, the number of steps, each part's tasks, then `arguments`."""
        if self._function is None:
            tasks = (f"tasks{k}" for k in range(len(self.parts)))
            names = ("begin", "steps", *tasks, *self.arguments)
            header = f"def {self.name}({', '.join(names)}, BLOCK: tl.constexpr):\n"
            self._function = _function(header + str(self._body), self.name, names)
        return self._function


@cache
def _function(source: str, name: str, parameters: tuple[str, ...]) -> Any:
    # Nothing is specialised, so that no size, step or address compiles anything.
    return jit(source, name, parameters)


class Call:
    """A kernel with its arguments."""

    def __init__(self, kernel: Kernel, arguments: Mapping[str, Argument], shape: Shape) -> None:
        self._kernel, self._shape = kernel, shape
        self.function = kernel.function()
        self.values = [arguments[name] for name in kernel.arguments]
        self._warps = warps(64 if torch.version.hip else 32)
        self._grids: dict[tuple[int, tuple[Phase, ...] | None], list[int]] = {}

    def launch(self, begin: int, steps: int, only: tuple[Phase, ...] | None = None) -> None:
        """Queue these steps of all parts, or of `only` some. Nothing waits for the device."""
        tasks = self._grids.get((steps, only))
        if tasks is None:
            shape = self._shape._replace(steps=steps)
            tasks = self._grids[steps, only] = [
                part.tasks(shape) if only is None or part.code.phase in only else 0
                for part in self._kernel.parts
            ]
        if total := sum(tasks):
            self.function[(total,)](
                begin, steps, *tasks, *self.values, BLOCK=self._shape.block, num_warps=self._warps
            )
