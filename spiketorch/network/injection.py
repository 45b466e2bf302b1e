"""A stimulus attached to a population."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from spiketorch._core.dynamics import Updates
from spiketorch.network.owner import Owner
from spiketorch.network.population import Population, per_neuron_constants
from spiketorch.synapses.base import Drive, Synapse
from spiketorch.synapses.stimuli import PoissonBackground, Stimulus


class Injection(Owner):
    """What `Network.inject` returns: a `stimulus`, and the `synapse` that it acts through."""

    _part_names = ("stimulus", "synapse")

    def __init__(
        self, name: str, post: Population, stimulus: Stimulus, synapse: Synapse | None
    ) -> None:
        super().__init__()
        self.name, self.post, self.size = name, post.name, post.size
        self.stimulus, self.synapse = stimulus, synapse
        self._check()

    def _check(self) -> None:
        if not isinstance(self.stimulus, Stimulus):
            raise TypeError(
                f"the stimulus of {self.name!r} must be like st.InjectedCurrent(1.0), "
                f"not {self.stimulus!r}"
            )
        if not isinstance(self.synapse, Synapse | None):
            raise TypeError(
                f"the synapse of {self.name!r} must be like st.Current(5.0), not {self.synapse!r}"
            )
        if self.synapse is not None and not isinstance(self.stimulus, PoissonBackground):
            raise ValueError(
                f"{self.name!r} is a current and needs no synapse; only an st.PoissonBackground "
                "takes synapse=..."
            )
        for stage in self._stages():
            per_neuron_constants(stage, self.size, self.name)

    def _stages(self) -> list[Synapse]:
        return [self.stimulus] if self.synapse is None else [self.stimulus, self.synapse]

    def _transient(self) -> list[str]:
        return [name for stage in self._parts() for name in stage._initial]

    _variable_names = _transient


def step_stages(
    stages: Sequence[Synapse], state: Updates, given: Any, v: Any
) -> tuple[Updates, Drive]:
    """Step an injection: what arrives at its synapse is the jump that its stimulus makes."""
    updates: Updates = {}
    drive = Drive(jump=given)
    for stage in stages:
        new, drive = stage._step({name: state[name] for name in stage._initial}, drive.jump, v)
        updates.update(new)
    return updates, drive
