"""Tells whether a step changes a variable by too little for float32 to register.

A float32 ignores a change below 2⁻²⁴ of its value. So a variable that closes a share s of its gap
in a step stalls 2⁻²⁴/s of its value short, and a small fixed increment is rounded coarsely or lost.
"""

from __future__ import annotations

from collections.abc import Mapping

import torch
from torch import Tensor

from spiketorch_kernels import graph
from spiketorch_kernels.derivative import gradients, values_only
from spiketorch_kernels.graph import ONE, ZERO, Node, apply
from spiketorch_kernels.hoist import Hoisted

# At these limits, the stall is a thousandth of the value, and an increment is 3% off.
_LEAST_SHARE = 2.0**-14
_LEAST_INCREMENT = 2.0**-19
_ROUNDING = 1e-14


class Resolution:
    """Collects a model's updates, each looked at around one point."""

    def __init__(self) -> None:
        self._hoisted = Hoisted(())
        self._flows: list[tuple[str, str, str]] = []
        self._jumps: list[tuple[list[str], str]] = []

    def add_flow(self, old: Node, new: Node, point: Mapping[Node, Node], others: Node) -> None:
        """`old` becomes `new` in every step. Variables that are not in `point` are `others`."""
        new = _without_draws(new)
        share = apply("sub", ONE, gradients([(new, ONE)], [old])[0])
        nodes = share, apply("sub", new, old), old
        first, second, third = (self._name(node, point, others) for node in nodes)
        self._flows.append((first, second, third))

    def add_jumps(self, old: Node, news: list[Node], point: Mapping[Node, Node]) -> None:
        """At events `old` becomes one of `news`, and other variables are about 1."""
        changes = [apply("sub", _without_draws(new), old) for new in news]
        names = [self._name(change, point, ONE) for change in changes]
        self._jumps.append((names, self._name(old, point, ONE)))

    def _name(self, node: Node, point: Mapping[Node, Node], others: Node) -> str:
        variables = map(graph.variable, graph.names([node], "variable"))
        placed = {variable: _without_draws(point.get(variable, others)) for variable in variables}
        return self._hoisted.name(graph.substitute(node, placed))

    def needs_float64(self, constants: Mapping[str, Tensor]) -> bool:
        values = {name: value.abs() for name, value in self._hoisted.evaluate(constants).items()}
        for share, change, size in ([values[name] for name in flow] for flow in self._flows):
            creeps = (share <= _ROUNDING) & _is_lost(change, size.clamp(min=1))
            if (creeps | ((share > _ROUNDING) & (share < _LEAST_SHARE))).any():
                return True
        for changes, old in self._jumps:
            largest = torch.stack(torch.broadcast_tensors(*map(values.get, changes))).amax(0)
            if _is_lost(largest, values[old]).any():
                return True
        return False


def _is_lost(change: Tensor, size: Tensor) -> Tensor:
    return (change > _ROUNDING * size) & (change < _LEAST_INCREMENT * size)


def _without_draws(root: Node) -> Node:
    def typical(node: Node) -> Node:
        if node.op in graph.REDUCTION_OPS:
            return node.args[0]
        if node.op in ("normal", "poisson"):
            return ZERO
        return graph.literal(0.5) if node.op == "uniform" else node

    return graph.rewrite(values_only(root), typical)
