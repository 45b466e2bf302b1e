"""Codes that put one spike at a stated time, as in the SpikeNNS model.

Times are in ms, and a spike falls in the nearest step. Each keeps its input's type and device.
"""

from __future__ import annotations

import torch
from spiketorch_kernels import torch_internals
from torch import Tensor

from spiketorch._core.time import check_duration, whole_steps
from spiketorch.encode.checks import checked, count_steps, positive, require_room, unit_interval
from spiketorch.encode.functions import _widened, spikes_at

_ROUNDING = 1e-3  # steps; float32 may put the least value in reach this far before time 0


def linear_latency(
    x: Tensor,
    duration: float,
    dt: float = 1.0,
    *,
    reference: float = 10.0,
    span: float | None = None,
) -> Tensor:
    """One spike for each x in [0, 1], at `reference` − `span`·x (Hopfield 1995): [...] to [T, ...].

    Larger values fire first. `span` defaults to `reference`. Unlike in `latency`, 0 fires too.
    """
    steps = _steps_through("reference", reference, duration, dt)
    span = positive("reference", reference) if span is None else positive("span", span)
    if span > reference:
        raise ValueError(
            f"span ({span:g} ms) is longer than reference ({reference:g} ms), so large values "
            "would fire before time 0; shorten span or raise reference"
        )
    x = unit_interval("x", x).detach()
    return spikes_at((reference - span * _widened(x)) / dt, torch.ones_like(x), steps)


def psp_latency(
    x: Tensor,
    duration: float,
    dt: float = 1.0,
    *,
    reference: float = 10.0,
    delay: float = 2.0,
    tau: float = 5.0,
) -> Tensor:
    """One spike for each x in [0, 1], timed by a decaying potential: [...] to [T, ...].

    The spike's postsynaptic potential (PSP) has decayed to x at the time `reference`. So the spike
    falls at `reference` − `delay` + `tau`·ln x, and larger values fire last. A value below
    exp(−(`reference` − `delay`)/`tau`), 0.202 by default, would fire before time 0 and is silent.
    """
    last = check_duration("reference", reference) - check_duration("delay", delay, may_be_zero=True)
    if last < 0:
        raise ValueError(
            f"delay ({delay:g} ms) is longer than reference ({reference:g} ms), so no spike "
            "arrives in time; shorten delay or raise reference"
        )
    steps = _steps_through("reference − delay", last, duration, dt)
    x = unit_interval("x", x).detach()
    due = (last + positive("tau", tau) * _widened(x).log()) / dt
    return spikes_at(due, (due >= -_ROUNDING).to(x.dtype), steps)


def synchrony(pattern: Tensor, duration: float, dt: float = 1.0, *, at: float = 0.0) -> Tensor:
    """One spike at the time `at`, in ms, wherever `pattern` is 1: [...] to [T, ...]."""
    steps = _steps_through("at", at, duration, dt)
    remedy = "compare it with a threshold first, as in x > 0.5"
    pattern = checked("pattern", pattern, 0, 1, remedy).detach()
    if not pattern.is_meta:
        is_binary, message = (pattern == pattern.round()).all(), "pattern must hold only 0 and 1"
        if torch.compiler.is_compiling():
            torch_internals.assert_in_graph(is_binary, message)
        elif not is_binary:
            raise ValueError(f"{message}; {remedy}")
    require_room(steps, pattern)
    spikes = pattern.new_zeros(steps, *pattern.shape)
    spikes[whole_steps(at, dt)] = pattern
    return spikes


def _steps_through(name: str, last: float, duration: float, dt: float) -> int:
    """The steps of `duration`, which must include the code's `last` spike."""
    steps = count_steps(duration, dt)
    if whole_steps(check_duration(name, last, may_be_zero=True), dt) >= steps:
        raise ValueError(
            f"a spike can fall at {last:g} ms ({name}), which a duration of {duration:g} ms does "
            "not include; "
            f"make duration at least {last + dt:g}"
        )
    return steps
