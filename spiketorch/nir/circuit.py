"""A graph of operations, and the rewriting that export and import share."""

from __future__ import annotations

from collections.abc import Iterable

import torch
from torch import Tensor

from spiketorch.nir.refusals import Unfit
from spiketorch.nir.steps import (
    Conv,
    Delay,
    Dense,
    Gain,
    Operation,
    Pool,
    Port,
    Shape,
    compact,
)


class Circuit:
    """Each named operation receives the sum of its `sources`, and gives one of `shapes`."""

    def __init__(self) -> None:
        self.operations: dict[str, Operation] = {}
        self.sources: dict[str, list[str]] = {}
        self.shapes: dict[str, Shape] = {}
        self.inputs: list[str] = []
        self.outputs: list[str] = []

    def put(self, name: str, operation: Operation, sources: Iterable[str] = ()) -> str:
        """Add an operation, as yet with no shape, under a free name like `name`."""
        name = name.replace("/", "_") or type(operation).__name__.lower()  # HDF5 nests at slashes
        free, count = name, 1
        while free in self.operations or free == "metadata":  # which nir.write treats apart
            count += 1
            free = f"{name}_{count}"
        self.operations[free], self.sources[free] = operation, list(sources)
        return free

    def add(self, name: str, operation: Operation, *sources: str) -> str:
        shapes = sorted({self.shapes[source] for source in sources})
        if len(shapes) > 1:
            raise Unfit(f"it sums inputs of different shapes, {[list(s) for s in shapes]}")
        shape = operation.shape_after(shapes[0])
        name = self.put(name, operation, sources)
        self.shapes[name] = shape
        return name

    def junction(self, name: str, shape: Shape) -> str:
        """A sum whose sources come later, as in a cycle."""
        name = self.put(name, Operation())
        self.shapes[name] = shape
        return name

    def add_input(self, name: str, shape: Shape) -> str:
        name = self.put(name, Port())
        self.shapes[name] = shape
        self.inputs.append(name)
        return name

    def targets(self, name: str) -> list[str]:
        return [target for target, sources in self.sources.items() for s in sources if s == name]

    def upstream(self, names: Iterable[str]) -> set[str]:
        """Everything that feeds `names`. They are among it only through a cycle."""
        found: set[str] = set()
        waiting = list(names)
        while waiting:
            new = set(self.sources[waiting.pop()]) - found
            found |= new
            waiting += new
        return found

    def remove(self, name: str) -> None:
        """Drop an operation, and give its targets its sources."""
        sources = self.sources.pop(name)
        del self.operations[name]
        self.shapes.pop(name, None)
        for own in self.sources.values():
            own[:] = [new for old in own for new in (sources if old == name else [old])]

    def prune(self) -> None:
        """Drop whatever no output depends on."""
        needed = self.upstream(self.outputs) | {*self.inputs, *self.outputs}
        for name in self.operations.keys() - needed:
            self.remove(name)

    def simplify(self) -> None:
        """Drop what does nothing, and fold gains into the weights before them."""
        self.prune()
        for name, operation in list(self.operations.items()):
            if _does_nothing(operation) and name not in self.sources[name]:
                self.remove(name)
        for name, operation in list(self.operations.items()):
            if isinstance(operation, Gain):
                self._fold(name, operation)

    def absorb(self, name: str, scale: Tensor) -> bool:
        """Scale all that `name` receives by changing weights, if that is possible."""
        zero = torch.zeros_like(scale)
        if not all(self._takes(source, scale, zero) for source in self.sources[name]):
            return False
        for source in self.sources[name]:
            self._apply(source, scale, zero)
        return True

    def _fold(self, name: str, gain: Gain) -> None:
        sources, zero = self.sources[name], torch.zeros_like(gain.offset)
        takers = [s for s in sources if s != name and self._takes(s, gain.scale, gain.offset)]
        if not takers:
            return
        others = [source for source in sources if source not in takers]
        for index, source in enumerate(takers):
            self._apply(source, gain.scale, zero if index else gain.offset)
        if others and (gain.scale != 1).any():
            others = [self.add(name, Gain(gain.scale, zero), *others)]
        self.sources[name] = [*takers, *others]
        self.remove(name)

    def _takes(self, name: str, scale: Tensor, offset: Tensor) -> bool:
        operation, shape = self.operations[name], self.shapes[name]
        if len(self.targets(name)) != 1:
            return False
        if isinstance(operation, Dense):
            return operation.weight.ndim == len(shape) + 1
        if not isinstance(operation, Conv | Pool):
            return False
        if any(_by_channel(value, shape) is None for value in (scale, offset)):
            return False
        if isinstance(operation, Conv):
            return True
        if offset.any() and (any(operation.padding) or not operation.averages):
            return False
        first, *others = self.sources[name]
        return not others and self._takes(first, compact(scale), compact(offset))

    def _apply(self, name: str, scale: Tensor, offset: Tensor) -> None:
        operation, shape = self.operations[name], self.shapes[name]
        if not isinstance(operation, Dense | Conv):
            self._apply(self.sources[name][0], compact(scale), compact(offset))
            return
        scale, offset = scale.expand(shape), offset.expand(shape)
        if isinstance(operation, Conv):
            scale, offset = scale.flatten(1)[:, 0], offset.flatten(1)[:, 0]
        spare = [1] * (operation.weight.ndim - scale.ndim)
        operation.weight = _tidy(operation.weight * scale.reshape(*scale.shape, *spare))
        if operation.bias is not None or offset.any():
            operation.bias = _tidy(
                offset + (0 if operation.bias is None else operation.bias * scale)
            )


def _does_nothing(operation: Operation) -> bool:
    if isinstance(operation, Gain):
        return bool((operation.scale == 1).all() and not operation.offset.any())
    if isinstance(operation, Delay):
        return not operation.steps.any()
    return type(operation) is Operation


def _by_channel(value: Tensor, shape: Shape) -> Tensor | None:
    rows = value.expand(shape).flatten(1)
    return rows[:, 0] if (rows == rows[:, :1]).all() else None


def _tidy(value: Tensor) -> Tensor:
    """Scaled and scaled back, a weight of 1 must be 1 again, or it would miss a threshold of 1."""
    short = value.float().double()
    return torch.where((value - short).abs() <= 1e-15 * value.abs(), short, value)
