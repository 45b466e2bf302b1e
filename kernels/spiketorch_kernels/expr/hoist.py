"""Works out everything that depends only on constants, such as exp(−dt/τ), outside the kernel."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping

import torch
from torch import Tensor

from spiketorch_kernels.expr import graph
from spiketorch_kernels.expr.graph import Node


def exprel(x: Tensor) -> Tensor:
    """(eˣ − 1)/x, with a series near zero that keeps the gradient accurate."""
    near_zero = x.abs() < 1e-3
    away = torch.where(near_zero, 1.0, x)
    near = torch.where(near_zero, x, 0.0)
    series = 1 + near / 2 * (1 + near / 3 * (1 + near / 4 * (1 + near / 5)))
    # The tracing exporter to ONNX has no expm1.
    grown = away.exp() - 1 if torch.jit.is_tracing() else torch.expm1(away)
    return torch.where(near_zero, series, grown / away)


_IN_TORCH: dict[str, Callable[..., Tensor]] = {
    "and": torch.logical_and,
    "or": torch.logical_or,
    "not": torch.logical_not,
    "exprel": exprel,
    "at_least": torch.maximum,
    "at_most": torch.minimum,
}


class Hoisted:
    """The fixed subexpressions of a kernel, each under the name that the kernel reads it by."""

    def __init__(self, tensor_constants: Collection[str]) -> None:
        self._tensor_constants = frozenset(tensor_constants)
        self._names: dict[Node, str] = {}
        self.arrays: set[str] = set()
        """The names with a value for each neuron; the others are single numbers."""

    def name(self, node: Node) -> str:
        node = graph.as_real(node)
        if node not in self._names:
            name = f"k{len(self._names)}" + (f"_{node.name}" if node.op == "constant" else "")
            self._names[node] = name
            if self._tensor_constants.intersection(graph.names([node], "constant")):
                self.arrays.add(name)
        return self._names[node]

    def names(self) -> list[str]:
        return list(self._names.values())

    def evaluate(self, constants: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Each hoisted value, in the order of `names`."""
        values: dict[Node, Tensor] = {}
        for node in graph.walk(self._names):
            if node.op == "literal":
                values[node] = torch.tensor(node.value, dtype=torch.float64, device="cpu")
            elif node.op == "constant":
                values[node] = constants[node.name]
            else:
                function = _IN_TORCH.get(node.op) or getattr(torch, node.op)
                values[node] = function(*(values[arg] for arg in node.args))
        return {name: values[node] for node, name in self._names.items()}
