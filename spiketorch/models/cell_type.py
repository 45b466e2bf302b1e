"""Current-based LIF cells in physical units, as papers that use PyNN or SpiNNaker give them."""

from dataclasses import dataclass

import torch

from spiketorch._core.memory_guard import require_memory
from spiketorch.functional import exprel
from spiketorch.neurons.lif import LIF
from spiketorch.synapses.exponential import ExactCurrent

_TIME_CONSTANTS_TO_PEAK = 10


@dataclass(frozen=True, kw_only=True)
class CellType:
    """A current-based LIF cell in physical units, which makes its own neuron and synapse.

    C dv/dt = C·(rest − v)/τ_m + i, where a spike adds its weight to i and τ_s di/dt = −i.

    Capacitance is in nF, time in ms, voltage in mV, and `bias` and weights are currents in nA.
    """

    capacitance: float = 0.25
    tau_m: float = 10.0
    tau_s: float = 1.0
    refractory: float = 0.0
    rest: float = -65.0
    reset: float = -70.0
    threshold: float = -55.0
    bias: float = 0.0

    @property
    def resistance(self) -> float:
        """τ_m/C, in mV per nA."""
        return self.tau_m / self.capacitance

    def neuron(self) -> LIF:
        """A LIF neuron of this type. The bias is included in its resting potential."""
        rest = self.rest + self.resistance * self.bias
        return LIF(
            self.tau_m,
            rest=rest,
            reset=self.reset,
            threshold=self.threshold,
            refractory=self.refractory,
        )

    def synapse(self, tau: float | None = None) -> ExactCurrent:
        """A synapse onto such a neuron, with the time constant `tau` in place of τ_s if given."""
        tau = self.tau_s if tau is None else tau
        return ExactCurrent(tau, tau_m=self.tau_m, capacitance=self.capacitance)

    def least_weight(self, dt: float = 1.0) -> float:
        """w*, the weight at which one spike just fires a resting cell, in steps of `dt` ms."""
        fast, slow = sorted((self.tau_m, self.tau_s))
        steps = _TIME_CONSTANTS_TO_PEAK * slow / dt
        require_memory(64 * steps, f"a PSP of {steps:,.0f} steps", "lengthen dt")
        t = torch.arange(dt, _TIME_CONSTANTS_TO_PEAK * slow + 2 * dt, dt, dtype=torch.float64)
        psp = t / self.capacitance * torch.exp(-t / slow) * exprel(t / slow - t / fast)
        return (self.threshold - self.rest - self.resistance * self.bias) / float(psp.max())
