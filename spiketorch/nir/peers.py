"""What the importers of snnTorch 1.0 and Norse 1.1 would skip or misread."""

from __future__ import annotations

from typing import Any

import nir
import numpy as np

from spiketorch.nir.convention import Importer
from spiketorch.nir.refusals import Unfit, naming

_BOTH: tuple[type, ...] = nir.Input, nir.Output
_BOTH += nir.Affine, nir.Linear, nir.Conv2d, nir.SumPool2d, nir.Flatten
_BOTH += nir.LIF, nir.CubaLIF
_READ = {"snntorch": (*_BOTH, nir.Conv1d, nir.AvgPool2d), "norse": (*_BOTH, nir.IF)}


def check(graph: Any, dialect: Importer) -> None:
    for name, node in graph.nodes.items():
        with naming("export", name, node):
            if gap := _gap(node, dialect) or (dialect == "norse" and _branches(graph, name)):
                raise Unfit(f"the importer of {dialect} cannot read {gap}")


def _branches(graph: Any, name: str) -> str | None:
    """Norse runs the nodes in one line and returns the last, whatever the edges say."""
    ahead = _reached(graph, name)
    sources = [source for source, target in graph.edges if target == name and source not in ahead]
    targets = [target for source, target in graph.edges if source == name]
    onward = [target for target in targets if name not in _reached(graph, target)]
    return "branches that part or meet" if len(sources) > 1 or len(onward) > 1 else None


def _reached(graph: Any, start: str) -> set[str]:
    found = {start}
    while new := {target for source, target in graph.edges if source in found} - found:
        found |= new
    return found


def _gap(node: Any, dialect: Importer) -> str | None:
    if not isinstance(node, _READ[dialect]):
        return "this kind of node"
    if isinstance(node, nir.Affine | nir.Linear) and node.weight.ndim > 2:
        return "a matrix for each row of the input"
    if isinstance(node, nir.SumPool2d) and node.padding.any():
        return "padding in a pool"
    if not hasattr(node, "v_threshold"):
        return None
    if node.v_reset.any():
        return "a reset other than 0"
    is_cuba = isinstance(node, nir.CubaLIF)
    if (is_cuba or dialect == "snntorch") and node.v_leak.any():
        return "a rest other than 0"
    if dialect == "snntorch" and np.ptp(node.v_threshold):
        return "thresholds that differ within a layer"
    if dialect == "norse" and not is_cuba and (node.r != 1).any():
        return "a LIF whose input does not come straight from weights"
    return None
