"""A constant that takes its values from an input of a run."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from spiketorch._core.dynamics import Dynamics
from spiketorch.synapses.graded import GradedSynapse

if TYPE_CHECKING:
    from spiketorch.network.parts import Parts


class ScheduledConstant(NamedTuple):
    name: str
    """As the run's input is called, such as "exc.threshold"."""
    owner: str
    module: Dynamics
    constant: str
    population: str
    size: int


def find(network: Parts, key: str) -> ScheduledConstant:
    name, _, constant = key.partition(".")
    kinds = network.populations, network.projections, network.injections
    owner = next((kind[name] for kind in kinds if name in kind), None)
    holders = [part for part in owner._parts() if constant in part._ranges] if owner else []
    if owner is None or len(holders) != 1:
        raise ValueError(
            f"the input {key!r} must name one constant of a population, a projection or an "
            "injection, as 'exc.threshold' does"
        )
    (module,) = holders
    is_stepped = module in [owner._modules.get(k) for k in ("neuron", "synapse", "stimulus")]
    if not is_stepped or module._ranges[constant].single or isinstance(module, GradedSynapse):
        raise ValueError(
            f"{type(module).__name__}'s {constant} cannot change during a run, so it cannot be an "
            "input; assign to it between runs, inside st.carry to keep the state"
        )
    population = name if name in network.populations else str(owner.post)
    size = network.populations[population].size
    return ScheduledConstant(key, name, module, constant, population, size)
