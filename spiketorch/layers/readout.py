"""Modules that reduce a sequence, [T, ...], to one value for each neuron, [...]."""

from __future__ import annotations

from typing import ClassVar, Literal

import torch
from torch import Tensor

from spiketorch._options import HasOptions, one_of
from spiketorch._time import check_duration
from spiketorch.layers._input import as_sequence


class Readout(HasOptions):
    """Base class of the modules that remove the time axis."""

    def _widened(self, x: Tensor) -> Tensor:
        """At least float32, since bfloat16 cannot count past 256."""
        x = as_sequence(self, x, "[T, ...]", 1)
        return x.to(torch.promote_types(x.dtype, torch.float32))


class SpikeCount(Readout):
    """Each neuron's number of spikes, Σₙ s[n]."""

    def forward(self, spikes: Tensor) -> Tensor:
        return self._widened(spikes).sum(0)


class FirstSpike(Readout):
    """Each neuron's first spike time in ms: n·dt for step n, and T·dt if it never fires.

    Earlier is stronger, so negate it for logits. The gradient is that of dt·Σₙ Πₘ≤ₙ (1 − s[m]):
    how far the time would move if one spike were added or removed. Silent neurons get one too.

    Args:
        dt: the time step in ms.
    """

    _option_checks: ClassVar = {"dt": check_duration}

    def __init__(self, *, dt: float = 1.0) -> None:
        super().__init__()
        self.dt = dt

    def forward(self, spikes: Tensor) -> Tensor:
        spikes = self._widened(spikes)
        so_far = (spikes > 0).long().cumsum(0)
        first, second = (so_far < 1).sum(0), (so_far < 2).sum(0)
        step = torch.arange(spikes.shape[0], device=spikes.device).view(-1, *[1] * first.ndim)
        # Written out, because differentiating cumprod through zeros is quadratic when compiled.
        advance = torch.where(step == first, second - first, (first - step).clamp(min=0))
        return self.dt * (first - (advance * (spikes - spikes.detach())).sum(0))

    def extra_repr(self) -> str:
        return f"dt={self.dt:g}"


class Voltage(Readout):
    """The "mean", "max" or "last" over time of each neuron's voltage, as from `st.LI`."""

    _option_checks: ClassVar = {"reduction": one_of("mean", "max", "last")}

    def __init__(self, reduction: Literal["mean", "max", "last"] = "mean") -> None:
        super().__init__()
        self.reduction = reduction

    def forward(self, v: Tensor) -> Tensor:
        v = as_sequence(self, v, "[T, ...]", 1)
        if v.shape[0] == 0:
            raise ValueError(
                f"the input has no time steps, so it has no {self.reduction} voltage; "
                "give at least one step"
            )
        if self.reduction == "last":
            return v[-1]
        return v.mean(0) if self.reduction == "mean" else v.amax(0)

    def extra_repr(self) -> str:
        return repr(self.reduction)
