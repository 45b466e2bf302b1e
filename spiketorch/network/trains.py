"""Statistics of spike trains. They work on events, so they cost what the spikes cost."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from spiketorch_kernels.network.ticks import TICKS, middle
from torch import Tensor

from spiketorch._core.memory_guard import require_memory
from spiketorch._core.time import check_duration, to_ticks, whole_steps


@dataclass(frozen=True)
class SpikeTrains:
    """A population's spikes, as `Recording.trains` returns them. Times are in ms.

    Attributes:
        events: rows of (step, sample, neuron), in order of step.
        shape: the (steps, batch, size) of the raster that they stand for.
        dt: the length of a step.
        start: the time of step 0.
    """

    events: Tensor
    shape: tuple[int, int, int]
    dt: float
    start: float = 0.0

    def __post_init__(self) -> None:
        if self.events.is_mps:  # Times and statistics are float64, which Apple's GPU lacks.
            object.__setattr__(self, "events", self.events.cpu())

    @classmethod
    def from_raster(cls, spikes: Tensor, dt: float = 1.0) -> SpikeTrains:
        """From `spikes` [steps, batch, ...], such as a layer's output.

        A whole number above 1 is that many spikes, and any other value but 0 is one.
        """
        if spikes.ndim < 3:
            raise ValueError(f"spikes must be [steps, batch, ...], not {list(spikes.shape)}")
        raster = (spikes.cpu() if spikes.is_mps else spikes).detach().flatten(2)
        if raster.isnan().any():
            raise ValueError("the spikes contain NaN")
        steps, batch, size = raster.shape
        events = raster.nonzero()
        values = raster[events.unbind(1)].double()
        if (several := (values > 1) & (values % 1 == 0)).any():
            counts = values.where(several, 1)
            total, remedy = float(counts.sum()), "if they are no counts, pass spikes != 0"
            require_memory(32 * total, f"{total:,.0f} spikes", remedy, raster.device)
            events = events.repeat_interleave(counts.long(), 0)
        return cls(events, (steps, batch, size), check_duration("dt", dt))

    @property
    def duration(self) -> float:
        return self.shape[0] * self.dt

    @property
    def times(self) -> Tensor:
        """The time of each event."""
        return self.start + self.events[:, 0].double() * self.dt

    def between(self, start: float, stop: float | None = None) -> SpikeTrains:
        """The part from `start` up to `stop`, or to the end."""
        end = self.start + self.duration
        ends = start, end if stop is None else stop
        first, last = (
            whole_steps(t - self.start, self.dt) if math.isfinite(t) else -1 for t in ends
        )
        if not 0 <= first < last <= self.shape[0]:
            raise ValueError(
                f"{ends[0]:g} to {ends[1]:g} ms is not a span within these trains, which last from "
                f"{self.start:g} to {end:g} ms"
            )
        step = self.events[:, 0]
        events = self.events[(step >= first) & (step < last)] - step.new_tensor([first, 0, 0])
        shape = (last - first, *self.shape[1:])
        return replace(self, events=events, shape=shape, start=self.start + first * self.dt)

    def rates(self) -> Tensor:
        """Each neuron's mean rate in Hz, [batch, size]."""
        if not self.shape[0]:
            raise ValueError("these trains have no time steps, so they have no rate")
        return self._sum(self._train()) * (1000 / self.duration)

    def cv(self, min_spikes: int = 3) -> Tensor:
        """The standard deviation of each neuron's intervals over their mean, [batch, size].

        It is NaN for a neuron with fewer than `min_spikes` spikes; see `Tensor.nanmedian`.
        """
        if min_spikes < 3:
            raise ValueError(
                f"min_spikes must be at least 3, not {min_spikes}, since a standard deviation "
                "needs two intervals"
            )
        train, order = self._train().sort(stable=True)
        follows = train[1:] == train[:-1]
        train, interval = train[1:][follows], self.events[order, 0].diff()[follows].double()
        count = self._sum(train)
        mean = self._sum(train, interval) / count
        variance = self._sum(train, (interval - mean.flatten()[train]).square()) / (count - 1)
        return torch.where(count >= min_spikes - 1, variance.sqrt() / mean, math.nan)

    def fano(self, window: float) -> Tensor:
        """The variance over the mean of each neuron's counts in windows, [batch, size].

        It is NaN for a silent neuron. A last window that is incomplete is left out.
        """
        index, windows, _ = self._windows(window, at_least=2)
        cell, count = (self._train() * windows + index)[index < windows].unique(return_counts=True)
        total = self._sum(cell // windows, count.double())
        squares = self._sum(cell // windows, count.double().square())
        return (squares - total.square() / windows) / (windows - 1) / (total / windows)

    def population_rate(self, window: float) -> Tensor:
        """The mean rate of the neurons in Hz, in each complete window, [windows, batch].

        Window k starts in the step nearest to k·`window`.
        """
        index, windows, lengths = self._windows(window, at_least=1)
        _, batch, size = self.shape
        cells = (index * batch + self.events[:, 1])[index < windows]
        counts = cells.bincount(minlength=windows * batch).view(windows, batch)
        return counts.double() * (1000 / (lengths[:, None] * size))

    def _train(self) -> Tensor:
        return self.events[:, 1] * self.shape[2] + self.events[:, 2]

    def _sum(self, train: Tensor, values: Tensor | None = None) -> Tensor:
        _, batch, size = self.shape
        return train.bincount(values, minlength=batch * size).view(batch, size).double()

    def _windows(self, window: float, at_least: int) -> tuple[Tensor, int, Tensor]:
        """Each event's window, the number of complete ones, and their lengths in ms."""
        period = to_ticks("window", window, self.dt)
        windows = middle(self.shape[0]) // period
        if windows < at_least:
            raise ValueError(
                f"{self.duration:g} ms hold fewer than {at_least} windows of {window:g} ms; "
                "shorten the window"
            )
        require_memory(32 * windows * self.shape[1], f"{windows:,} windows", "lengthen the window")
        starts = torch.arange(windows + 1, device=self.events.device) * period
        starts = -((middle(0) - starts) // TICKS)
        index = torch.searchsorted(starts, self.events[:, 0].contiguous(), right=True) - 1
        return index, windows, starts.diff().double() * self.dt
