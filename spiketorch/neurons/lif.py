"""Linear integrators, with and without a leak, a threshold and adaptation."""

from __future__ import annotations

from typing import Unpack

import torch
from torch import Tensor

from spiketorch._core.constants import Constant
from spiketorch._core.dynamics import Reduction, State, Updates
from spiketorch.functional import relax
from spiketorch.neurons.base import Neuron, NeuronOptions
from spiketorch.neurons.resetting import ResetMode, Resetting


class _LIFOptions(NeuronOptions, total=False):
    threshold: Constant
    rest: Constant
    reset: Constant | None
    reset_mode: ResetMode
    refractory: Constant


class _Leaky(Neuron):
    tau: Tensor
    rest: Tensor

    def _declare_membrane(self, tau: Constant, rest: Constant) -> None:
        self.constant("tau", tau, above=0, finite=False)
        self.constant("rest", rest)
        self.transient("v", initial="rest")

    def integrate(self, state: State, current: Tensor, conductance: Tensor) -> Updates:
        return {"v": relax(state.v, self.rest + current, 1 + conductance, self.dt / self.tau)}


class LI(_Leaky):
    """Leaky integrator: τ dv/dt = rest − v + current − conductance·v. It never fires.

    Args:
        tau: τ, in ms.
        rest: the voltage that it starts from and decays to.
    """

    spiking = False

    def __init__(
        self, tau: Constant = 10.0, *, rest: Constant = 0.0, **options: Unpack[NeuronOptions]
    ) -> None:
        super().__init__(**options)
        self._declare_membrane(tau, rest)


class LIF(_Leaky, Resetting):
    """Leaky integrate-and-fire neuron.

    τ dv/dt = rest − v + current − conductance·v. At v ≥ threshold it fires, and v ← reset.

    Args:
        tau: τ, in ms.
        threshold: in any unit of voltage, shared with `rest`, `reset` and jumps.
        rest: the voltage that it starts from and decays to.
        reset: the voltage after a spike; `rest` if None.
        reset_mode: "hard" sets v to `reset`; "subtract" lowers it by threshold − reset.
        refractory: how long v is then held, in ms.

    As a layer it maps [T, ...] to spikes of the same shape, and adds its input straight to v unless
    it has a `synapse`. `dt`, `synapse`, `surrogate` and `detach_reset` are those of `Neuron`.
    """

    def __init__(
        self,
        tau: Constant = 10.0,
        *,
        threshold: Constant = 1.0,
        rest: Constant = 0.0,
        reset: Constant | None = None,
        reset_mode: ResetMode = "hard",
        refractory: Constant = 0.0,
        **options: Unpack[NeuronOptions],
    ) -> None:
        super().__init__(refractory=refractory, **options)
        self._declare_membrane(tau, rest)
        self._declare_reset(threshold, rest if reset is None else reset, reset_mode)


class IF(Resetting):
    """Integrate-and-fire neuron with no leak: dv/dt = current − conductance·v, per ms.

    It starts from 0. The arguments are those of `LIF`.
    """

    def __init__(
        self,
        *,
        threshold: Constant = 1.0,
        reset: Constant = 0.0,
        reset_mode: ResetMode = "hard",
        refractory: Constant = 0.0,
        **options: Unpack[NeuronOptions],
    ) -> None:
        super().__init__(refractory=refractory, **options)
        self.transient("v")
        self._declare_reset(threshold, reset, reset_mode)

    def integrate(self, state: State, current: Tensor, conductance: Tensor) -> Updates:
        return {"v": relax(state.v, current, conductance, self.dt)}


class AdaptiveLIF(LIF):
    """A LIF with spike-frequency adaptation (Bellec et al. 2018).

    It fires at v ≥ threshold + a; then a grows by a₊. Between spikes τ_a da/dt = −a.
    Unlike the θ of `HomeostaticLIF`, a is not learned: each sample has its own, which starts from
    0 and changes in `eval()` too.

    Args:
        a_plus: a₊, by how much each spike raises the threshold.
        tau_a: τ_a, in ms.

    The other arguments are those of `LIF`.
    """

    a_plus: Tensor
    tau_a: Tensor

    def __init__(
        self,
        tau: Constant = 10.0,
        *,
        a_plus: Constant = 0.1,
        tau_a: Constant = 100.0,
        **options: Unpack[_LIFOptions],
    ) -> None:
        super().__init__(tau, **options)
        self.constant("a_plus", a_plus)
        self.constant("tau_a", tau_a, above=0, finite=False)
        self.transient("a")

    def integrate(self, state: State, current: Tensor, conductance: Tensor) -> Updates:
        a = state.a * torch.exp(-self.dt / self.tau_a)
        return {**super().integrate(state, current, conductance), "a": a}

    def margin(self, state: State) -> Tensor:
        return state.v - (self.threshold + state.a)

    def on_spike(self, state: State) -> Updates:
        return {**super().on_spike(state), "a": state.a + self.a_plus}


class HomeostaticLIF(LIF):
    """A LIF whose threshold learns to even out firing rates (Diehl and Cook 2015).

    It fires at v ≥ threshold + θ; then θ grows by θ₊. Between spikes τ_θ dθ/dt = −θ.
    θ is learned: the batch shares it, it is saved, and `eval()` freezes it. The neuron therefore
    runs in an `st.Plastic` or an `st.Network`, and not as a plain layer.

    Args:
        theta: the first value of θ. In a network, `self.theta` then holds one for each neuron.
        theta_plus: θ₊, by how much each spike raises the threshold.
        tau_theta: τ_θ, in ms; one number.
        reduction: "mean" or "sum" of a batch's increments.

    The other arguments are those of `LIF`.
    """

    theta: Tensor
    theta_plus: Tensor

    def __init__(
        self,
        tau: Constant = 10.0,
        *,
        theta: Constant = 0.0,
        theta_plus: Constant = 0.05,
        tau_theta: float = 1e7,
        reduction: Reduction = "mean",
        **options: Unpack[_LIFOptions],
    ) -> None:
        super().__init__(tau, **options)
        self.constant("theta_plus", theta_plus)
        self.constant("tau_theta", tau_theta, above=0, finite=False, single=True)
        self.learned("theta", theta, tau="tau_theta")
        self.reduction = reduction

    def margin(self, state: State) -> Tensor:
        return state.v - (self.threshold + state.theta)

    def on_spike(self, state: State) -> Updates:
        return {**super().on_spike(state), "theta": state.theta + self.theta_plus}
