"""The synapse through which a third factor reaches plasticity rules."""

from __future__ import annotations

from torch import Tensor

from spiketorch._core.dynamics import State, Updates
from spiketorch.synapses.base import Drive, Synapse


class Modulator(Synapse):
    """Carries a signal such as a reward to plasticity rules, and does not drive the neuron.

    The rules of the target's other projections read the weight that arrives in a step as
    `state.modulator` in `Rule.follow`. It may be negative. Connect an `Input` to schedule rewards,
    or neurons to let the network reward itself.
    """

    def step(self, state: State, arriving: Tensor, v: Tensor) -> tuple[Updates, Drive]:
        return {}, Drive()
