"""What the networks that are shown one sample after another give back."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor


class Response(NamedTuple):
    """What a batch of samples evoked, from a network's `present`."""

    counts: Tensor
    """The output neurons' spikes [..., neurons] in each sample's last showing."""
    spikes: Tensor
    """The spikes [...] of all neurons but the inputs, over all its showings."""
    operations: Tensor
    """Arrivals of a spike at a synapse [...] over all its showings."""
    backend: str
    """The backend that ran."""

    @classmethod
    def join(cls, batches: Iterable["Response"]) -> "Response":
        """The responses to several batches, as that to one."""
        *columns, backends = zip(*batches, strict=True)
        counts, spikes, operations = map(torch.cat, columns)
        return cls(counts, spikes, operations, backends[0])

    def cpu(self) -> "Response":
        return Response(self.counts.cpu(), self.spikes.cpu(), self.operations.cpu(), self.backend)
