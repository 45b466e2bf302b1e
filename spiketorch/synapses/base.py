"""The contract between synapses and neurons."""

from __future__ import annotations

from typing import Any, NamedTuple

from torch import Tensor

from spiketorch._core.dynamics import Dynamics, State, Updates


class Drive(NamedTuple):
    """What a synapse does to its neuron in one step. A neuron receives the sum of its synapses'.

    For a LIF, τ dv/dt = rest − v + `current` − `conductance`·v, and then v grows by `jump`.
    """

    jump: Any = 0.0
    current: Any = 0.0
    conductance: Any = 0.0


class Synapse(Dynamics):
    """Base class of synapses. State is kept per target neuron, summed over its inputs."""

    def step(self, state: State, arriving: Tensor, v: Tensor) -> tuple[Updates, Drive]:
        """Decay, take in the summed weight `arriving` now, and drive a neuron at voltage `v`."""
        raise NotImplementedError(f"{type(self).__name__} must define step(state, arriving, v)")

    def _step(self, state: Updates, arriving: Tensor, v: Tensor) -> tuple[Updates, Drive]:
        result = self.step(self._shown(state), self._lent(arriving), self._lent(v))
        if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], Drive)):
            raise TypeError(f"{type(self).__name__}.step must return (new values, st.Drive(...))")
        return self._checked_updates("step", result[0], self._initial), result[1]
