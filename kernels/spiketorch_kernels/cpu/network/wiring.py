"""Sizes, delays and lists of synapses: the arguments that all runs of a network share."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from spiketorch_kernels.cpu import LANES
from spiketorch_kernels.cpu.kernel import Argument, padded
from spiketorch_kernels.network import lists
from spiketorch_kernels.network.convolution import Maps
from spiketorch_kernels.network.description import Network, Population, Projection

CACHE_LINE = 16
"""In 4-byte elements."""

WORK_AT_ONCE = 512


def ring_length(population: Population) -> int:
    """Steps of spikes kept: a power of two, so that finding one needs no division."""
    return 1 << (max(population.history, 1) - 1).bit_length()


def row_length(population: Population) -> int:
    """Room for a count and for every neuron, and a gap between different threads' samples."""
    return population.size + CACHE_LINE


def is_numbered(projection: Projection) -> bool:
    """Whether per-synapse traces and draws are indexed apart from the weights."""
    are_apart = projection.releases_by_synapse or bool(projection.traces_of("synapse"))
    return projection.filters is not None and are_apart


def is_staged(projection: Projection) -> bool:
    """Whether a convolution delivers into an inbox that lies channels last, and then transposes it.

    A spike then meets whole vectors of filters.
    """
    window = projection.window
    if window is None or projection.on_pre or projection.drift is not None:
        return False
    return not window.target.channels_last and window.target.shape[0] // window.groups >= 8


def work_length(projection: Projection) -> int:
    """Room for the axons and the synapses that `layouts.gathered_arrivals` lists at once."""
    assert projection.synapses is not None
    longest_row = int(projection.synapses.start.diff().max()) if projection.pre.size else 0
    return 3 * WORK_AT_ONCE + longest_row + 2 * CACHE_LINE


def arguments(network: Network) -> dict[str, Argument]:
    values: dict[str, Argument] = {f"steps_{k}": n for k, n in network.inbox_steps().items()}
    for p in network.populations:
        own = {"size": p.size, "first": 0, "last": p.size, "padded": padded(p.size)}
        own |= {"ring": ring_length(p), "row": row_length(p)}
        values |= {f"{key}_{p.name}": value for key, value in own.items()}
    for index, c in enumerate(network.projections):
        values |= {f"{k}_{c.name}": value for k, value in _of_projection(c, index).items()}
    return values


def _of_projection(projection: Projection, index: int) -> dict[str, Tensor | int]:
    by_target, numbered = bool(projection.synapse_updates("post")), is_numbered(projection)
    own = lists.arguments(projection, torch.device("cpu"), by_target=by_target, numbered=numbered)
    own |= {"index": index, "spread": projection.delay_spread}
    if projection.window and is_staged(projection):
        target = projection.window.target
        staged = replace(projection.window, target=Maps(0, target.shape, channels_last=True))
        own |= {k: x for k, x in staged.arguments(torch.device("cpu")).items() if k[:4] == "out_"}
    if projection.schedules_ahead:
        synapses, stride = projection.synapses, padded(projection.post.size)
        assert synapses is not None
        assert synapses.delay_index is not None
        lag = torch.tensor(projection.delays, device="cpu") - projection.delays[0]
        offsets = lists.narrowed(lag * stride, (projection.delay_spread + 1) * stride)
        own["out_offset"] = offsets.index_select(0, synapses.delay_index) + synapses.target
        return own
    if projection.is_sorted_by_delay:
        own["work_length"] = work_length(projection)
    # Delivery waits for memory more than for anything else.
    for name, limit in {"out_end": projection.post.size, "in_end": projection.axons}.items():
        if isinstance(ends := own.get(name), Tensor) and limit <= 1 << 16 and not projection.grows:
            own[name] = ends.to(torch.uint16)
    return own


def divide(network: Network, whole: Mapping[str, Any], parts: int) -> list[dict[str, Argument]]:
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
            start, stop, target = (whole[f"out_{key}_{c}"] for key in ("start", "stop", "end"))
            cuts = [_first_at_least(start, stop, target, bound) for bound in bounds[1:-1]]
            for share, first, last in zip(shares, [start, *cuts], [*cuts, stop], strict=True):
                share[f"out_start_{c}"], share[f"out_stop_{c}"] = first, last
    return shares


def _first_at_least(low: Tensor, high: Tensor, target: Tensor, bound: int) -> Tensor:
    """A binary search in every row at once."""
    while (is_open := low < high).any():
        middle = (low + high) // 2
        # Through NumPy, since PyTorch 2.6 cannot index 16-bit unsigned integers.
        found = target.numpy()[middle.clamp(max=len(target) - 1).numpy()]
        is_below = torch.from_numpy(found.astype("int64")) < bound
        low = torch.where(is_open & is_below, middle + 1, low)
        high = torch.where(is_open & ~is_below, middle, high)
    return low
