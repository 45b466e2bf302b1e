"""Integrate-and-fire neurons whose voltage runs away by itself; `threshold` is the spike's peak.

The nonlinear terms are explicit, while a conductance is still integrated stably. Under inhibition
so strong that an explicit step would overshoot, `QIF` and `Izhikevich` take an implicit one.
`reset_mode`, `refractory` and the other options are those of `LIF`.
"""

from __future__ import annotations

from typing import Any, Unpack

import torch
from torch import Tensor

from spiketorch._core.constants import Constant
from spiketorch._core.dynamics import State, Updates
from spiketorch.functional import exprel, relax
from spiketorch.neurons.base import NeuronOptions
from spiketorch.neurons.resetting import ResetMode, Resetting

# Explicit steps diverge once the step times the rate of decay reaches 2.
_STIFF = 1.5


def _settling(
    v: Tensor, change: Tensor, slope: Tensor, curvature: Any, conductance: Tensor, span: Tensor
) -> tuple[Tensor, Tensor]:
    """Where dv/ds = f(v), a parabola, is too stiff for an explicit step; and v after `span` there.

    f(v) is `change`, f′ is `slope` and f″/2 is `curvature`. With D the discriminant and
    x = span·√D/2, the exact step is span·f/(x·coth x − span·f′/2). Here x·coth x is
    √(x² + (x/sinh x)²) by a short series, which errs so as never to pass the stable point.
    """
    discriminant = slope * slope - 4 * curvature * change
    explicit = span * exprel(-span * conductance)
    is_attracted = (slope < 0) | (change < 0)
    is_stiff = (slope * explicit < -_STIFF) | (discriminant * explicit**2 > _STIFF**2)
    is_stiff = is_stiff & is_attracted
    x2 = discriminant.clamp(min=0) * (span / 2) ** 2
    damping = torch.sqrt(x2 + 1 / (1 + x2 * (1 / 3 + x2 * (2 / 45)))) - slope * (span / 2)
    return is_stiff, v + span * change / torch.where(is_stiff, damping, 1.0)


def _shortest(tau: Constant) -> float:
    return float(torch.as_tensor(tau).detach().min())


class QIF(Resetting):
    """Quadratic integrate-and-fire neuron (Latham et al. 2000).

    τ dv/dt = gain·(v − rest)·(v − critical) + current − conductance·v.

    With the defaults and up to 140 Hz, intervals between spikes are within 1.5% at a step of
    0.1 ms, which is τ/100, and up to 15% too long at 1 ms.

    Args:
        tau: τ, in ms.
        threshold: the peak of the spike, at which v is reset.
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
        v, drive, span = state.v, parabola + current, self.dt / self.tau
        slope = self.gain * (2 * v - (self.rest + self.critical)) - conductance
        is_stiff, settled = _settling(
            v, drive - conductance * v, slope, self.gain, conductance, span
        )
        return {"v": torch.where(is_stiff, settled, relax(v, drive, conductance, span))}

    def _longest_step(self) -> float:
        width = abs(self.gain * (self.threshold - self.rest))
        return _shortest(self.tau / (width + 1e-30)) / 5


class AdEx(Resetting):
    """Adaptive exponential integrate-and-fire neuron, with Brette and Gerstner's (2005) values.

    τ dv/dt = rest − v + Δ·exp((v − onset)/Δ) − u + current − conductance·v.

    τ_u du/dt = a·(v − rest) − u, and a spike adds b to u.

    Voltages are in mV. Currents (u and b too) and conductances (a too) are divided by the leak
    conductance, which is 30 nS in the paper: 1 nA is a current of 33.3.

    With the defaults and up to 160 Hz, intervals between spikes are within 1% at a step of
    0.01 ms. They are up to 6% too long at 0.1 ms, and 36% at 1 ms.

    Args:
        tau: τ, in ms.
        threshold: the peak of the spike, at which v is reset.
        onset: the voltage at which the upswing begins.
        sharpness: Δ, in mV. The smaller it is, the more abrupt the upswing.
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

    def _longest_step(self) -> float:
        return _shortest(self.tau) / 5


class Izhikevich(Resetting):
    """Izhikevich's (2003) neuron, by the midpoint method. The defaults are regular spiking.

    dv/dt = 0.04·v² + 5·v + 140 − u + current − conductance·v, and du/dt = a·(b·v − u), in mV and
    ms. At v ≥ threshold, v ← c and u ← u + d. It starts at v = c, u = b·c. `self.reset` is c.

    For currents of 5 to 20, the intervals of regular spiking are within 1% at a step of 0.1 ms,
    and up to 13% too long at 1 ms. Those of fast spiking (a = 0.1, d = 2) need 0.01 ms for 1%;
    they are up to 5% too long at 0.1 ms, and 82% at 1 ms.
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
        change = (0.04 * state.v + 5 - conductance) * state.v + 140 - state.u + current
        slope = 0.08 * state.v + 5 - conductance
        is_stiff, settled = _settling(state.v, change, slope, 0.04, conductance, self.dt)
        recovered = state.u + self.dt * self.a * (self.b * settled - state.u)
        return {"v": torch.where(is_stiff, settled, v), "u": torch.where(is_stiff, recovered, u)}

    def _longest_step(self) -> float:
        return 1.0

    def on_spike(self, state: State) -> Updates:
        return {**super().on_spike(state), "u": state.u + self.d}
