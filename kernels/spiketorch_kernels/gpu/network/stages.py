"""Prints a network's phases, and sorts them into the stages of a group of steps.

No spike of a group is due before the group ends, so one stage delivers all that arrives in it and
one takes the neurons through it. The parts of a stage touch no data of each other's. Between two
stages lies a barrier in `persistent.py`, and the end of a launch in `grids.py`.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import torch

from spiketorch_kernels.expr.hoist import Hoisted
from spiketorch_kernels.gpu.network import (
    grading,
    neurons,
    projections,
    recorder,
    sources,
    traces,
    weights,
)
from spiketorch_kernels.gpu.network.writer import Part, Writer
from spiketorch_kernels.network import analysis, phases
from spiketorch_kernels.network.description import Network
from spiketorch_kernels.network.writer import Printers

PRINTERS: Printers = {
    phases.Normalize: weights.normalize,
    phases.DecayTraces: traces.decay_synapses,
    phases.Arrive: projections.arrive,
    phases.CommitWeights: weights.commit,
    phases.Reduce: neurons.reduce,
    phases.TraceArrivals: traces.advance_axons,
    phases.Emit: sources.emit,
    phases.Integrate: neurons.advance,
    phases.Respond: projections.respond,
    phases.Drift: weights.drift,
    phases.Send: grading.send,
    phases.Record: recorder.sample,  # Spikes are recorded as they are published.
    # A neuron's own phases are all in Integrate, with its variables in registers.
    **dict.fromkeys([phases.DecayLearned, phases.TakeInput, phases.CommitLearned, phases.Reset]),
}


class Stages(NamedTuple):
    parts: dict[str, list[Part]]
    """By the name of their stage, in order."""
    longest_group: int


def stages(
    network: Network, step: Sequence[phases.Phase], hoisted: Hoisted, dtype: torch.dtype
) -> Stages:
    parts = []
    for phase in step:
        code, printer = Writer(network, phase, hoisted, dtype), PRINTERS[type(phase)]
        if printer and (tasks := printer(code, phase)):
            parts.append(Part(code, tasks))
    is_stepwise = any(_needs_single_steps(part.code.phase) for part in parts)
    longest = 1 if is_stepwise else analysis.longest_group(step)
    # A source's spikes may be due within their own group, but depend on nothing in it.
    sources_lead = any(
        c.pre.kind != "neuron" and c.delays[0] < longest for c in network.projections
    )

    def name(part: Part) -> str:
        is_source = isinstance(part.code.phase, phases.Emit)
        return "emit" if is_source and sources_lead else _stage_name(part.code.phase)

    parts.sort(key=lambda part: name(part) != "emit")
    return Stages({key: list(each) for key, each in groupby(parts, name)}, longest)


def _stage_name(phase: phases.Phase) -> str:
    if isinstance(phase, phases.TraceArrivals | phases.Emit | phases.Integrate):
        return "advance"
    if isinstance(phase, phases.CommitWeights):
        return f"commit_{phase.after}"
    return "decay" if isinstance(phase, phases.DecayTraces) else type(phase).__name__.lower()


def _needs_single_steps(phase: phases.Phase) -> bool:
    """The traces of axons and neurons do not: they go through a group as the neurons do."""
    at_synapses = phase.has_rule and not isinstance(phase, phases.TraceArrivals)
    return at_synapses or isinstance(phase, phases.Reduce | phases.Send)
