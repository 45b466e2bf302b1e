"""Sizes, delays and lists of synapses: the arguments that all runs of a network share.

A list is called "out" if it is by axon and "in" if it is by target. `end` is a synapse's other end.
"""

from __future__ import annotations

import torch
from torch import Tensor

from spiketorch_kernels.gpu.network.traces import synapse_updates
from spiketorch_kernels.lists import axons_of, narrowed, sort_into_rows
from spiketorch_kernels.network import Network, Projection, Synapses


def lists_places(projection: Projection, direction: str) -> bool:
    """Whether synapse n of a list may have its weight elsewhere than at n."""
    assert projection.synapses is not None
    is_moved = projection.synapses.place is not None or projection.is_sorted_by_delay
    return (is_moved or direction == "in") and not projection.shares_weight


def lists_synapses(projection: Projection) -> bool:
    """Whether a rule must tell apart the synapses that share a weight."""
    has_rule = projection.on_pre or projection.on_post or projection.drift
    return projection.filters is not None and bool(has_rule)


def row_length(projection: Projection, direction: str) -> int:
    """The mean number of synapses that one spike touches, and at least 1."""
    pre, post = projection.pre.size, projection.post.size
    if projection.layout == "one_to_one":
        return 1
    if projection.synapses is None:
        return post if direction == "out" else pre
    rows = post if direction == "in" else pre if projection.schedules_ahead else projection.axons
    return max(1, -(-len(projection.synapses.target) // rows))


def arguments(network: Network, device: torch.device) -> dict[str, Tensor | int]:
    values: dict[str, Tensor | int] = {f"size_{p.name}": p.size for p in network.populations}
    for projection in network.projections:
        own: dict[str, Tensor | int] = {
            "delays": torch.tensor(projection.delays, dtype=torch.int64, device=device),
            "lanes": len(projection.delays),
            "axons": projection.axons,
            "weights": projection.weights,
            "slots": projection.synapse_slots,
            "filters": projection.filters or 0,
            "out_length": row_length(projection, "out"),
            "in_length": row_length(projection, "in"),
        }
        if projection.synapses is not None:
            own.update(_lists(projection, projection.synapses))
        values.update({f"{name}_{projection.name}": value for name, value in own.items()})
    return values


def _lists(projection: Projection, synapses: Synapses) -> dict[str, Tensor]:
    device = synapses.target.device
    lists = {"out_start": synapses.start, "out_end": synapses.target}
    place = synapses.place
    if place is not None:
        lists["out_place"] = place = narrowed(place, projection.weights)
    if projection.schedules_ahead:
        assert synapses.lane is not None
        delays = torch.tensor(projection.delays, dtype=torch.int32, device=device)
        return {**lists, "out_lag": (delays - delays[0])[synapses.lane]}

    directions = ["out"] if synapses.lane is not None or lists_synapses(projection) else []
    is_normalized = projection.norm_term is not None and projection.filters is None
    if is_normalized or synapse_updates(projection, "post"):
        directions.append("in")
    if not directions:
        return lists
    axon = axons_of(projection, synapses)
    for direction in directions:
        near, far = (axon, synapses.target) if direction == "out" else (synapses.target, axon)
        rows = projection.axons if direction == "out" else projection.post.size
        lists[f"{direction}_start"], order = sort_into_rows(near, rows)
        lists[f"{direction}_end"] = far[order]
        lists[f"{direction}_place"] = order if place is None else place[order]
        if lists_synapses(projection):
            lists[f"{direction}_synapse"] = order
    return lists
