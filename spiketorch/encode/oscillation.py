"""The phase code: latency against an oscillation."""

from __future__ import annotations

import math
from typing import ClassVar

import torch
from torch import Tensor

from spiketorch._core.memory_guard import require_memory
from spiketorch._core.slots import Stateful, refuse_recomputation
from spiketorch.encode.checks import (
    check_cutoff,
    count_steps,
    nearest_step,
    positive,
    require_room,
    unit_interval,
)
from spiketorch.encode.frames import check_rate, period_edges
from spiketorch.encode.functions import _widened
from spiketorch.encode.transforms import _Lasting


def phase(
    x: Tensor, duration: float, dt: float = 1.0, *, frequency: float = 40.0, cutoff: float = 0.0
) -> Tensor:
    """One spike in every cycle for each x in [0, 1], earlier for larger x: [...] to [T, ...].

    Cycle k of the oscillation starts in the step nearest to k/frequency, in Hz. In a cycle of n
    steps the spike is in the one nearest to (1 − x)·(n − 1). Values at or below `cutoff` stay
    silent.
    """
    return _phase(
        x, range(count_steps(duration, dt)), dt, frequency, check_cutoff("cutoff", cutoff)
    )


class Phase(_Lasting, Stateful):
    """`phase` as a module: [...] to [T, ...]. Its oscillation continues inside `st.carry`."""

    _option_checks: ClassVar = {"frequency": positive, "cutoff": check_cutoff}

    def __init__(
        self, duration: float, dt: float = 1.0, *, frequency: float = 40.0, cutoff: float = 0.0
    ) -> None:
        super().__init__(duration, dt)
        self.frequency, self.cutoff = check_rate("frequency", frequency, dt), cutoff

    def _encode(self, x: Tensor) -> Tensor:
        first = 0 if self._slot is None else int(self._slot.tensors().get("steps", 0))
        steps = range(first, first + count_steps(self.duration, self.dt))
        spikes = _phase(x, steps, self.dt, self.frequency, self.cutoff)
        if self._slot is not None:
            refuse_recomputation()
            self._slot.content = {"steps": torch.tensor(steps.stop)}
        return spikes


def _phase(x: Tensor, steps: range, dt: float, frequency: float, cutoff: float) -> Tensor:
    x, cycles_a_step = unit_interval("x", x), check_rate("frequency", frequency, dt) * dt / 1000
    require_room(len(steps), x, bytes_each=7 * _widened(x).element_size())
    require_memory(48 * len(steps), "the oscillation's clock", "shorten the duration")
    first = math.floor(steps.start * cycles_a_step)
    edges = period_edges(first, math.ceil(len(steps) * cycles_a_step) + 2, frequency, dt)
    step = torch.arange(steps.start, steps.stop)
    cycle = torch.searchsorted(edges, step, right=True) - 1
    position, length = (
        each.to(x.device).view(-1, *[1] * x.ndim)
        for each in (step - edges[cycle], edges.diff()[cycle])
    )
    due = nearest_step((1 - _widened(x)) * (length - 1), length)
    return ((due == position) & (x > cutoff)).to(x.dtype)
