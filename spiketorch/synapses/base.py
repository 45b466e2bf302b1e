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
    """Base class of synapses. A subclass declares constants and variables, and defines `step`.

    Each target neuron has one copy of the variables, which all of its inputs share.
    """

    def step(self, state: State, arriving: Tensor, v: Tensor) -> tuple[Updates, Drive]:
        """Advance by `self.dt` ms. Return the new variables in a dict, and a `Drive`.

        Args:
            state: the old variables, by name.
            arriving: the summed weight of the spikes that reach the neuron in this step.
            v: the neuron's voltage at the start of the step.
        """
        raise NotImplementedError(f"{type(self).__name__} must define step(state, arriving, v)")

    def _step(self, state: Updates, arriving: Tensor, v: Tensor) -> tuple[Updates, Drive]:
        result = self.step(self._shown(state), self._lent(arriving), self._lent(v))
        if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], Drive)):
            raise TypeError(f"{type(self).__name__}.step must return (new values, st.Drive(...))")
        return self._checked_updates("step", result[0], self._initial), result[1]
