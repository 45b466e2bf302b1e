"""Tells whether a step changes a variable by too little for float32 to register.

A float32 ignores a change below 2⁻²⁴ of its value. So a variable that closes a share s of its gap
in a step stalls 2⁻²⁴/s of its value short, and a small fixed increment is rounded coarsely or lost.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache

import torch
from torch import Tensor

from spiketorch_kernels.expr import graph
from spiketorch_kernels.expr.derivative import gradients, values_only
from spiketorch_kernels.expr.graph import ONE, ZERO, Node, apply
from spiketorch_kernels.expr.hoist import Hoisted

# At these limits, the stall is a thousandth of the value, and an increment is 3% off.
_LEAST_SHARE = 2.0**-14
_LEAST_INCREMENT = 2.0**-19
_ROUNDING = 1e-14


Point = tuple[tuple[Node, Node], ...]
"""Variables, each with a value that depends on constants alone."""


class Probe:
    """Some updates of one variable, looked at around one point."""

    def __init__(self, nodes: list[Node], point: Point, others: Node, is_flow: bool) -> None:
        placed = dict.fromkeys(map(graph.variable, graph.names(nodes, "variable")), others)
        placed.update({variable: _without_draws(value) for variable, value in point})
        nodes = [graph.substitute(node, placed) for node in nodes]
        self._hoisted, self._is_flow = Hoisted(()), is_flow
        self._names = [self._hoisted.name(node) for node in nodes]
        self._constants = graph.names(nodes, "constant")
        # Sweeps and schedules assign constants often, and mostly other ones.
        self._for_numbers = lru_cache(maxsize=16)(self._for_values)

    def needs_float64(self, constants: Mapping[str, float | Tensor]) -> bool:
        values = [constants[name] for name in self._constants]
        are_numbers = all(isinstance(value, float) for value in values)
        return self._for_numbers(*values) if are_numbers else self._for_values(*values)

    def _for_values(self, *values: float | Tensor) -> bool:
        exact = (torch.as_tensor(x, dtype=torch.float64, device="cpu").detach() for x in values)
        found = self._hoisted.evaluate(dict(zip(self._constants, exact, strict=True)))
        size, *others = torch.broadcast_tensors(*(found[name].abs() for name in self._names))
        if not self._is_flow:
            return bool(_is_lost(torch.stack(others).amax(0), size).any())
        share, change = others
        creeps = _is_lost(change, size.clamp(min=1))
        return bool(torch.where(share > _ROUNDING, share < _LEAST_SHARE, creeps).any())


@lru_cache(maxsize=1024)
def flow(old: Node, new: Node, point: Point) -> Probe:
    """`old` becomes `new` in every step. Variables that are not in `point` are zero."""
    new = _without_draws(new)
    share = apply("sub", ONE, gradients([(new, ONE)], [old])[0])
    return Probe([old, share, apply("sub", new, old)], point, ZERO, is_flow=True)


@lru_cache(maxsize=1024)
def jumps(old: Node, news: tuple[Node, ...], point: Point) -> Probe:
    """At events `old` becomes one of `news`. Variables that are not in `point` are one."""
    changes = [apply("sub", _without_draws(new), old) for new in news]
    return Probe([old, *changes], point, ONE, is_flow=False)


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
