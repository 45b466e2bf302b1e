"""The nodes of a NIR graph, and their values."""

from __future__ import annotations

from typing import Any

import nir
import numpy as np
from torch import Tensor

from spiketorch.nir import steps as ops
from spiketorch.nir.refusals import NIRError, Unfit

INTEGRATORS = nir.I, nir.IF
CURRENT_BASED = nir.CubaLI, nir.CubaLIF
NEURONS = nir.LI, nir.LIF, *INTEGRATORS, *CURRENT_BASED


def flattened(graph: Any) -> tuple[dict[str, Any], list[tuple[str, str]]]:
    """The nodes and edges, with those of nested graphs under dotted names."""
    nodes: dict[str, Any] = {}
    edges: list[tuple[str, str]] = []
    _flatten(graph, "", nodes, edges)
    return nodes, edges


def _flatten(graph: Any, prefix: str, nodes: dict[str, Any], edges: list[tuple[str, str]]) -> None:
    for name, node in graph.nodes.items():
        if isinstance(node, nir.NIRGraph):
            _flatten(node, f"{prefix}{name}.", nodes, edges)
        elif prefix + name in nodes:
            raise NIRError(f"two nodes of nested graphs are both named {prefix + name!r}")
        else:
            nodes[prefix + name] = node

    def end(name: str, port: type) -> str:
        node = graph.nodes.get(name)
        if isinstance(node, nir.NIRGraph):
            ports = [key for key, inner in node.nodes.items() if isinstance(inner, port)]
            if len(ports) != 1:
                raise NIRError(
                    f"the nested graph {prefix + name!r} has {len(ports)} {port.__name__} nodes; "
                    f"an edge must name one, as '{name}.<node>'"
                )
            return f"{prefix}{name}.{ports[0]}"
        if prefix + name not in nodes:
            raise NIRError(f"an edge names {prefix + name!r}, but the graph has no such node")
        return prefix + name

    for source, target in graph.edges:
        edge = end(source, nir.Output), end(target, nir.Input)
        if edge in edges:
            raise NIRError(f"the graph has the edge {edge} twice")
        edges.append(edge)


def field(node: Any, name: str, *, finite: bool = True) -> Tensor:
    value = getattr(node, name)
    if not isinstance(value, Tensor):
        if np.asarray(value).dtype.kind not in "biuf":
            raise Unfit(f"its {name} is not an array of real numbers")
        value = np.array(value, dtype=np.float64)
    values = ops.wide(value)
    if not values.numel():
        raise Unfit(f"its {name} is empty")
    if values.isnan().any() or (finite and values.isinf().any()):
        raise Unfit(f"its {name} has NaN or infinite values")
    return values


def resets_after_input(name: str, nodes: dict[str, Any]) -> bool:
    """Whether snnTorch's late reset to zero erases a step's input: in every neuron but `Leaky`."""
    # It writes RLeaky as a graph of the nodes "lif" and "w_rec".
    is_recurrent = name.endswith("lif") and f"{name.removesuffix('lif')}w_rec" in nodes
    return is_recurrent or isinstance(nodes[name], nir.CubaLIF)
