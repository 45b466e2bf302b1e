"""Sorts a projection's synapses into the lists that kernels walk, on the synapses' own device."""

from __future__ import annotations

import torch
from torch import Tensor

from spiketorch_kernels.network import Projection, Synapses


def narrowed(indices: Tensor, limit: int) -> Tensor:
    """Half the bytes to read, where every index is below a `limit` that allows it."""
    return indices.int() if limit < 2**31 else indices.long()


def axons_of(projection: Projection, synapses: Synapses) -> Tensor:
    """Each synapse's axon."""
    sources = torch.arange(projection.pre.size, device=synapses.target.device)
    axon = narrowed(sources, projection.axons).repeat_interleave(
        synapses.start.diff(), output_size=len(synapses.target)
    )
    if synapses.lane is not None:
        axon += synapses.lane.to(axon) * projection.pre.size
    return axon


def sort_into_rows(row: Tensor, rows: int) -> tuple[Tensor, Tensor]:
    """Given each synapse's `row`: where each row starts, and the synapses in that order."""
    counts = torch.nn.functional.pad(row.bincount(minlength=rows), (1, 0))
    if row.is_cpu and rows <= 1 << 16:  # NumPy sorts 16-bit keys by radix, several times faster.
        order = torch.from_numpy(row.to(torch.uint16).numpy().argsort(kind="stable"))
    else:
        order = row.argsort(stable=True)
    return counts.cumsum(0), narrowed(order, len(row))
