"""Prints the work on a rule's traces that needs no list of synapses.

Between steps every trace is stored as it was when the step ended.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial

from spiketorch_kernels.expr import graph
from spiketorch_kernels.gpu.network.draws import Counter, Stream
from spiketorch_kernels.gpu.network.writer import Tasks, Writer, further_spikes, raster, slot
from spiketorch_kernels.network import phases
from spiketorch_kernels.network.description import Projection, Side, Updates


def decayed(projection: Projection, side: Side) -> Updates:
    """The traces of one side, each after a step's decay."""
    return phases.decayed({k: trace.decay for k, trace in projection.traces_of(side).items()})


def seen_by_rule(projections: Iterable[Projection]) -> list[str]:
    """The targets' variables and traces that `on_post` reads at a synapse."""
    names: list[str] = []
    for c in projections:
        elsewhere = {c.weight, *decayed(c, "pre"), *decayed(c, "synapse")}
        read = graph.names(c.synapse_updates("post").values(), "variable")
        names += [name for name in read if name not in elsewhere]
    return list(dict.fromkeys(names))


def advance_axons(code: Writer, phase: phases.TraceArrivals) -> Tasks:
    """Decay the presynaptic traces, and update those at which a spike has arrived.

    Each has one thread. The spikes are those of earlier stages, which this one leaves alone.
    """
    projection, c, pre = phase.projection, code.own, code.pre
    decays, updates = decayed(projection, "pre"), phase.updates
    counter = Counter("i", stream=Stream.TRACE)
    code.block_of(c.axons)
    code.load_constants([*decays.values(), *updates.values()])
    code.add(f"""
        at = b * {c.axons} + i
        delay = tl.load({c.delays} + i // {pre.size}, mask=inside, other=0)
    """)
    now = {name: code.let(_read(code, name)) for name in decays}

    def update(nodes: Updates, where: str) -> None:
        values = code.values(list(nodes.values()), now.__getitem__, counter)
        for name, value in zip(nodes, values, strict=True):
            code.add(f"{now[name]} = tl.where({where}, {value}, {now[name]})")

    with code.block("for step in range(steps)"):
        code.add(f"""
            t = start + step
            spike = {raster(pre, slot(pre, "t - delay"), "b", f"i % {pre.size}")}
            given = tl.load(spike, mask=inside, other=0)
        """)
        update(decays, "inside")
        update(updates, "given != 0")
        if projection.repeats_rule and updates:
            code.add(f"further = {further_spikes('given')}")
            with code.block("for repeat in range(tl.max(further, 0))"):
                update(updates, "repeat < further")
    for name, value in now.items():
        code.add(f"tl.store({code.variable(name)} + at, {value}, mask=inside)")
    return lambda shape: shape.batch * shape.blocks(projection.axons)


def _read(code: Writer, name: str) -> str:
    return f"tl.load({code.variable(name)} + at, mask=inside, other=0)"


def decay_synapses(code: Writer, phase: phases.DecayTraces) -> Tasks | None:
    """Each trace has one thread. Those of axons and neurons decay where they are updated."""
    projection, slots = phase.projection, code.own.slots
    decays = {
        k: node for k, node in decayed(projection, "synapse").items() if node.op != "variable"
    }
    if not decays:
        return None
    code.block_of(slots)
    code.load_constants(decays.values())
    code.add(f"t = start\nat = b * {slots} + i")
    values = code.values(list(decays.values()), partial(_read, code), Counter("i"))
    for name, value in zip(decays, values, strict=True):
        code.add(f"tl.store({code.variable(name)} + at, {value}, mask=inside)")
    return lambda shape: shape.batch * shape.blocks(projection.synapse_slots)
