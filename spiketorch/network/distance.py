"""Delays that grow with distance, as in the SpikeNNS model."""

from __future__ import annotations

import math
from numbers import Real

import torch
from torch import Tensor

from spiketorch._core.constants import as_float_tensor
from spiketorch._core.memory_guard import require_synapse_memory
from spiketorch._core.time import check_duration
from spiketorch.network.connectors.listed import index_tensor, require_in_range


def distance_delays(
    pre: Tensor,
    post: Tensor,
    *,
    ms_per_unit: float | None = None,
    noise: float = 0.1,
    shortest: float = 1.0,
    longest: float = 10.0,
    edges: tuple[Tensor, Tensor] | None = None,
    generator: torch.Generator | None = None,
) -> Tensor:
    """Delays in ms, [post, pre]: clip(κ·r·(1 + ξ), `shortest`, `longest`) at Euclidean distance r.

    ξ is normal with mean 0, and is drawn once for each synapse. A network rounds to its own steps.

    Args:
        pre: the sources' positions, [neurons, dimensions], or [neurons] on a line.
        post: the targets' positions.
        ms_per_unit: κ. If None, the largest distance takes `longest`.
        noise: the standard deviation of ξ.
        edges: a sparse projection's `edges()`, for a result of shape [synapses].
    """
    pre, post = _positions("pre", pre), _positions("post", post)
    if pre.shape[1] != post.shape[1]:
        raise ValueError(
            f"pre has positions in {pre.shape[1]} dimensions and post in {post.shape[1]}; "
            "give both as [neurons, dimensions] in one space"
        )
    if check_duration("shortest", shortest, may_be_zero=True) > check_duration("longest", longest):
        raise ValueError(f"shortest ({shortest}) is above longest ({longest}); swap or change them")
    if not (isinstance(noise, Real) and 0 <= noise < math.inf):
        raise ValueError(f"noise must be a finite number, zero or positive, but is {noise!r}")
    dtype = torch.promote_types(torch.promote_types(pre.dtype, post.dtype), torch.float32)
    distance = _distances(pre.to(dtype), post.to(pre.device, dtype), edges)
    if ms_per_unit is None:
        largest = float(distance.max()) if distance.numel() else 0.0
        ms_per_unit = longest / largest if largest else 0.0
    delay = distance * check_duration("ms_per_unit", ms_per_unit, may_be_zero=True)
    if noise:
        device = delay.device if generator is None else generator.device
        draws = torch.randn(delay.shape, dtype=dtype, device=device, generator=generator)
        delay *= 1 + noise * draws.to(delay.device)
    return delay.clamp_(shortest, longest)


def _positions(name: str, values: object) -> Tensor:
    positions = as_float_tensor(name, values).detach()
    if positions.ndim not in (1, 2):
        raise ValueError(
            f"{name} must be positions [neurons, dimensions], but has shape {list(positions.shape)}"
        )
    if not positions.isfinite().all():
        raise ValueError(f"{name} holds NaN or infinity; give every neuron a finite position")
    return positions[:, None] if positions.ndim == 1 else positions


def _distances(pre: Tensor, post: Tensor, edges: tuple[Tensor, Tensor] | None) -> Tensor:
    if edges is None:
        require_synapse_memory(len(pre) * len(post), bytes_each=4 * pre.element_size())
        # The matrix product would lose short distances far from the origin.
        return torch.cdist(post, pre, compute_mode="donot_use_mm_for_euclid_dist")
    if len(edges) != 2 or len(edges[0]) != len(edges[1]):
        raise ValueError("edges must be equally many sources and targets, as from link.edges()")
    ends = []
    for what, positions, indices in zip(("sources", "targets"), (pre, post), edges, strict=True):
        neurons = index_tensor(f"the {what} in edges", indices)
        require_in_range(f"the {what} in edges", neurons, len(positions))
        ends.append(positions[neurons])
    return (ends[0] - ends[1]).norm(dim=1)
