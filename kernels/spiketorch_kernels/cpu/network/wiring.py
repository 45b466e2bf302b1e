"""Sizes, delays and lists of synapses: the arguments that all runs of a network share."""

from __future__ import annotations

import torch
from torch import Tensor

from spiketorch_kernels.cpu import LANES
from spiketorch_kernels.cpu.kernel import Argument, padded
from spiketorch_kernels.lists import axons_of, narrowed, sort_into_rows
from spiketorch_kernels.network import Network, Population, Projection, Synapses

CACHE_LINE = 16
"""In 4-byte elements."""


def ring_length(population: Population) -> int:
    """Steps of spikes kept: a power of two, so that finding one needs no division."""
    return 1 << (max(population.history, 1) - 1).bit_length()


def row_length(population: Population) -> int:
    """Room for a count and for every neuron, and a gap between different threads' samples."""
    return population.size + CACHE_LINE


def inbox_steps(projection: Projection) -> int:
    """Spikes are scheduled once the shortest delay is over, so only the spread needs room."""
    return projection.delay_spread + 1


def lists_places(projection: Projection) -> bool:
    """Whether synapse n of the kernel's list may have its weight elsewhere than at n."""
    assert projection.synapses is not None
    is_moved = projection.synapses.place is not None or projection.is_sorted_by_delay
    return is_moved and not projection.shares_weight


def lists_synapses(projection: Projection) -> bool:
    """Whether per-synapse traces are indexed apart from the weights."""
    sides = [trace.side for trace in projection.traces.values()]
    return projection.filters is not None and "synapse" in sides


def arguments(network: Network) -> dict[str, Argument]:
    values: dict[str, Argument] = {}
    for population in network.populations:
        p = population.name
        values[f"size_{p}"] = values[f"last_{p}"] = population.size
        values[f"first_{p}"] = 0
        values[f"padded_{p}"] = padded(population.size)
        values[f"ring_{p}"] = ring_length(population)
        values[f"row_{p}"] = row_length(population)
    for projection in network.projections:
        c = projection.name
        values[f"delays_{c}"] = torch.tensor(projection.delays, dtype=torch.int64, device="cpu")
        values[f"lanes_{c}"] = len(projection.delays)
        values[f"axons_{c}"] = projection.axons
        values[f"lags_{c}"] = inbox_steps(projection)
        values[f"weights_{c}"] = projection.weights
        values[f"filters_{c}"] = projection.filters or 0
        if projection.synapses is not None:
            lists = _lists(projection, projection.synapses)
            values.update({f"{name}_{c}": array for name, array in lists.items()})
    return values


def _lists(projection: Projection, synapses: Synapses) -> dict[str, Tensor]:
    """The synapses by axon and, if the rule needs it, by target."""
    lists = {"out_start": synapses.start, "out_target": synapses.target}
    place = synapses.place
    if place is not None:
        lists["out_place"] = place = narrowed(place, projection.weights)
    if projection.schedules_ahead:
        assert synapses.lane is not None
        stride = padded(projection.post.size)
        lag = torch.tensor(projection.delays, device="cpu") - projection.delays[0]
        offsets = narrowed(lag * stride, inbox_steps(projection) * stride)
        lists["out_offset"] = offsets[synapses.lane] + synapses.target
    elif synapses.lane is not None or projection.on_post or lists_synapses(projection):
        axon = axons_of(projection, synapses)
        groupings = {"out": (axon, projection.axons, "target", synapses.target)}
        if synapses.lane is None and not lists_synapses(projection):
            groupings.clear()
        if projection.on_post:
            groupings["in"] = (synapses.target, projection.post.size, "axon", axon)
        for direction, (group, groups, other_name, other) in groupings.items():
            lists[f"{direction}_start"], order = sort_into_rows(group, groups)
            lists[f"{direction}_{other_name}"] = other.index_select(0, order)
            lists[f"{direction}_place"] = order if place is None else place.index_select(0, order)
            if lists_synapses(projection):
                lists[f"{direction}_synapse"] = order
    # Delivery waits for memory more than for anything else.
    for name, limit in {"out_target": projection.post.size, "in_axon": projection.axons}.items():
        if name in lists and limit <= 1 << 16 and not projection.grows:
            lists[name] = lists[name].to(torch.uint16)
    return {**lists, "out_stop": lists["out_start"][1:]}


def divide(network: Network, whole: dict[str, Argument], parts: int) -> list[dict[str, Argument]]:
    """For each of `parts` threads, the arguments that confine a kernel to its share of neurons."""
    shares: list[dict[str, Argument]] = [{} for _ in range(parts)]
    for population in network.populations:
        if population.kind != "neuron":
            continue
        p, vectors = population.name, population.size // LANES
        bounds = [vectors * part // parts * LANES for part in range(parts)] + [population.size]
        for part, share in enumerate(shares):
            share[f"first_{p}"], share[f"last_{p}"] = bounds[part : part + 2]
        for c in (c.name for c in network.projections if c.post is population and c.synapses):
            start, target = whole[f"out_start_{c}"], whole[f"out_target_{c}"]
            assert isinstance(start, Tensor)
            assert isinstance(target, Tensor)
            cuts = [_first_at_least(start, target, bound) for bound in bounds[1:-1]]
            for share, first, stop in zip(shares, [start, *cuts], [*cuts, start[1:]], strict=True):
                share[f"out_start_{c}"], share[f"out_stop_{c}"] = first, stop
    return shares


def _first_at_least(start: Tensor, target: Tensor, bound: int) -> Tensor:
    """A binary search in every row at once. One more entry lets kernels look a row ahead."""
    low, high = start.clone(), torch.cat([start[1:], start[-1:]])
    while (is_open := low < high).any():
        middle = (low + high) // 2
        is_below = target[middle.clamp(max=len(target) - 1)].int() < bound
        low = torch.where(is_open & is_below, middle + 1, low)
        high = torch.where(is_open & ~is_below, middle, high)
    return low
