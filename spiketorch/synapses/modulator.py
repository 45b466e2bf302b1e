"""The synapse through which a third factor reaches plasticity rules."""

from __future__ import annotations

from torch import Tensor

from spiketorch._core.dynamics import State, Updates
from spiketorch.synapses.base import Drive, Synapse


class Modulator(Synapse):
    """Arriving weight leaves the neuron alone, and goes to the rules of its other synapses.

    They read a step's sum as `state.modulator` in `Rule.follow`. It may be negative. Connect an
    `Input` to schedule rewards, or neurons to let the network reward itself.
    """

    def step(self, state: State, arriving: Tensor, v: Tensor) -> tuple[Updates, Drive]:
        return {}, Drive()
