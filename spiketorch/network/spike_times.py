"""Given spikes as a list of times."""

from __future__ import annotations

import warnings
from typing import Any

import torch
from spiketorch_kernels.network.description import Events
from torch import Tensor

from spiketorch._core.constants import as_float_tensor
from spiketorch._core.time import whole_steps
from spiketorch.network.connectors.listed import index_tensor, require_in_range


class SpikeTimes:
    """Spikes for an `st.Input()` population, at a cost that follows their number.

    Each falls in the nearest step of the run, and at a tie in the later one. Two of one neuron
    in one step count twice. Those after the end of the run are not played, with a warning.

    Args:
        times: in ms from the start of the run, in any order.
        neurons: which neuron fires at each time.
        samples: in which sample of the batch; if None, all samples get every spike.
        batch: the number of samples; one more than the highest in `samples` if None.
        amplitudes: the factor by which each scales the weights that it delivers, such as a
            signed reward; all 1 if None.
    """

    _layout: tuple[int, ...] | None = None
    """How a sensor that made them numbered its neurons."""

    def __init__(
        self,
        times: Any,
        neurons: Any,
        samples: Any = None,
        *,
        batch: int | None = None,
        amplitudes: Any = None,
    ) -> None:
        self.times = as_float_tensor("spike times", times, torch.float64).detach().double().cpu()
        self.neurons = index_tensor("the neurons of SpikeTimes", neurons)
        self.amplitudes = torch.ones_like(self.times)
        if amplitudes is not None:
            given = as_float_tensor("the amplitudes of SpikeTimes", amplitudes, torch.float64)
            self.amplitudes = given.detach().double().cpu()
        self.samples = torch.zeros_like(self.neurons)
        if samples is not None:
            self.samples = index_tensor("the samples of SpikeTimes", samples)
        elif batch is not None:
            raise ValueError(
                "SpikeTimes was given batch but no samples; give the sample of each spike, or "
                "pass batch to run instead, which plays every spike in all samples"
            )
        highest = int(self.samples.max()) if len(self.samples) else 0
        self.batch = max(highest, 0) + 1 if batch is None and samples is not None else batch
        self._check()

    @property
    def _rows_a_step(self) -> int:
        return 1 if self.batch is None else self.batch

    def _check_batch(self, name: str, batch: int) -> None:
        if self.batch not in (None, batch):
            raise ValueError(
                f"the spike times of {name!r} are for {self.batch} samples, but the run has "
                f"{batch}; pass batch={batch} to SpikeTimes"
            )

    def _check(self) -> None:
        if not self.times.shape == self.neurons.shape == self.samples.shape:
            shapes = [list(each.shape) for each in (self.times, self.neurons, self.samples)]
            raise ValueError(f"times, neurons and samples must be equally long, but are {shapes}")
        if not ((self.times >= 0) & self.times.isfinite()).all():
            raise ValueError("spike times must be finite and not negative")
        if self.amplitudes.shape != self.times.shape or not self.amplitudes.isfinite().all():
            raise ValueError(
                f"SpikeTimes needs one amplitude for each of its {len(self.times)} times, "
                "and none may be NaN or infinite"
            )
        require_in_range("the samples of SpikeTimes", self.samples, self._rows_a_step)

    def _events(self, name: str, size: int, steps: int, dt: float, like: Tensor) -> Events:
        self._check()
        require_in_range(f"the neurons that fire in {name!r}", self.neurons, size)
        if steps * self._rows_a_step * size >= 2**63:
            raise ValueError(f"the run is too long for the spike times of {name!r}; split it")
        # A time on the end itself belongs to the next run, though it be a rounding error short.
        played = self.times / dt < steps * (1 - 1e-12)
        step = whole_steps(self.times, dt).clamp(max=steps - 1)
        if not played.all():
            warnings.warn(
                f"the spike times of {name!r} go on past the run's {steps * dt:g} ms, and the "
                "later ones are not played; run for longer, or leave them out",
                RuntimeWarning,
                stacklevel=2,
            )
        row = step[played].long() * self._rows_a_step + self.samples[played]
        spikes, merged = (row * size + self.neurons[played]).unique(return_inverse=True)
        values = self.times.new_zeros(len(spikes)).index_add(0, merged, self.amplitudes[played])
        values = values.to(like.dtype)
        if not values.isfinite().all():
            raise ValueError(f"an amplitude for {name!r} is too large for {like.dtype}")
        spikes, values = spikes[values != 0].to(like.device), values[values != 0].to(like.device)
        return Events(spikes // size, (spikes % size).int(), values, self._rows_a_step)
