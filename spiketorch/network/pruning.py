"""Removing weak synapses."""

from __future__ import annotations

from collections.abc import Sequence

from torch import nn
from torch.optim import Optimizer

from spiketorch._core.constants import HasConstants
from spiketorch.network.growth import synapses
from spiketorch.network.network import Network


class Pruning(HasConstants):
    """Called with a network between runs, it removes each synapse with |w| ≤ `threshold`.

    It leaves a projection alone if the projection, the network or this module is in `eval()`.

    Args:
        projections: their names. By default, all in which each synapse learns its own weight,
            by a rule or as an `nn.Parameter`.
    """

    threshold: float

    def __init__(self, threshold: float = 0.1, projections: Sequence[str] | None = None) -> None:
        super().__init__()
        self.constant("threshold", threshold, at_least=0, single=True)
        self.projections = [projections] if isinstance(projections, str) else projections

    def forward(self, network: Network, *, optimizer: Optimizer | None = None) -> int:
        """Prune, and return the number of synapses removed."""
        if self.projections is None:
            links = [
                link
                for link in network.projections.values()
                if (link.rule is not None or isinstance(link.weight, nn.Parameter))
                and not (link._ties_weights or synapses.shares_parameter(link))
            ]
        else:
            links = [network._part("projection", name) for name in self.projections]
        for link in links:
            synapses.require_own_weights(link)
        before = sum(link.synapse_count for link in links)
        for link in links if self.training and network.training else ():
            is_weak = link.weight.abs() <= self.threshold
            if link.training and is_weak.any():
                network.remove_synapses(link, is_weak.expand(link._shape), optimizer=optimizer)
        return before - sum(link.synapse_count for link in links)
