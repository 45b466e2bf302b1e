"""Prints a projection's work on active synapses: delivery, and the two parts of its rule."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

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
from spiketorch_kernels.expr import graph
from spiketorch_kernels.network import phases
from spiketorch_kernels.network.description import MOST_SPIKES


@contextmanager
def _each_arrival(code: Writer) -> Iterator[None]:
    """Sets `source`, `axon`, and in a list by delay that delay's index, `d`."""
    c, by_delay = code.own, code.projection.is_sorted_by_delay
    with code.block(f"for d in range({c.delay_count})") if by_delay else nullcontext():
        row = code.spike_row(code.pre, f"{c.delays}[{'d' if by_delay else 0}]")
        first_axon = code.let(f"d * {code.pre.size}", "first_axon") if by_delay else "0"
        with code.each_spike(code.pre, row, "source"):
            # A matrix's rows are short, and its last delay has just brought them into the cache.
            if code.projection.layout == "indexed" and not code.projection.is_matrix:
                fetch_ahead(code, first_axon)
            code.add(f"axon = {first_axon} + source")
            yield


def _each_own_spike(code: Writer) -> AbstractContextManager[None]:
    return code.each_spike(code.post, code.spike_row(code.post), "i")


def _reached(code: Writer) -> Iterator[Site]:
    """The synapses of `axon` that existed when its arriving spike was fired."""
    for site in outgoing(code):
        if code.projection.grows:
            code.add(
                f"if rarely(now - {code.own.delays}[d] < {code.own.born}[{site.place}]): continue"
            )
        yield site


def _amplitude(code: Writer) -> str:
    is_given = code.projection.pre.kind == "given"
    return f"load_one({code.pre.amplitude}, event)" if is_given else "real(1.0)"


def _shared_weight(code: Writer) -> str | None:
    is_shared = code.projection.shares_weight
    return code.let(f"load_one({code.own.weight}, 0)", "shared") if is_shared else None


def arrive(code: Writer, phase: phases.Arrive) -> None:
    projection, first_step = phase.projection, "0"
    if projection.tracked:  # Both deliveries then have one form.
        own = f"tracked_from_{projection.name}"
        first_step = code.argument(own, "from") if phase.is_tracking else code.number(0, "from")
    with code.block(f"if t >= {first_step}") if projection.tracked else nullcontext():
        if projection.schedules_ahead:
            _schedule(code, phase.inbox, first_step)
        elif projection.shares_weight and projection.layout in ("dense", "all_but_self"):
            _deliver_summed(code, phase.inbox)
        else:
            _deliver(code, phase.inbox)


def _deliver(code: Writer, name: str) -> None:
    projection, base, inbox = code.projection, code.inbox_start(name), code.variable(name)
    rule, shared = RulePart(code, "pre"), _shared_weight(code)
    with _each_arrival(code):
        amplitude = code.let(_amplitude(code), "amplitude")
        if projection.repeats_rule:
            code.add(f"""
                given = {code.pre.amplitude}[event]
                repeats = int(given) if 2 <= given <= {MOST_SPIKES} and int(given) == given else 1
            """)
        known = rule.read_own_traces()
        for site in _reached(code):
            catch_up(code, site)
            weight = shared or code.let(site.load(code.own.weight), "w")
            total = f"load{site.suffix}({inbox}, {base} + i) + {site.masked(weight)} * {amplitude}"
            code.add(f"store{site.suffix}({inbox}, {base} + i, {total})")
            rule.update_synapses(site, {**known, graph.variable(projection.weight): weight})
        rule.update_own_traces()


def _schedule(code: Writer, name: str, first_step: str) -> None:
    """Add each weight to a ring of inboxes, at the step in which it is due.

    The work is the same for any delays. A run starts with an empty ring, and schedules the spikes
    in flight anew. So the ring is no part of the state, and follows any change to the weights.
    """
    c, padded, inbox = code.own, code.post.padded, code.variable(name)
    steps, shared = code.variable(name, "steps_"), _shared_weight(code)
    code.add(f"late = {c.spread} if t == {first_step} else 0")
    with code.block("while late >= 0"):
        row = code.spike_row(code.pre, f"{c.delays}[0] - late")
        with code.each_spike(code.pre, row, "axon"):
            fetch_ahead(code)
            amplitude = code.let(_amplitude(code), "amplitude")
            code.add(f"extent, head = {steps} * {padded}, now % {steps} * {padded}")
            with code.block(f"for n in range({c.out_start}[axon], {c.out_stop}[axon])"):
                weight = shared or listed_site(code, "out").load(c.weight)
                code.add(f"""
                    ahead = {c.out_offset}[n] - late * {padded}
                    if ahead >= 0:
                        slot = head + ahead
                        slot += b * extent - (extent if slot >= extent else 0)
                        store_one({inbox}, slot, load_one({inbox}, slot) + {weight} * {amplitude})
                """)
        code.add("late -= 1")


def _deliver_summed(code: Writer, name: str) -> None:
    """With one weight for all, any number of spikes costs one pass over the targets."""
    row, p = code.spike_row(code.pre, f"{code.own.delays}[0]"), code.post
    with code.block(f"if {code.pre.fired}[{row}]"):
        inbox, base, weight = code.variable(name), code.inbox_start(name), _shared_weight(code)
        spikes = code.let("real(0.0)", "spikes")
        with code.each_spike(code.pre, row, "axon"):
            code.add(f"{spikes} = {spikes} + {_amplitude(code)}")
        with code.each_vector():
            code.add(f"store({inbox}, {base} + i, {weight} * {spikes})")
        if code.projection.layout == "all_but_self":
            with (
                code.each_spike(code.pre, row, "axon"),
                code.block(f"if {p.first} <= axon < {p.last}"),
            ):
                code.add(
                    f"store_one({inbox}, {base} + axon, {weight} * ({spikes} - {_amplitude(code)}))"
                )


def respond(code: Writer, _: phases.Respond) -> None:
    with _each_own_spike(code):
        rule = RulePart(code, "post")
        if rule.per_synapse:
            known = rule.read_own_traces()
            for site in incoming(code):
                catch_up(code, site)
                rule.update_synapses(site, known)
        rule.update_own_traces()


def commit(code: Writer, phase: phases.CommitWeights) -> None:
    """It visits the active synapses again. A drift has made its own commit."""
    if phase.after == "drift":
        return
    projection, is_pre = phase.projection, phase.after == "pre"
    weight, pending = code.own.weight, code.own.pending_weight
    with (
        nullcontext() if projection.filters else code.block("if batch > 1"),
        code.each_sample(),
        _each_arrival(code) if is_pre else _each_own_spike(code),
    ):
        for site in _reached(code) if is_pre else incoming(code):
            change = f"{site.load(pending)} * {batch_share(projection.sums_batch)}"
            store_bounded(code, site, code.let(f"{site.load(weight)} + {change}"))
            code.add(site.store(pending, "real(0.0)"))
