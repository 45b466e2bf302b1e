"""The squid axon of Hodgkin and Huxley (1952)."""

from __future__ import annotations

from typing import Unpack

import torch
from torch import Tensor

from spiketorch._core.constants import Constant
from spiketorch._core.dynamics import State, Updates
from spiketorch.functional import exprel, relax
from spiketorch.neurons.base import SILENCED, Neuron, NeuronOptions


def _rates(v: Tensor) -> dict[str, tuple[Tensor, Tensor]]:
    """Each gate's opening and closing rate, per ms. `exprel` removes the 0/0 at 10 and 25 mV."""
    return {
        "n": (0.1 / exprel((10 - v) / 10), 0.125 * torch.exp(v / -80)),
        "m": (1 / exprel((25 - v) / 10), 4 * torch.exp(v / -18)),
        "h": (0.07 * torch.exp(v / -20), torch.sigmoid((v - 30) / 10)),
    }


class HodgkinHuxley(Neuron):
    """The squid axon of Hodgkin and Huxley (1952).

    C dv/dt = current − conductance·v − g_K·n⁴(v − E_K) − g_Na·m³h(v − E_Na) − g_L(v − E_L).

    Each gate follows dx/dt = α(v)·(1 − x) − β(v)·x. Voltages are in mV from rest, currents in
    µA/cm², conductances in mS/cm² and C in µF/cm². A spike is an upward crossing of `threshold`;
    there is no reset. The step is stable at any dt. Rates are within 1% at 0.1 ms and 3% at 0.2 ms,
    and a longer step draws a warning. A refractory period holds nothing: it is a dead time, in
    which a crossing counts as no spike.
    """

    refractory_holds = ()

    capacitance: Tensor
    g_k: Tensor
    g_na: Tensor
    g_leak: Tensor
    e_k: Tensor
    e_na: Tensor
    e_leak: Tensor

    def __init__(
        self,
        *,
        threshold: Constant = 50.0,
        refractory: Constant = 0.0,
        capacitance: Constant = 1.0,
        g_k: Constant = 36.0,
        g_na: Constant = 120.0,
        g_leak: Constant = 0.3,
        e_k: Constant = -12.0,
        e_na: Constant = 120.0,
        e_leak: Constant = 10.6,
        **options: Unpack[NeuronOptions],
    ) -> None:
        super().__init__(refractory=refractory, **options)
        self.constant("threshold", threshold)
        self.constant("capacitance", capacitance, above=0)
        for name, value in {"g_k": g_k, "g_na": g_na, "g_leak": g_leak}.items():
            self.constant(name, value, at_least=0)
        for name, value in {"e_k": e_k, "e_na": e_na, "e_leak": e_leak}.items():
            self.constant(name, value)
        for name in ("v", "previous_v", "n", "m", "h"):
            self.transient(name)

    def _longest_step(self) -> float:
        return 0.2

    def initial_state(self) -> Updates:
        rates = _rates(torch.zeros((), dtype=torch.float64, device="cpu"))
        gates = {name: opens / (opens + closes) for name, (opens, closes) in rates.items()}
        return super().initial_state() | gates

    def integrate(self, state: State, current: Tensor, conductance: Tensor) -> Updates:
        gates = {
            name: relax(getattr(state, name), opens, opens + closes, self.dt)
            for name, (opens, closes) in _rates(state.v).items()
        }
        potassium, sodium = self.g_k * gates["n"] ** 4, self.g_na * gates["m"] ** 3 * gates["h"]
        drive = current + potassium * self.e_k + sodium * self.e_na + self.g_leak * self.e_leak
        leak = conductance + potassium + sodium + self.g_leak
        v = relax(state.v, drive, leak, self.dt / self.capacitance)
        return {"v": v, "previous_v": state.v, **gates}

    def margin(self, state: State) -> Tensor:
        # A sum, not a choice, so that a NaN in `v` shows during a spike too.
        silenced = torch.where(state.previous_v >= self.threshold, SILENCED, 0.0)
        return state.v - self.threshold + silenced
