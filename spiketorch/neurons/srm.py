"""The spike response model of SpikeNNS, after Gerstner (1999)."""

from __future__ import annotations

from typing import Unpack

import torch
from torch import Tensor

from spiketorch._core.constants import Constant
from spiketorch._core.dynamics import State, Updates
from spiketorch._core.time import whole_steps
from spiketorch.neurons.base import SILENCED, Neuron, NeuronOptions


class SRM0(Neuron):
    """The spike response model (Gerstner 1999), whose voltage is a sum of kernels: v = h + η(s).

    Each input w adds a postsynaptic potential w·exp(−t/τ) to h. The refractory kernel is
    η(s) = −Θ·exp(n − sᵐ), where s is the time in ms since the neuron's last spike, and is 0 before
    its first. The neuron fires at v ≥ Θ, but not while s < `dead_time`. Inputs add to h even then,
    and a spike leaves h alone, so one strong input can cause a burst.

    A synapse's current is added to v unfiltered, so a synapse such as `FinitePSP` gives the
    potential another shape. A conductance divides v by 1 + conductance. No gradient reaches a
    spike through η.

    Args:
        tau: τ, in ms.
        threshold: Θ. Rest is 0.
        dead_time: the absolute refractory period, in ms.
        stretch: m. The smaller it is, the longer the refractory kernel lasts.
        depth: n. The refractory kernel starts eⁿ thresholds below rest.
        clears: whether a spike sets h to 0.
    """

    tau: Tensor
    dead_time: Tensor
    stretch: Tensor
    depth: Tensor
    _step_counts = (*Neuron._step_counts, "age")

    def __init__(
        self,
        tau: Constant = 5.0,
        *,
        threshold: Constant = 1.0,
        dead_time: Constant = 1.0,
        stretch: Constant = 0.8,
        depth: Constant = 3.0,
        clears: bool = False,
        **options: Unpack[NeuronOptions],
    ) -> None:
        super().__init__(**options)
        self.constant("tau", tau, above=0, finite=False)
        self.constant("threshold", threshold, above=0)
        self.constant("dead_time", dead_time, at_least=0)
        self.constant("stretch", stretch, above=0)
        self.constant("depth", depth, at_most=80)
        self.clears = clears
        self.transient("v")
        self.transient("h")
        self.transient("gain", 1.0)  # 1/(1 + conductance), kept for the step's jumps
        # One more than the steps since the latest spike; 0 before the first.
        self.transient("age")

    def integrate(self, state: State, current: Tensor, conductance: Tensor) -> Updates:
        steps = state.age.detach()
        h = state.h * torch.exp(-self.dt / self.tau)
        fading = torch.exp(self.depth - (steps.clamp(min=1) * self.dt) ** self.stretch)
        eta = torch.where(steps > 0, -self.threshold * fading, 0.0)
        gain = 1 / (1 + conductance)
        age = torch.where(steps > 0, steps + 1, 0.0)
        return {"v": (h + eta + current) * gain, "h": h, "gain": gain, "age": age}

    def on_jump(self, state: State, jump: Tensor) -> Updates:
        return {"v": state.v + jump * state.gain, "h": state.h + jump}

    def margin(self, state: State) -> Tensor:
        is_dead = (state.age > 0) & (state.age <= whole_steps(self.dead_time, self.dt))
        return torch.where(is_dead, SILENCED, state.v - self.threshold)

    def on_spike(self, state: State) -> Updates:
        return {"age": 1.0, "h": 0.0} if self.clears else {"age": 1.0}
