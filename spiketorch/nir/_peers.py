"""What the importers of snnTorch 1.0 and Norse 1.1 would skip or misread."""

from __future__ import annotations

from typing import Any

import nir
import numpy as np

from spiketorch.nir._convention import Dialect
from spiketorch.nir._errors import Unfit, naming

_BOTH: tuple[type, ...] = nir.Input, nir.Output
_BOTH += nir.Affine, nir.Linear, nir.Conv2d, nir.SumPool2d, nir.Flatten
_BOTH += nir.LIF, nir.CubaLIF
_READ = {"snntorch": (*_BOTH, nir.Conv1d, nir.AvgPool2d), "norse": (*_BOTH, nir.IF)}


def check(graph: Any, dialect: Dialect) -> None:
    for name, node in graph.nodes.items():
        with naming("export", name, node):
            if gap := _gap(node, dialect):
                raise Unfit(f"the importer of {dialect} cannot read {gap}")


def _gap(node: Any, dialect: Dialect) -> str | None:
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
