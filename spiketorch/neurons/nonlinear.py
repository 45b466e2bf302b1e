"""Integrate-and-fire neurons whose voltage runs away by itself; `threshold` is the spike's peak.

The nonlinear terms are explicit, while a conductance is still integrated stably.
`reset_mode`, `refractory` and the other options are those of `LIF`.
"""

from __future__ import annotations

from typing import Unpack

import torch
from torch import Tensor

from spiketorch._constants import Constant
from spiketorch._dynamics import State, Updates
from spiketorch.functional import relax
from spiketorch.neurons.base import NeuronOptions
from spiketorch.neurons.resetting import ResetMode, Resetting


class QIF(Resetting):
    """Quadratic integrate-and-fire neuron (Latham et al. 2000).

    τ dv/dt = gain·(v − rest)·(v − critical) + current − conductance·v.

    Args:
        tau: τ, in ms.
        critical: the voltage above which it runs away with no input.
    """

    tau: Tensor
    rest: Tensor
    critical: Tensor
    gain: Tensor

    def __init__(
        self,
        tau: Constant = 10.0,
        *,
        threshold: Constant = 1.0,
        rest: Constant = 0.0,
        critical: Constant = 0.8,
        gain: Constant = 1.0,
        reset: Constant | None = None,
        reset_mode: ResetMode = "hard",
        refractory: Constant = 0.0,
        **options: Unpack[NeuronOptions],
    ) -> None:
        super().__init__(refractory=refractory, **options)
        self.constant("tau", tau, above=0)
        self.constant("rest", rest)
        self.constant("critical", critical)
        self.constant("gain", gain, above=0)
        self._declare_reset(threshold, rest if reset is None else reset, reset_mode)
        self.transient("v", initial="rest")

    def integrate(self, state: State, current: Tensor, conductance: Tensor) -> Updates:
        parabola = self.gain * (state.v - self.rest) * (state.v - self.critical)
        return {"v": relax(state.v, parabola + current, conductance, self.dt / self.tau)}


class AdEx(Resetting):
    """Adaptive exponential integrate-and-fire neuron, with Brette and Gerstner's (2005) values.

    τ dv/dt = rest − v + Δ·exp((v − onset)/Δ) − u + current − conductance·v.

    τ_u du/dt = a·(v − rest) − u, and a spike adds b to u.

    Voltages are in mV. Currents (u and b too) and conductances (a too) are divided by the leak
    conductance, which is 30 nS in the paper: 1 nA is a current of 33.3.

    Args:
        tau: τ, in ms.
        onset: the voltage at which the upswing begins.
        sharpness: Δ.
        tau_u: τ_u, in ms.
    """

    tau: Tensor
    rest: Tensor
    onset: Tensor
    sharpness: Tensor
    tau_u: Tensor
    a: Tensor
    b: Tensor

    def __init__(
        self,
        tau: Constant = 281 / 30,
        *,
        threshold: Constant = 20.0,
        rest: Constant = -70.6,
        onset: Constant = -50.4,
        sharpness: Constant = 2.0,
        tau_u: Constant = 144.0,
        a: Constant = 4 / 30,
        b: Constant = 80.5 / 30,
        reset: Constant | None = None,
        reset_mode: ResetMode = "hard",
        refractory: Constant = 0.0,
        **options: Unpack[NeuronOptions],
    ) -> None:
        super().__init__(refractory=refractory, **options)
        for name, value in {"tau": tau, "sharpness": sharpness, "tau_u": tau_u}.items():
            self.constant(name, value, above=0)
        for name, value in {"rest": rest, "onset": onset, "a": a, "b": b}.items():
            self.constant(name, value)
        self._declare_reset(threshold, rest if reset is None else reset, reset_mode)
        self.transient("v", initial="rest")
        self.transient("u")

    def integrate(self, state: State, current: Tensor, conductance: Tensor) -> Updates:
        # By e²⁰ the neuron fires within any usable step; more would only overflow gradients.
        upswing = self.sharpness * ((state.v - self.onset) / self.sharpness).clamp(max=20).exp()
        drive = self.rest + upswing - state.u + current
        settled = self.a * (state.v - self.rest)
        return {
            "v": relax(state.v, drive, 1 + conductance, self.dt / self.tau),
            "u": settled + (state.u - settled) * torch.exp(-self.dt / self.tau_u),
        }

    def on_spike(self, state: State) -> Updates:
        return {**super().on_spike(state), "u": state.u + self.b}


class Izhikevich(Resetting):
    """Izhikevich's (2003) neuron, by the midpoint method. The defaults are regular spiking.

    dv/dt = 0.04·v² + 5·v + 140 − u + current − conductance·v, and du/dt = a·(b·v − u), in mV and
    ms. At v ≥ threshold, v ← c and u ← u + d. It starts at v = c, u = b·c. `self.reset` is c.
    """

    a: Tensor
    b: Tensor
    d: Tensor

    def __init__(
        self,
        a: Constant = 0.02,
        b: Constant = 0.2,
        c: Constant = -65.0,
        d: Constant = 8.0,
        *,
        threshold: Constant = 30.0,
        reset_mode: ResetMode = "hard",
        refractory: Constant = 0.0,
        **options: Unpack[NeuronOptions],
    ) -> None:
        super().__init__(refractory=refractory, **options)
        self.constant("a", a, at_least=0)
        self.constant("b", b)
        self.constant("d", d)
        self._declare_reset(threshold, c, reset_mode)
        self.transient("v")
        self.transient("u")

    def initial_state(self) -> Updates:
        return {**super().initial_state(), "v": self.reset, "u": self.b * self.reset}

    def integrate(self, state: State, current: Tensor, conductance: Tensor) -> Updates:
        def advanced(v: Tensor, u: Tensor, span: Tensor) -> tuple[Tensor, Tensor]:
            drive = (0.04 * v + 5) * v + 140 - u + current
            return relax(state.v, drive, conductance, span), state.u + span * self.a * (
                self.b * v - u
            )

        v, u = advanced(*advanced(state.v, state.u, self.dt / 2), self.dt)
        return {"v": v, "u": u}

    def on_spike(self, state: State) -> Updates:
        return {**super().on_spike(state), "u": state.u + self.d}
