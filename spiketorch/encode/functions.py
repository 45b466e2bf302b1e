"""Encoders as functions. Each keeps its input's float type and device.

`duration` and `dt` are in ms, and T = duration/dt to the nearest step, as everywhere else.
"""

from __future__ import annotations

import torch
from torch import Generator, Tensor

from spiketorch.encode.checks import (
    check_cutoff,
    checked,
    count_steps,
    curve_width,
    nearest_step,
    positive,
    require_room,
    unit_interval,
)


def poisson(
    rates_hz: Tensor, duration: float, dt: float = 1.0, *, generator: Generator | None = None
) -> Tensor:
    """Draw random spikes at the given rates: [...] to [T, ...].

    Each step has a spike with probability rate·dt, independently. `duration` and `dt` are in ms,
    and T is duration/dt to the nearest step. A rate above one spike a step is refused.
    """
    steps = count_steps(duration, dt)
    remedy = "a step holds one spike at most, so rescale the rates or shorten dt"
    rates = checked("rates_hz", rates_hz, 0, 1000 / dt, remedy)
    return _draw(_widened(rates) / (1000 / dt), steps, generator, rates.dtype)


def bernoulli(
    probability: Tensor, duration: float, dt: float = 1.0, *, generator: Generator | None = None
) -> Tensor:
    """Independent spikes with `probability` in each step: [...] to [T, ...].

    Unlike `poisson`'s, the rate in Hz changes with `dt`.
    """
    steps = count_steps(duration, dt)
    probability = unit_interval("probability", probability)
    return _draw(_widened(probability), steps, generator, probability.dtype)


def latency(x: Tensor, duration: float, dt: float = 1.0, *, cutoff: float = 0.0) -> Tensor:
    """One spike for each x in [0, 1], in the step nearest to (1 − x)·(T − 1): [...] to [T, ...].

    Values at or below `cutoff` stay silent.
    """
    steps = count_steps(duration, dt)
    x = unit_interval("x", x)
    fires = (x > check_cutoff("cutoff", cutoff)).to(x.dtype)
    return spikes_at((1 - _widened(x)) * (steps - 1), fires, steps)


def direct(x: Tensor, duration: float, dt: float = 1.0) -> Tensor:
    """Repeat `x` in every step: [...] to [T, ...]. The result is a view, and passes gradients."""
    steps = count_steps(duration, dt)
    x = checked("x", x)
    return x.expand(steps, *x.shape)


def delta(signal: Tensor, threshold: float) -> Tensor:
    """Signed spikes that follow a signal's changes: [T, ...] to [T, ...] of −1, 0 and 1.

    A level starts at signal[0]. In a step where the signal is `threshold` or more above it, the
    output is 1 and the level rises by `threshold`; likewise downwards. So signal[0] +
    threshold·cumsum(output) stays within `threshold` of a signal that moves less than that a step.
    """
    return follow(signal, threshold, {})[0]


def tuning_curves(
    x: Tensor, neurons: int, low: float = 0.0, high: float = 1.0, *, width: float | None = None
) -> Tensor:
    """Gaussian responses exp(−(x − cᵢ)² / 2σ²) in [0, 1]: [...] to [..., neurons].

    The centres cᵢ run evenly from `low` to `high`, and x must lie in that range. σ is `width`, by
    default their spacing. Another encoder then makes spikes of them (Bohte et al. 2002).
    """
    width = curve_width(neurons, low, high, width)
    x = checked("x", x, low, high, "clamp it, or widen low and high")
    wide = _widened(x)
    require_room(neurons, x, "neurons", bytes_each=3 * wide.element_size())
    centres = torch.linspace(low, high, neurons, dtype=wide.dtype, device=x.device)
    return torch.exp(-0.5 * ((wide[..., None] - centres) / width) ** 2).to(x.dtype)


def follow(
    signal: Tensor, threshold: float, state: dict[str, Tensor]
) -> tuple[Tensor, dict[str, Tensor]]:
    """Run `delta` from `state`, which is empty at the start. Return spikes and the next state."""
    threshold = positive("threshold", threshold)
    signal = checked("signal", signal).detach()
    if signal.ndim == 0:
        raise ValueError("signal must be [T, ...], with time first, not a single number")
    if len(signal) == 0:
        return torch.zeros_like(signal), state
    wide = _widened(signal)
    origin = state.get("origin", wide[0]).to(wide)
    origin = torch.where(origin.isnan(), wide[0], origin)  # NaN marks a sample that was reset.
    # Counted in thresholds, so that rounding errors do not add up.
    level = state.get("level", torch.zeros_like(origin)).to(wide)
    spikes = []
    for target in (wide - origin) / threshold:
        spikes.append((target - level).clamp(-1, 1).long())
        level = level + spikes[-1]
    return torch.stack(spikes).to(signal.dtype), {"origin": origin, "level": level}


def spikes_at(due: Tensor, fires: Tensor, steps: int) -> Tensor:
    """A raster of `steps` that holds `fires` in the steps nearest to `due`."""
    require_room(steps, fires)
    step = nearest_step(due.clamp(min=0), steps).long().clamp(max=steps - 1)
    return fires.new_zeros(steps, *fires.shape).scatter_(0, step[None], fires[None])


def _widened(x: Tensor) -> Tensor:
    """At least float32: half types are too coarse for small probabilities and late steps."""
    return x.to(torch.promote_types(x.dtype, torch.float32))


def _draw(
    probability: Tensor, steps: int, generator: Generator | None, dtype: torch.dtype
) -> Tensor:
    copy = 0 if dtype == probability.dtype else dtype.itemsize
    require_room(steps, probability, bytes_each=probability.element_size() + copy)
    uniform = probability.new_empty(steps, *probability.shape).uniform_(generator=generator)
    return uniform.lt_(probability.detach()).to(dtype)
