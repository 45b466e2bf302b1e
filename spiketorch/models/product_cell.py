"""The two-transmitter neuron of Pineda García (2019), section 5.2."""

from __future__ import annotations

from typing import Unpack

import torch
from torch import Tensor

from spiketorch._core.constants import Constant
from spiketorch._core.dynamics import State, Updates
from spiketorch.functional import exprel
from spiketorch.neurons.base import NeuronOptions
from spiketorch.neurons.lif import LIF


class ProductCell(LIF):
    """A LIF neuron that fires when a fast input follows a slow one, but not for either alone.

    C dv/dt = C·(rest − v)/τ + slow·fast, and τ_f d(fast)/dt = −fast.

    `slow` is the current of its synapses, such as `st.Current(500.0)`, and has no unit. A spike
    through an `st.Jump` synapse adds its weight to `fast`, in nA, at the end of the step.
    Conductances are ignored. τ_f is `tau_fast` and C is `capacitance`, in nF; the other arguments
    are those of `LIF`, in mV and ms.
    """

    tau_fast: Tensor
    capacitance: Tensor

    def __init__(
        self,
        tau: Constant = 10.0,
        *,
        tau_fast: Constant = 2.0,
        capacitance: Constant = 0.25,
        threshold: Constant = -55.0,
        rest: Constant = -65.0,
        reset: Constant = -100.0,
        refractory: Constant = 10.0,
        **options: Unpack[NeuronOptions],
    ) -> None:
        super().__init__(
            tau, threshold=threshold, rest=rest, reset=reset, refractory=refractory, **options
        )
        self.constant("tau_fast", tau_fast, above=0)
        self.constant("capacitance", capacitance, above=0)
        self.transient("fast")

    def integrate(self, state: State, current: Tensor, conductance: Tensor) -> Updates:
        leak, decay = self.dt / self.tau, self.dt / self.tau_fast
        # Exact in the fast current, which may lose much of its value within one step.
        overlap = torch.exp(-torch.minimum(leak, decay)) * exprel(-(leak - decay).abs())
        rise = self.dt / self.capacitance * overlap * current * state.fast
        v = self.rest + (state.v - self.rest) * torch.exp(-leak) + rise
        return {"v": v, "fast": state.fast * torch.exp(-decay)}

    def on_jump(self, state: State, jump: Tensor) -> Updates:
        return {"fast": state.fast + jump}
