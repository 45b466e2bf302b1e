"""Stochastic neurons that share one inhibition (Nessler et al. 2013; Rieger 2023).

They have no memory, reset or bias: v is the potential u that the synapses give in this step,
current/(1 + conductance) plus the jumps. The competition spans the last dimension. It is
fused in a network; as layers they run on the reference backend.
"""

from __future__ import annotations

import math
from typing import Unpack

import torch
from torch import Tensor

from spiketorch._core.constants import Constant
from spiketorch._core.dynamics import State, Updates
from spiketorch._core.time import whole_steps
from spiketorch.neurons.base import SILENCED, Neuron, NeuronOptions

# Relative. Potentials this close count as equal, since two passes of a kernel may round apart.
_TIE = 1e-5


class _Competing(Neuron):
    def __init__(self, **options: Unpack[NeuronOptions]) -> None:
        super().__init__(**options)
        if "refractory" in options:
            raise TypeError(
                f"{type(self).__name__} takes no refractory period, because a refractory neuron "
                "would still win the competition and block the others; use WindowedWTA, whose "
                "window pauses the whole population after a spike"
            )
        self.transient("v")

    def integrate(self, state: State, current: Tensor, conductance: Tensor) -> Updates:
        return {"v": torch.zeros_like(state.v) + current / (1 + conductance)}


def _draw_margin(chance: Tensor, like: Tensor) -> Tensor:
    """At least 0 with probability `chance`; never for a chance of 0."""
    return chance - (1 - torch.rand_like(like))


def _relative_rates(u: Tensor) -> Tensor:
    """exp(u − max u), which no potential overflows."""
    highest = u.amax(-1, keepdim=True)
    # Infinite potentials share the spikes, where their difference would be NaN.
    below = torch.where((u == highest) & (u.abs() == math.inf), 0.0, u - highest)
    return torch.exp(torch.clamp(below, max=0))


class SoftmaxWTA(_Competing):
    """Neuron k fires at the rate R·softmax(u)_k, so each spike is a sample of the softmax.

    u is the neuron's input in this step, and the neurons along the last axis compete. This is the
    adaptive inhibition I = ln Σ exp(u) − ln R of Nessler et al. (2013). Neurons draw independently
    and fire at most once a step, so R is reached only while no neuron's part of it exceeds 1/dt.

    Args:
        rate: R, the whole population's rate, in Hz.
    """

    rate: Tensor

    def __init__(self, rate: Constant = 200.0, **options: Unpack[NeuronOptions]) -> None:
        super().__init__(**options)
        self.constant("rate", rate, at_least=0)

    def margin(self, state: State) -> Tensor:
        rates = _relative_rates(state.v)
        share = rates / rates.sum(-1, keepdim=True)
        return _draw_margin(self.rate * self.dt / 1000 * share, state.v)


class WindowedWTA(_Competing):
    """The population fires at Σ exp(u) Hz, and each spike silences all of it for a window.

    u is a neuron's input in this step, and the neurons along the last axis compete (Rieger 2023).
    The spike goes to the neuron with the largest u; ties, to 1 part in 10⁵, are drawn at random.

    Args:
        window: the shortest interval between two of the population's spikes, in ms.
    """

    window: Tensor
    _step_counts = (*Neuron._step_counts, "blocked_steps")

    def __init__(self, window: float = 5.0, **options: Unpack[NeuronOptions]) -> None:
        super().__init__(**options)
        self.constant("window", window, at_least=0, single=True)
        self.transient("blocked_steps")

    def integrate(self, state: State, current: Tensor, conductance: Tensor) -> Updates:
        blocked = torch.clamp(state.blocked_steps.amax(-1, keepdim=True) - 1, min=0)
        return {**super().integrate(state, current, conductance), "blocked_steps": blocked}

    def margin(self, state: State) -> Tensor:
        u, highest = state.v, state.v.amax(-1, keepdim=True)
        total_hz = torch.exp(highest.clamp(max=30)) * _relative_rates(u).sum(-1, keepdim=True)
        chance = (total_hz * self.dt / 1000).clamp(max=1)
        is_best = u >= highest - _TIE * highest.abs().clamp(max=1e30)
        lot = torch.where(is_best, torch.rand_like(u), -1.0)
        may_fire = (lot >= lot.amax(-1, keepdim=True)) & (state.blocked_steps <= 0)
        # The sum leaves a NaN to be seen.
        return torch.where(may_fire, 0.0, SILENCED) + _draw_margin(chance, u)

    def on_spike(self, state: State) -> Updates:
        return {"blocked_steps": whole_steps(self.window, self.dt)}
