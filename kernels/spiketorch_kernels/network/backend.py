"""What the library asks of a back end, beside printers for the phases."""

from __future__ import annotations

from collections.abc import Generator, Mapping
from typing import Protocol

from torch import Tensor

from spiketorch_kernels.network.description import Population, Run


class Memory(Protocol):
    """The transient state of one batch. Variables go in and out as [batch, size]."""

    clock: int
    arrays: dict[str, Tensor]

    def write(self, name: str, value: Tensor, exact: Mapping[str, Tensor]) -> None:
        """Set a variable of fresh memory. `exact` may be what `unrounded` gave with it."""

    def read(self, name: str, size: int | None = None) -> Tensor:
        """A copy."""

    def unrounded(self, name: str) -> dict[str, Tensor]:
        """What this back end needs beside `read` to continue bit for bit."""

    def write_history(self, population: Population, spikes: Tensor) -> None:
        """`spikes[k]`, [batch, size], was fired k + 1 steps before `clock`."""

    def read_history(self, population: Population) -> Tensor: ...

    def may_hold_nan(self) -> bool: ...


class Simulation(Protocol):
    """A program with the memory of one batch."""

    @property
    def memory(self) -> Memory: ...

    def play(self, run: Run) -> Generator[int, None, None]:
        """Run in chunks, yielding the length of each. Close the iterator to finish cleanly."""

    def spoiled_projection(self) -> int | None:
        """The index of a projection whose learning made a weight NaN."""


class Program(Protocol):
    """A network's kernels, with all that does not change from run to run."""

    def set_constants(self, constants: Mapping[str, Tensor]) -> None:
        """Give each constant as a float64 scalar, or as one value per neuron."""

    def simulation(self, batch: int) -> Simulation: ...
