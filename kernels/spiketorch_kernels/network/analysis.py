"""What follows from the phases' declarations, for any back end."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

from spiketorch_kernels.network.phases import Integrate, Phase

T = TypeVar("T")

_LONGEST_GROUP = 64


def longest_group(phases: Sequence[Phase]) -> int:
    """The most steps that neurons may take before they need each other's spikes.

    That is the timestep grouping of Ahmad (2019). A source's spikes are known ahead, and a spike
    that is not delayed concerns only the neuron that fired it.
    """
    awaited = [phase.spikes for phase in phases if phase.spikes]
    delays = [delay for population, delay in awaited if delay and population.kind == "neuron"]
    return min([_LONGEST_GROUP, *delays])


def can_divide(phases: Sequence[Phase]) -> bool:
    """Whether threads may each take some of every population's neurons."""
    return not any(phase.joins_targets for phase in phases)


def may_sleep(phase: Integrate) -> bool:
    """Whether a step depends on nothing but the neuron's own state and inboxes.

    Then neurons that one step leaves unchanged can be skipped, exactly, until input arrives.
    """
    return not (phase.is_random or phase.population.learned or phase.population.reductions)


def alike(
    printed: Sequence[tuple[Phase, T]], form: Callable[[T], Hashable]
) -> list[list[tuple[Phase, T]]]:
    """The phases in batches of one form, which may share their code.

    A phase joins an earlier batch if only phases of its own type lie between, and it conflicts
    with none of them.
    """
    batches: list[tuple[tuple[type[Phase], Hashable], list[tuple[Phase, T]]]] = []
    for phase, code in printed:
        own = type(phase), form(code)
        joined = None
        for theirs, batch in reversed(batches):
            if theirs == own:
                joined = batch
                break
            if any(type(k) is not type(phase) or phase.conflicts_with(k) for k, _ in batch):
                break
        if joined is None:
            batches.append((own, [(phase, code)]))
        else:
            joined.append((phase, code))
    return [batch for _, batch in batches]
