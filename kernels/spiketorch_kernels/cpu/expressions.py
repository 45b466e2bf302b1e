"""Prints graphs as Numba expressions on vectors."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from spiketorch_kernels.expr import graph
from spiketorch_kernels.expr.graph import Node
from spiketorch_kernels.expr.source import INFIX, Source
from spiketorch_kernels.expr.trace import UntraceableError

_PREFIX = {"neg": "-", "not": "~", "detach": ""}


class Constants(Protocol):
    """As `Hoisted`."""

    arrays: set[str]

    def name(self, node: Node) -> str: ...


@dataclass
class Printer:
    """Evaluates nodes at one place in a kernel."""

    source: Source
    hoisted: Constants
    read: Callable[[str], str]
    """The expression that loads a variable, or a per-neuron constant."""
    draw: Callable[[Node], str]
    """The expression for a random draw."""
    known: Mapping[Node, str] = field(default_factory=dict)

    def values(self, nodes: Sequence[Node]) -> list[str]:
        """Assign each node to a name. All loads come first, so storing afterwards is safe."""
        order = graph.walk(nodes, stop=self._is_leaf)
        uses = Counter(arg for node in order if not self._is_leaf(node) for arg in node.args)
        text = dict(self.known)
        for node in order:
            if node not in text:
                expression = self._expression(node, text)
                is_named = node in nodes or (uses[node] > 1 and node.op != "literal")
                text[node] = self.source.let(expression) if is_named else expression
        return [text[node] for node in nodes]

    def _is_leaf(self, node: Node) -> bool:
        return node.is_fixed or node in self.known

    def _expression(self, node: Node, text: Mapping[Node, str]) -> str:
        if node.op == "literal":
            return f"real({node.value!r})"
        if node.is_fixed:
            name = self.hoisted.name(node)
            value = self.read(name) if name in self.hoisted.arrays else f"real({name})"
            return f"({value} != real(0.0))" if node.is_boolean else value
        if node.op == "variable":
            return self.read(node.name)
        if node.op in graph.RANDOM_OPS:
            return self.draw(node)
        if node.op in graph.REDUCTION_OPS:
            raise UntraceableError(
                f"it calls {node.op}, which kernels support only where a network's neuron "
                "integrates or tests its threshold"
            )
        args = [text[arg] for arg in node.args]
        if node.op in INFIX:
            return f"({args[0]} {INFIX[node.op]} {args[1]})"
        if node.op in _PREFIX:
            return f"({_PREFIX[node.op]}{args[0]})"
        return f"{node.op}({', '.join(args)})"
