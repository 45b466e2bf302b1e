"""Modules that reduce a sequence, [T, ...], to one value for each neuron, [...]."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar, Literal

import torch
from torch import Tensor

from spiketorch._core.constants import holds_values
from spiketorch._core.options import HasOptions, one_of
from spiketorch._core.sequences import as_sequence
from spiketorch._core.time import check_duration

Lengths = Tensor | Sequence[int] | None


class Readout(HasOptions):
    """Base class of the modules that remove the time axis.

    For a padded batch, [T, B, ...], each also takes `lengths`, [B]: the steps that count in each
    sample. It then gives what it would for each sample alone.
    """

    def _widened(self, x: Tensor) -> Tensor:
        """At least float32, since bfloat16 cannot count past 256."""
        x = as_sequence(self, x, "[T, ...]", 1)
        return x.to(torch.promote_types(x.dtype, torch.float32))

    def _lengths(self, lengths: Tensor | Sequence[int], x: Tensor, least: int = 0) -> Tensor:
        """In a shape that broadcasts over one step of `x`."""
        given, name = torch.as_tensor(lengths), type(self).__name__
        if x.ndim < 2 or given.shape != x.shape[1:2]:
            raise ValueError(
                f"{name} takes one length for each sample of [T, B, ...], but the input is "
                f"{list(x.shape)} and the lengths are {list(given.shape)}"
            )
        if given.numel() and (given.is_floating_point() or given.dtype == torch.bool):
            raise TypeError(f"lengths are whole numbers of steps, not {given.dtype}; use .long()")
        given = given.long()
        if holds_values(given) and ((given < least) | (given > x.shape[0])).any():
            raise ValueError(
                f"{name}'s lengths must be from {least} to the input's {x.shape[0]} steps, but "
                f"run from {int(given.min())} to {int(given.max())}"
            )
        return given.to(x.device).view(-1, *[1] * (x.ndim - 2))


def _padded_with(x: Tensor, lengths: Tensor, value: float) -> Tensor:
    step = torch.arange(x.shape[0], device=x.device).view(-1, *[1] * (x.ndim - 1))
    return torch.where(step < lengths, x, value)


class SpikeCount(Readout):
    """Each neuron's number of spikes, Σₙ s[n]."""

    def forward(self, spikes: Tensor, lengths: Lengths = None) -> Tensor:
        spikes = self._widened(spikes)
        if lengths is not None:
            spikes = _padded_with(spikes, self._lengths(lengths, spikes), 0.0)
        return spikes.sum(0)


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

    def forward(self, spikes: Tensor, lengths: Lengths = None) -> Tensor:
        spikes = self._widened(spikes)
        if lengths is not None:  # A spike in every step of the padding ends the wait there.
            spikes = _padded_with(spikes, self._lengths(lengths, spikes), 1.0)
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

    def forward(self, v: Tensor, lengths: Lengths = None) -> Tensor:
        v = as_sequence(self, v, "[T, ...]", 1)
        if v.shape[0] == 0:
            raise ValueError(
                f"the input has no time steps, so it has no {self.reduction} voltage; "
                "give at least one step"
            )
        if lengths is None:
            if self.reduction == "last":
                return v[-1]
            return v.mean(0) if self.reduction == "mean" else v.amax(0)
        steps = self._lengths(lengths, v, least=1)
        if self.reduction == "last":
            return v.gather(0, (steps - 1).expand(1, *v.shape[1:]))[0]
        if self.reduction == "max":
            return _padded_with(v, steps, -torch.inf).amax(0)
        return (_padded_with(self._widened(v), steps, 0.0).sum(0) / steps).to(v.dtype)

    def extra_repr(self) -> str:
        return repr(self.reduction)
