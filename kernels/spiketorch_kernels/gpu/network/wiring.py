"""Sizes, delays and lists of synapses: the arguments that all runs of a network share."""

from __future__ import annotations

import torch
from torch import Tensor

from spiketorch_kernels.network import lists
from spiketorch_kernels.network.convolution import Direction
from spiketorch_kernels.network.description import Network, Projection


def is_numbered(projection: Projection) -> bool:
    """Whether a rule must tell apart the synapses that share a weight."""
    has_rule = projection.on_pre or projection.on_post or projection.drift
    return projection.filters is not None and bool(has_rule)


def has_columns(projection: Projection) -> bool:
    """Whether the weights of a target, or of a filter, are a column of one matrix."""
    return projection.lies_as_matrix or projection.filters is not None


def row_length(projection: Projection, direction: Direction) -> int:
    """The mean number of synapses that one spike touches, and at least 1."""
    pre, post = projection.pre.size, projection.post.size
    if projection.layout == "one_to_one":
        return 1
    if projection.window:
        return projection.window.row_length(direction)
    if projection.synapses is None:
        return post if direction == "out" else pre
    rows = post if direction == "in" else pre if projection.schedules_ahead else projection.axons
    return max(1, -(-len(projection.synapses.target) // rows))


def arguments(network: Network, device: torch.device) -> dict[str, Tensor | int]:
    values: dict[str, Tensor | int] = {f"size_{p.name}": p.size for p in network.populations}
    values |= {f"channels_{p.name}": p.channels for p in network.populations}
    for c in network.projections:
        is_normalized = c.norm_term is not None and not has_columns(c)
        by_target = is_normalized or bool(c.synapse_updates("post"))
        own = lists.arguments(c, device, by_target=by_target, numbered=is_numbered(c))
        own |= {"out_length": row_length(c, "out"), "in_length": row_length(c, "in")}
        if c.schedules_ahead and c.synapses is not None:
            delays = torch.tensor(c.delays, dtype=torch.int32, device=device)
            own["out_lag"] = (delays - delays[0])[c.synapses.delay_index]
        values |= {f"{key}_{c.name}": value for key, value in own.items()}
    return values
