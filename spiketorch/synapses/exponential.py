"""Synapses that decay exponentially, or have no time course at all."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from spiketorch._core.constants import Constant
from spiketorch._core.dynamics import State, Updates
from spiketorch._core.time import whole_steps
from spiketorch.functional import exprel
from spiketorch.synapses.base import Drive, Synapse


class Jump(Synapse):
    """An arriving spike adds its weight to the voltage. This is the default synapse."""

    def step(self, state: State, arriving: Tensor, v: Tensor) -> tuple[Updates, Drive]:
        return {}, Drive(jump=arriving)


class _Exponential(Synapse):
    tau: Tensor

    def __init__(self, variable: str, tau: Constant, average: bool) -> None:
        super().__init__()
        self.constant("tau", tau, above=0, finite=False)
        self.transient(variable)
        self.average = average

    def _advance(self, old: Tensor, arriving: Tensor) -> tuple[Tensor, Tensor]:
        """The new value, and the one that the neuron feels during the step."""
        new = old * torch.exp(-self.dt / self.tau) + arriving
        return new, new * exprel(-self.dt / self.tau) if self.average else new


class Current(_Exponential):
    """τ di/dt = −i, and an arriving spike adds its weight to the current `i`.

    Args:
        tau: τ, in ms.
        average: whether the neuron feels the mean over a step, not the value at its start.
            A spike then delivers exactly w·τ at any dt, rather than about w·(τ + dt/2).
    """

    def __init__(self, tau: Constant = 5.0, *, average: bool = False) -> None:
        super().__init__("i", tau, average)

    def step(self, state: State, arriving: Tensor, v: Tensor) -> tuple[Updates, Drive]:
        i, felt = self._advance(state.i, arriving)
        return {"i": i}, Drive(current=felt)


class Conductance(_Exponential):
    """τ dg/dt = −g, and an arriving spike adds its weight to `g`. The neuron receives g·(E − v).

    Args:
        tau: τ, in ms.
        reversal: E, in the neuron's unit of voltage. `g` is in units of its leak conductance.
        average: as for `Current`.
    """

    reversal: Tensor

    def __init__(
        self, tau: Constant = 5.0, *, reversal: Constant = 0.0, average: bool = False
    ) -> None:
        super().__init__("g", tau, average)
        self.constant("reversal", reversal)

    def step(self, state: State, arriving: Tensor, v: Tensor) -> tuple[Updates, Drive]:
        g, felt = self._advance(state.g, arriving)
        return {"g": g}, Drive(current=felt * self.reversal, conductance=felt)


class _Alpha(Synapse):
    tau: Tensor

    def __init__(self, variable: str, tau: Constant) -> None:
        super().__init__()
        self.constant("tau", tau, above=0)
        self.transient("rise")
        self.transient(variable)

    def _advance(self, rise: Tensor, old: Tensor, arriving: Tensor) -> tuple[Tensor, ...]:
        """The new `rise`, the new value, and the mean of that over the step."""
        span = self.dt / self.tau
        decay, mean_decay = torch.exp(-span), exprel(-span)
        new = (old + rise * span) * decay
        rise = rise * decay + math.e * arriving
        return rise, new, new * mean_decay + rise * (mean_decay - decay)


class AlphaCurrent(_Alpha):
    """A spike adds w·(t/τ)·exp(1 − t/τ) to the current `i`, which peaks at w after τ.

    The neuron feels the mean over each step, so a spike delivers exactly w·e·τ at any dt.

    Args:
        tau: τ, in ms.
    """

    def __init__(self, tau: Constant = 5.0) -> None:
        super().__init__("i", tau)

    def step(self, state: State, arriving: Tensor, v: Tensor) -> tuple[Updates, Drive]:
        rise, i, felt = self._advance(state.rise, state.i, arriving)
        return {"rise": rise, "i": i}, Drive(current=felt)


class AlphaConductance(_Alpha):
    """A conductance `g` with the time course of an `AlphaCurrent`. The neuron receives g·(E − v).

    Args:
        tau: τ, in ms.
        reversal: E, in the neuron's unit of voltage. `g` is in units of its leak conductance.
    """

    reversal: Tensor

    def __init__(self, tau: Constant = 5.0, *, reversal: Constant = 0.0) -> None:
        super().__init__("g", tau)
        self.constant("reversal", reversal)

    def step(self, state: State, arriving: Tensor, v: Tensor) -> tuple[Updates, Drive]:
        rise, g, felt = self._advance(state.rise, state.g, arriving)
        return {"rise": rise, "g": g}, Drive(current=felt * self.reversal, conductance=felt)


class ExactCurrent(_Exponential):
    """A `Current` in nA, which a LIF in mV integrates exactly at any dt.

    C dv/dt = C·(rest − v)/τ_m + i, and τ di/dt = −i.

    Args:
        tau: τ, in ms. It may equal τ_m.
        tau_m: τ_m, the `tau` of the LIF that it drives, in ms.
        capacitance: C, in nF.
    """

    tau_m: Tensor
    capacitance: Tensor

    def __init__(self, tau: Constant = 5.0, *, tau_m: Constant, capacitance: Constant) -> None:
        super().__init__("i", tau, average=False)
        self.constant("tau_m", tau_m, above=0)
        self.constant("capacitance", capacitance, above=0)

    def step(self, state: State, arriving: Tensor, v: Tensor) -> tuple[Updates, Drive]:
        i, _ = self._advance(state.i, arriving)
        leak, decay = self.dt / self.tau_m, self.dt / self.tau
        # The constant current that moves v as far in a step as the decaying one.
        overlap = torch.exp(-torch.minimum(leak, decay)) * exprel(-(leak - decay).abs())
        gain = self.tau_m / self.capacitance * overlap / exprel(-leak)
        return {"i": i}, Drive(current=gain * i)


class GatedCurrent(_Exponential):
    """A slow `Current` that flows only into a depolarised neuron (φ of Pineda García 2019).

    The neuron receives `i` while v > `gate`, and for `window` ms from each arrival.

    Args:
        tau: the current's time constant, in ms.
        gate: in the neuron's unit of voltage. It is compared with v as the step begins.
        window: in ms.
        average: as for `Current`.
    """

    gate: Tensor
    window: Tensor
    _step_counts = ("open_steps",)

    def __init__(
        self, tau: Constant = 50.0, *, gate: Constant, window: Constant = 5.0, average: bool = False
    ) -> None:
        super().__init__("i", tau, average)
        self.constant("gate", gate, finite=False)
        self.constant("window", window, at_least=0)
        self.transient("open_steps")

    def step(self, state: State, arriving: Tensor, v: Tensor) -> tuple[Updates, Drive]:
        i, felt = self._advance(state.i, arriving)
        left = torch.clamp(state.open_steps - 1, min=0)
        left = torch.where(arriving != 0, whole_steps(self.window, self.dt), left)
        flows = (left > 0) | (v > self.gate)
        return {"i": i, "open_steps": left}, Drive(current=torch.where(flows, felt, 0.0))
