"""Given spikes as a list of times."""

from __future__ import annotations

from typing import Any

import torch
from spiketorch_kernels.network import Events
from torch import Tensor

from spiketorch.network.connectors.listed import index_tensor, require_in_range


class SpikeTimes:
    """Spikes for an `st.Input()` population, at a cost that follows their number.

    Each falls in the nearest step. Two of one neuron in one step deliver twice the weight, and
    those after the end of the run are not played.

    Args:
        times: in ms from the start of the run, in any order.
        neurons: which neuron fires at each time.
        samples: in which sample of the batch; if None, all samples get every spike.
        batch: the number of samples; one more than the highest in `samples` if None.
    """

    def __init__(
        self, times: Any, neurons: Any, samples: Any = None, *, batch: int | None = None
    ) -> None:
        self.times = torch.as_tensor(times, dtype=torch.float64, device="cpu").detach()
        self.neurons = index_tensor("the neurons of SpikeTimes", neurons)
        self.samples = torch.zeros_like(self.neurons)
        if samples is not None:
            self.samples = index_tensor("the samples of SpikeTimes", samples)
        elif batch is not None:
            raise ValueError("SpikeTimes takes a batch only with samples; pass it to run instead")
        highest = int(self.samples.max()) if len(self.samples) else 0
        self.batch = max(highest, 0) + 1 if batch is None else batch
        self._check()

    def _check(self) -> None:
        if not self.times.shape == self.neurons.shape == self.samples.shape:
            shapes = [list(each.shape) for each in (self.times, self.neurons, self.samples)]
            raise ValueError(f"times, neurons and samples must be equally long, but are {shapes}")
        if not ((self.times >= 0) & self.times.isfinite()).all():
            raise ValueError("spike times must be finite and not negative")
        require_in_range("the samples of SpikeTimes", self.samples, self.batch)

    def _events(self, name: str, size: int, steps: int, dt: float, like: Tensor) -> Events:
        self._check()
        require_in_range(f"the neurons that fire in {name!r}", self.neurons, size)
        if steps * self.batch * size >= 2**63:
            raise ValueError(f"the run is too long for the spike times of {name!r}; split it")
        step = (self.times / dt).round()
        played = step < steps
        row = step[played].long() * self.batch + self.samples[played]
        spikes, counts = (row * size + self.neurons[played]).unique(return_counts=True)
        rows, neurons = (spikes // size).to(like.device), (spikes % size).to(like.device)
        return Events(rows, neurons.int(), counts.to(like), self.batch)
