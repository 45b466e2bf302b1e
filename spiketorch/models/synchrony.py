"""Learning of weights and delays from synchronous spikes (Sougné 1999)."""

from __future__ import annotations

from typing import ClassVar

import torch
from torch import Tensor

from spiketorch._core.constants import HasConstants
from spiketorch._core.dynamics import Reduction
from spiketorch._core.options import one_of
from spiketorch._core.time import to_steps
from spiketorch.network.listing import list_edges
from spiketorch.network.network import Network
from spiketorch.network.projection import Projection
from spiketorch.network.weight_store import (
    by_source,
    by_target,
    keep_weight,
    require_learnable_weight,
    stored_weight,
)

_PAIRS_AT_ONCE = 1 << 22


class SynchronyLearning(HasConstants):
    """Binds neurons that fire in the same step. Call it between runs, on one cycle's spikes.

    Each time that two neurons fire together, the weights between them grow by `lr_up`, and their
    delays become `delay`. Unless both fire at some time in the cycle, the weights fall by
    `lr_down`. Synapses of a neuron onto itself are left alone.

    It is no `Rule`, because a run sorts its synapses by delay before it starts.

    Args:
        delay: in ms; the period of the oscillation that a bound pair should sustain.
        w_min: the lower bound on a weight that changes.
        w_max: the upper bound.
        reduction: "mean" or "sum" of a batch's changes. Any one sample sets a delay.
    """

    delay: float
    lr_up: float
    lr_down: float
    w_min: float
    w_max: float
    _option_checks: ClassVar = {"reduction": one_of("mean", "sum")}

    def __init__(
        self,
        delay: float,
        *,
        lr_up: float = 0.1,
        lr_down: float = 0.01,
        w_min: float = 0.0,
        w_max: float = 1.0,
        reduction: Reduction = "mean",
    ) -> None:
        super().__init__()
        self.constant("delay", delay, above=0, single=True)
        self.constant("lr_up", lr_up, at_least=0, single=True)
        self.constant("lr_down", lr_down, at_least=0, single=True)
        self.constant("w_min", w_min, finite=False, single=True)
        self.constant("w_max", w_max, finite=False, single=True)
        self.reduction = reduction
        self._check_bounds()

    def _check_bounds(self) -> None:
        if self.w_min > self.w_max:
            raise ValueError(
                f"w_min ({self.w_min}) is above w_max ({self.w_max}); swap or change them"
            )

    @torch.no_grad()
    def forward(self, net: Network, projection: str, spikes: Tensor) -> None:
        """Update a projection of a population onto itself, from its `spikes` [steps, batch, size].

        Nothing changes while this module or the projection is in `eval()`.
        """
        self._check_bounds()
        link = _recurrent(net, projection, spikes)
        to_steps("SynchronyLearning's delay", self.delay, net.dt)
        if not (self.training and link.training):
            return
        source, target, place = list_edges(link, link.weight.device)
        source, target, place = (column[source != target] for column in (source, target, place))
        fired = spikes.to(link.weight.device) != 0
        together = _both(fired.flatten(0, 1), source, target)
        idle = fired.shape[1] - _both(fired.any(0), source, target)
        change = self.lr_up * together.to(link.weight) - self.lr_down * idle.to(link.weight)
        if self.reduction == "mean":
            change /= max(fired.shape[1], 1)

        require_learnable_weight(link)
        weight = _flat(stored_weight(link))
        moved = (weight[place] + change).clamp(self.w_min, self.w_max)
        weight[place] = torch.where(change != 0, moved, weight[place])
        keep_weight(link, _shaped(weight, link))
        old = torch.as_tensor(link.delay, dtype=weight.dtype, device=weight.device)
        delay = _flat(old.expand(link._shape))
        delay[place[together > 0]] = self.delay
        if (_shaped(delay, link) != old).any():  # an assignment makes the next run sort again
            link.delay = _shaped(delay, link)


def _recurrent(net: Network, name: str, spikes: Tensor) -> Projection:
    if name not in net.projections:
        known = ", ".join(net.projections) or "none"
        raise ValueError(f"there is no projection named {name!r}; there are: {known}")
    link: Projection = net.projections[name]
    if link.pre != link.post:
        raise ValueError(f"{name!r} joins two populations; give a projection of one onto itself")
    if link._ties_weights or link.weight.ndim == 0:
        raise ValueError(f"the synapses of {name!r} share weights; give each one its own")
    size = link._sizes[0]
    if not isinstance(spikes, Tensor) or spikes.ndim != 3 or spikes.shape[2] != size:
        given = list(spikes.shape) if isinstance(spikes, Tensor) else type(spikes).__name__
        raise ValueError(
            f"spikes must be [steps, batch, {size}], not {given}; record '{link.pre}.spikes'"
        )
    if not spikes.isfinite().all():
        raise ValueError(f"spikes holds NaN or infinity; record '{link.pre}.spikes'")
    return link


def _both(fired: Tensor, source: Tensor, target: Tensor) -> Tensor:
    """For each synapse, the number of rows of `fired` in which both of its ends are true."""
    counts = torch.zeros_like(source)
    for rows in fired[fired.sum(1) > 1].split(max(1, _PAIRS_AT_ONCE // max(len(source), 1))):
        counts += (rows[:, source] & rows[:, target]).sum(0)
    return counts


def _flat(values: Tensor) -> Tensor:
    return by_source(values).clone(memory_format=torch.contiguous_format).flatten()


def _shaped(flat: Tensor, link: Projection) -> Tensor:
    targets, *others = link._shape
    return by_target(flat.view(*others, targets))
