"""Writes a projection's work: delivery, and the two parts of its rule."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from spiketorch_kernels import graph
from spiketorch_kernels.cpu.network.drift import catch_up
from spiketorch_kernels.cpu.network.layouts import (
    Site,
    fetch_ahead,
    incoming,
    listed_site,
    outgoing,
)
from spiketorch_kernels.cpu.network.rules import RulePart, store_bounded
from spiketorch_kernels.cpu.network.writer import Writer, batch_share
from spiketorch_kernels.network import MOST_SPIKES, Projection, Side, Updates


@contextmanager
def _each_arrival(code: Writer, projection: Projection) -> Iterator[None]:
    c, is_indexed = projection.name, projection.layout == "indexed"
    with code.block(f"for lane in range(lanes_{c})") if is_indexed else nullcontext():
        row = code.spike_row(projection.pre, f"delays_{c}[{'lane' if is_indexed else 0}]")
        with code.each_spike(projection.pre, row, "axon"):
            if is_indexed:
                first_axon = code.let(f"lane * size_{projection.pre.name}", "first")
                fetch_ahead(code, projection, row, first_axon)
                code.add(f"axon += {first_axon}")
            yield


def _reached(code: Writer, projection: Projection) -> Iterator[Site]:
    """The synapses of `axon` that existed when its arriving spike was fired."""
    for site in outgoing(code, projection):
        if projection.grows:
            fired = f"now - delays_{projection.name}[lane]"
            code.add(f"if rarely({fired} < {projection.born}[{site.place}]): continue")
        yield site


def _amplitude(projection: Projection) -> str:
    pre = projection.pre
    return f"load_one(amplitude_{pre.name}, event)" if pre.kind == "given" else "real(1.0)"


def _count_spikes(code: Writer, projection: Projection) -> None:
    code.add(f"""
        given = amplitude_{projection.pre.name}[event]
        repeats = int(given) if 2 <= given <= {MOST_SPIKES} and int(given) == given else 1
    """)


def deliver(code: Writer, projection: Projection) -> None:
    """Add the weights of arriving spikes to the inbox, and run the rule's presynaptic part."""
    if projection.schedules_ahead:
        _schedule(code, projection)
        return
    base = code.inbox_start(projection)
    if projection.shares_weight and projection.layout in ("dense", "all_but_self"):
        _deliver_summed(code, projection, base)
        return
    rule, inbox = RulePart(code, projection, "pre"), projection.inbox
    shared = projection.shares_weight and code.let(f"load_one({projection.weight}, 0)")
    with _each_arrival(code, projection):
        amplitude = code.let(_amplitude(projection))
        if projection.repeats_rule:
            _count_spikes(code, projection)
        known = rule.read_own_traces()
        for site in _reached(code, projection):
            catch_up(code, projection, site)
            weight = shared or code.let(site.load(projection.weight))
            total = f"load{site.suffix}({inbox}, {base} + i) + {site.masked(weight)} * {amplitude}"
            code.add(f"store{site.suffix}({inbox}, {base} + i, {total})")
            rule.update_synapses(site, {**known, graph.variable(projection.weight): weight})
        rule.update_own_traces()


def _schedule(code: Writer, projection: Projection) -> None:
    """Add each weight to a ring of inboxes, at the step in which it is due.

    The work is the same for any delays. A run starts by scheduling the spikes in flight anew,
    so that the ring is no part of the state, and follows any change to the weights.
    """
    c, p, inbox = projection.name, projection.post.name, projection.inbox
    extent = code.let(f"lags_{c} * padded_{p}", "extent")
    base = code.let(f"b * {extent}", "base")
    with (
        code.block("if t == 0"),
        code.block(f"for slot in range({base}, {base} + {extent}, padded_{p})"),
        code.each_vector(projection.post),
    ):
        code.add(f"store({inbox}, slot + i, real(0.0))")
    head = code.let(f"now % lags_{c} * padded_{p}", "head")
    shared = projection.shares_weight and code.let(f"load_one({projection.weight}, 0)")
    with code.block(f"for late in range(lags_{c} - 1 if t == 0 else 0, -1, -1)"):
        row = code.spike_row(projection.pre, f"delays_{c}[0] - late")
        with code.each_spike(projection.pre, row, "axon"):
            fetch_ahead(code, projection, row)
            amplitude = code.let(_amplitude(projection))
            with code.block(f"for n in range(out_start_{c}[axon], out_stop_{c}[axon])"):
                weight = shared or listed_site(code, projection, "out").load(projection.weight)
                code.add(f"""
                    ahead = out_offset_{c}[n] - late * padded_{p}
                    if ahead >= 0:
                        slot = {head} + ahead
                        slot += {base} - ({extent} if slot >= {extent} else 0)
                        store_one({inbox}, slot, load_one({inbox}, slot) + {weight} * {amplitude})
                """)


def _deliver_summed(code: Writer, projection: Projection, base: str) -> None:
    """With one weight for all, any number of spikes costs one pass over the targets."""
    inbox, weight = projection.inbox, f"load_one({projection.weight}, 0)"
    row = code.spike_row(projection.pre, f"delays_{projection.name}[0]")
    with code.block(f"if fired_{projection.pre.name}[{row}]"):
        spikes = code.let("real(0.0)", "spikes")
        with code.each_spike(projection.pre, row, "axon"):
            code.add(f"{spikes} = {spikes} + {_amplitude(projection)}")
        with code.each_vector(projection.post):
            code.add(f"store({inbox}, {base} + i, {weight} * {spikes})")
        if projection.layout == "all_but_self":
            p = projection.post.name
            with (
                code.each_spike(projection.pre, row, "axon"),
                code.block(f"if first_{p} <= axon < last_{p}"),
            ):
                others = f"{spikes} - {_amplitude(projection)}"
                code.add(f"store_one({inbox}, {base} + axon, {weight} * ({others}))")


def respond(code: Writer, projection: Projection) -> None:
    """Run the rule's postsynaptic part."""
    if not projection.on_post:
        return
    rule = RulePart(code, projection, "post")
    with code.each_spike(projection.post, code.spike_row(projection.post), "i"):
        if rule.per_synapse:
            known = rule.read_own_traces()
            for site in incoming(code, projection):
                catch_up(code, projection, site)
                rule.update_synapses(site, known)
        rule.update_own_traces()


def commit(code: Writer, projection: Projection, side: Side) -> None:
    """Reduce and bound the updates of a batch or of shared weights, by visiting them again."""
    updates: Updates = projection.on_pre if side == "pre" else projection.on_post
    if projection.weight not in updates:
        return
    weight, pending = projection.weight, f"pending_{projection.weight}"
    with nullcontext() if projection.filters else code.block("if batch > 1"), code.each_sample():
        if side == "pre":
            events = _each_arrival(code, projection)
        else:
            events = code.each_spike(projection.post, code.spike_row(projection.post), "i")
        with events:
            for site in _reached(code, projection) if side == "pre" else incoming(code, projection):
                change = f"{site.load(pending)} * {batch_share(projection.sums_batch)}"
                store_bounded(code, projection, site, code.let(f"{site.load(weight)} + {change}"))
                code.add(site.store(pending, "real(0.0)"))
