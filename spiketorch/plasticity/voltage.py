"""Learning from the slope of the target's voltage (Pineda García 2019, section 6.4)."""

from __future__ import annotations

import math
from typing import ClassVar, Literal, Unpack

import torch
from torch import Tensor

from spiketorch._core.dynamics import State, Updates
from spiketorch._core.options import one_of
from spiketorch.plasticity.base import Rule, RuleOptions


class VoltageChange(Rule):
    """Each arrival adds α·s to its weight, where s is the slope of the target's smoothed voltage.

    u ← γ·u + (1 − γ)·v with γ = exp(−dt/τ_u), starting at u = v; s is the change of u per ms.
    No postsynaptic spike is needed (after Bengio et al. 2015).

    With a `boost` β, rising slopes count α + β while k ≥ `boost_threshold`. Each target's k grows
    by what arrives at its `Modulator` synapses, and decays with `tau_boost` ms.

    Args:
        lr: α, in weight per (mV/ms).
        tau_u: τ_u, in ms; 0 for no smoothing.
        v_spike: the voltage that the filter sees in the step of a spike. None: the v before reset.
        v_cap: the filter sees no voltage above this, `v_spike` included.
        order: "before" takes s from the step before the arrival, so from other inputs alone.
            "after" takes it from the arrival's own step, so each spike strengthens itself.
    """

    lr: Tensor
    tau_u: Tensor
    v_spike: Tensor
    v_cap: Tensor
    boost: Tensor
    boost_threshold: Tensor
    tau_boost: Tensor
    _option_checks: ClassVar = {"order": one_of("before", "after")}

    def __init__(
        self,
        *,
        lr: float = 0.01,
        tau_u: float = 10.0,
        v_spike: float | None = None,
        v_cap: float = math.inf,
        order: Literal["before", "after"] = "after",
        boost: float = 0.0,
        boost_threshold: float = 0.005,
        tau_boost: float = 100.0,
        **options: Unpack[RuleOptions],
    ) -> None:
        super().__init__(**options)
        self.order = order
        self.constant("lr", lr, single=True)
        self.constant("tau_u", tau_u, at_least=0, single=True)
        self._marks_spikes = v_spike is not None
        if v_spike is not None:
            self.constant("v_spike", v_spike, single=True)
        self.constant("v_cap", v_cap, finite=False, single=True)
        self.constant("boost", boost, single=True)
        self.constant("boost_threshold", boost_threshold, single=True)
        self.constant("tau_boost", tau_boost, above=0, finite=False, single=True)
        for name in ("u", "slope", "k", "has_started"):
            self.transient(name)
        self.trace("arrived", "pre", tau=0)

    def follow(self, state: State) -> Updates:
        v = torch.minimum(state.post.v, self.v_cap)
        u = torch.where(state.has_started > 0, state.u, v)
        if self._marks_spikes:
            v = torch.where(state.fired, torch.minimum(self.v_spike, self.v_cap), v)
        rise = (u - v) * torch.expm1(-self.dt / self.tau_u)
        k = state.k * torch.exp(-self.dt / self.tau_boost) + state.modulator
        return {"u": u + rise, "slope": rise / self.dt, "k": k, "has_started": 1.0}

    def _change(self, state: State) -> Tensor:
        is_boosted = (state.k >= self.boost_threshold) & (state.slope > 0)
        return torch.where(is_boosted, self.lr + self.boost, self.lr) * state.slope

    def on_pre(self, state: State) -> Updates:
        if self.order == "before":
            return {"w": state.w + self._change(state)}
        return {"arrived": state.arrived + 1}

    def drift(self, state: State) -> Tensor | None:
        return state.arrived * self._change(state) if self.order == "after" else None
