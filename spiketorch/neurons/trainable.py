"""Neurons from the literature on training by gradient, in their papers' discrete form."""

from __future__ import annotations

from typing import Unpack

import torch
from torch import Tensor, nn

from spiketorch._core.constants import Constant, as_float_tensor
from spiketorch._core.dynamics import State, Updates
from spiketorch.functional import relax
from spiketorch.neurons.base import Neuron, NeuronOptions
from spiketorch.neurons.resetting import ResetMode, Resetting


class ParametricLIF(Resetting):
    """A LIF that learns its leak, which also scales its input (Fang et al. 2021).

    A step is v ← v + k·(rest − v + x), with k = dt/τ and 1/τ = sigmoid(w) per ms. The Parameter
    is `w`, so τ stays above 1 ms under any optimiser. x is the jump or the current; a conductance
    g divides the leak's step by 1 + k·g.

    Args:
        tau: the first τ, in ms, above 1. A tensor gives each neuron or channel a leak of its own.
        scales_input: if False, a jump is added to v whole.

    The other arguments are those of `LIF`.
    """

    w: Tensor
    rest: Tensor

    def __init__(
        self,
        tau: Constant = 2.0,
        *,
        scales_input: bool = True,
        threshold: Constant = 1.0,
        rest: Constant = 0.0,
        reset: Constant | None = None,
        reset_mode: ResetMode = "hard",
        refractory: Constant = 0.0,
        **options: Unpack[NeuronOptions],
    ) -> None:
        super().__init__(refractory=refractory, **options)
        first = as_float_tensor("ParametricLIF's tau", tau).detach()
        if not first.is_meta and not ((first > 1) & first.isfinite()).all():
            raise ValueError(f"ParametricLIF's tau must be finite and above 1 ms, but is {tau}")
        self.constant("w", nn.Parameter(-torch.log(first - 1)))
        self.constant("rest", rest)
        self.transient("v", initial="rest")
        self._declare_reset(threshold, rest if reset is None else reset, reset_mode)
        self.scales_input = scales_input

    @property
    def tau(self) -> Tensor:
        """The present τ, in ms. To change it, assign to `w`."""
        return 1 + torch.exp(-torch.as_tensor(self.w))

    def integrate(self, state: State, current: Tensor, conductance: Tensor) -> Updates:
        k = self.dt * torch.sigmoid(self.w)
        return {"v": (state.v + k * (self.rest - state.v + current)) / (1 + k * conductance)}

    def on_jump(self, state: State, jump: Tensor) -> Updates:
        scale = self.dt * torch.sigmoid(self.w) if self.scales_input else 1.0
        return {"v": state.v + scale * jump}

    def _longest_step(self) -> float:
        return float(self.tau.detach().min())


class AdLIF(Neuron):
    """A LIF with subthreshold and spike-triggered adaptation (Bittar and Garner 2022).

    With α = exp(−dt/τ), β = exp(−dt/τ_u), and s the last step's spike, a step is

    u ← β·u + a·dt·v + b·s, and then v ← α·(v − threshold·s) + (1 − α)·(x − u).

    It fires at v ≥ threshold, so the reset comes a step later. x is the jump or the current. Give
    `nn.Parameter`s to learn the constants; the paper keeps τ within 5 to 25 ms, τ_u within 30 to
    120 ms, a within ±1 and b within 0 to 2. A positive a makes v resonate, and one below −1/τ_u
    makes it run away.

    Args:
        tau: τ, in ms.
        tau_u: τ_u, in ms.
        a: how strongly v drives u, per ms.
        b: what a spike adds to u.
    """

    tau: Tensor
    tau_u: Tensor
    a: Tensor
    b: Tensor

    def __init__(
        self,
        tau: Constant = 10.0,
        *,
        tau_u: Constant = 60.0,
        a: Constant = 0.1,
        b: Constant = 1.0,
        threshold: Constant = 1.0,
        **options: Unpack[NeuronOptions],
    ) -> None:
        super().__init__(**options)
        self.constant("tau", tau, above=0)
        self.constant("tau_u", tau_u, above=0, finite=False)
        self.constant("a", a)
        self.constant("b", b)
        self.constant("threshold", threshold)
        for name in ("v", "u", "s"):
            self.transient(name)

    def integrate(self, state: State, current: Tensor, conductance: Tensor) -> Updates:
        u = state.u * torch.exp(-self.dt / self.tau_u) + self.a * self.dt * state.v
        u = u + self.b * state.s
        v = state.v - self.threshold * state.s
        v = relax(v, current - u, 1 + conductance, self.dt / self.tau)
        return {"v": v, "u": u, "s": torch.zeros_like(v)}

    def on_jump(self, state: State, jump: Tensor) -> Updates:
        return {"v": state.v - torch.expm1(-self.dt / self.tau) * jump}

    def on_spike(self, state: State) -> Updates:
        return {"s": torch.ones_like(state.v)}
