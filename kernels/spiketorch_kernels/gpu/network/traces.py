"""Writes the work on a rule's traces that needs no list of synapses.

Between steps every trace is stored as it was when the step ended.
"""

from __future__ import annotations

from collections.abc import Iterable

from spiketorch_kernels import graph
from spiketorch_kernels.gpu.network.draws import Counter, Stream
from spiketorch_kernels.gpu.network.writer import Part, Writer, further_spikes, raster, slot
from spiketorch_kernels.network import Projection, Side, Updates


def decayed(projection: Projection, side: Side) -> Updates:
    """The traces of one side, each after a step's decay."""
    return {
        name: graph.apply("mul", graph.variable(name), trace.decay)
        for name, trace in projection.traces.items()
        if trace.side == side
    }


def own_updates(projection: Projection, side: Side) -> Updates:
    """What a spike on `side` does to the traces of the axon or neuron itself."""
    updates = projection.on_pre if side == "pre" else projection.on_post
    return {name: node for name, node in updates.items() if name in decayed(projection, side)}


def synapse_updates(projection: Projection, side: Side) -> Updates:
    """What a spike on `side` does to each of its synapses."""
    updates = projection.on_pre if side == "pre" else projection.on_post
    return {name: node for name, node in updates.items() if name not in decayed(projection, side)}


def seen_by_rule(projections: Iterable[Projection]) -> list[str]:
    """The targets' variables and traces that `on_post` reads at a synapse."""
    names: list[str] = []
    for c in projections:
        elsewhere = {c.weight, *decayed(c, "pre"), *decayed(c, "synapse")}
        read = graph.names(synapse_updates(c, "post").values(), "variable")
        names += [name for name in read if name not in elsewhere]
    return list(dict.fromkeys(names))


def advance_axons(code: Writer, projection: Projection) -> Part:
    """Decay the presynaptic traces, and update those at which a spike has arrived.

    Each has one thread. The spikes are those of earlier steps, which this launch leaves alone.
    """
    c, pre = projection.name, projection.pre
    decays, updates = decayed(projection, "pre"), own_updates(projection, "pre")
    counter = Counter("i", stream=Stream.TRACE)
    code.block_of(f"axons_{c}")
    code.load_constants([*decays.values(), *updates.values()])
    code.add(f"""
        t = start
        at = b * axons_{c} + i
        delay = tl.load(delays_{c} + i // size_{pre.name}, mask=inside, other=0)
        spike = {raster(pre, slot(pre, "t - delay"), "b", f"i % size_{pre.name}")}
        given = tl.load(spike, mask=inside, other=0)
    """)
    read = "tl.load({} + at, mask=inside, other=0)".format
    old = dict(zip(decays, code.values(list(decays.values()), read, counter), strict=True))
    values = code.values(list(updates.values()), old.__getitem__, counter)
    new = dict(zip(updates, values, strict=True))
    now = old | {k: code.let(f"tl.where(given != 0, {v}, {old[k]})") for k, v in new.items()}
    if projection.repeats_rule and updates:
        code.add(f"further = {further_spikes('given')}")
        with code.block("for repeat in range(tl.max(further, 0))"):
            values = code.values(list(updates.values()), now.__getitem__, counter)
            for name, value in zip(updates, values, strict=True):
                code.add(f"{now[name]} = tl.where(repeat < further, {value}, {now[name]})")
    for name, value in now.items():
        code.add(f"tl.store({name} + at, {value}, mask=inside)")
    return Part(c, code, lambda shape: shape.batch * shape.blocks(projection.axons))


def fading(projection: Projection) -> Updates:
    """The per-synapse traces that do decay."""
    return {k: node for k, node in decayed(projection, "synapse").items() if node.op != "variable"}


def decay_synapses(code: Writer, projection: Projection) -> Part:
    """Each trace has one thread."""
    c, decays = projection.name, fading(projection)
    code.block_of(f"slots_{c}")
    code.load_constants(decays.values())
    code.add(f"at = b * slots_{c} + i")
    read = "tl.load({} + at, mask=inside, other=0)".format
    values = code.values(list(decays.values()), read, Counter("i"))
    for name, value in zip(decays, values, strict=True):
        code.add(f"tl.store({name} + at, {value}, mask=inside)")
    return Part(c, code, lambda shape: shape.batch * shape.blocks(projection.synapse_slots))
