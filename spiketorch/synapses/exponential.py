"""Synapses that rise at once and decay exponentially, or have no time course at all."""

from __future__ import annotations

import torch
from torch import Tensor

from spiketorch._constants import Constant
from spiketorch._dynamics import State, Updates
from spiketorch.synapses.base import Drive, Synapse


class Jump(Synapse):
    """An arriving spike adds its weight to the voltage. This is the default synapse."""

    def step(self, state: State, arriving: Tensor, v: Tensor) -> tuple[Updates, Drive]:
        return {}, Drive(jump=arriving)


class Current(Synapse):
    """τ di/dt = −i, and an arriving spike adds its weight to the current `i`.

    Args:
        tau: τ, in ms.
    """

    tau: Tensor

    def __init__(self, tau: Constant = 5.0) -> None:
        super().__init__()
        self.constant("tau", tau, above=0, finite=False)
        self.transient("i")

    def step(self, state: State, arriving: Tensor, v: Tensor) -> tuple[Updates, Drive]:
        i = state.i * torch.exp(-self.dt / self.tau) + arriving
        return {"i": i}, Drive(current=i)


class Conductance(Synapse):
    """τ dg/dt = −g, and an arriving spike adds its weight to `g`. The neuron receives g·(E − v).

    Args:
        tau: τ, in ms.
        reversal: E, in the neuron's unit of voltage. `g` is in units of its leak conductance.
    """

    tau: Tensor
    reversal: Tensor

    def __init__(self, tau: Constant = 5.0, *, reversal: Constant = 0.0) -> None:
        super().__init__()
        self.constant("tau", tau, above=0, finite=False)
        self.constant("reversal", reversal)
        self.transient("g")

    def step(self, state: State, arriving: Tensor, v: Tensor) -> tuple[Updates, Drive]:
        g = state.g * torch.exp(-self.dt / self.tau) + arriving
        return {"g": g}, Drive(current=g * self.reversal, conductance=g)
