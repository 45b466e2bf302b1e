"""STDP that waits for a modulator (Izhikevich 2007; Pineda García 2019, section 6.3)."""

from __future__ import annotations

from typing import Unpack

import torch
from torch import Tensor

from spiketorch._core.dynamics import State, Updates
from spiketorch.functional import exprel
from spiketorch.plasticity.base import Rule, RuleOptions


class ThreeFactorSTDP(Rule):
    """Spike pairs charge an eligibility c, and a modulator m turns it into weight: dw/dt = c·m.

    Every pair counts. An arrival s ms before a postsynaptic spike adds A₊·exp(−s/τ_x) to c, one
    s ms after subtracts A₋·exp(−s/τ_y), and one in the same step does nothing. c decays with τ_c.
    Each target's m grows by what arrives at its `Modulator` synapses, and decays with τ_m. The
    step is exact. A run's `initial` sets `"<projection>.m"` directly.

    Args:
        a_plus: A₊.
        a_minus: A₋.
        tau_x: τ_x, in ms, as are the other time constants.
        tau_m: τ_m. If it is infinite, m stays where it was put.
    """

    a_plus: Tensor
    a_minus: Tensor
    tau_c: Tensor
    tau_m: Tensor

    def __init__(
        self,
        *,
        a_plus: float = 1.0,
        a_minus: float = 1.0,
        tau_x: float = 10.0,
        tau_y: float = 12.0,
        tau_c: float = 1000.0,
        tau_m: float = 200.0,
        **options: Unpack[RuleOptions],
    ) -> None:
        super().__init__(**options)
        self.constant("a_plus", a_plus, single=True)
        self.constant("a_minus", a_minus, single=True)
        for name, tau in {"x": tau_x, "y": tau_y, "c": tau_c, "m": tau_m}.items():
            self.constant(f"tau_{name}", tau, above=0, finite=False, single=True)
        self.trace("x", "pre", tau="tau_x")
        self.trace("arrived", "pre", tau=0)
        self.trace("y", "post", tau="tau_y")
        self.trace("c", "synapse", tau="tau_c")
        self.transient("m")

    def on_pre(self, state: State) -> Updates:
        c = state.c - self.a_minus * state.y
        return {"c": c, "x": state.x + 1, "arrived": state.arrived + 1}

    def follow(self, state: State) -> Updates:
        return {"m": state.m * torch.exp(-self.dt / self.tau_m) + state.modulator}

    def on_post(self, state: State) -> Updates:
        return {"c": state.c + self.a_plus * (state.x - state.arrived), "y": state.y + 1}

    def drift(self, state: State) -> Tensor:
        span = self.dt * exprel(-self.dt / self.tau_c - self.dt / self.tau_m)
        return state.c * state.m * span
