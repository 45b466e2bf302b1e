"""Writes a projection's work: delivery, and the two parts of its rule."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from spiketorch_kernels import graph
from spiketorch_kernels.cpu.network.layouts import (
    Site,
    fetch_ahead,
    incoming,
    listed_site,
    outgoing,
)
from spiketorch_kernels.cpu.network.writer import Writer, batch_share
from spiketorch_kernels.graph import Node
from spiketorch_kernels.network import Projection, Side, Updates

_NEURON = {"pre": "axon", "post": "i"}


class _RulePart:
    """`on_pre` or `on_post` for sample `b`; `side` is where the spike happened."""

    def __init__(self, code: Writer, projection: Projection, side: Side) -> None:
        self._code, self._projection, self._side = code, projection, side
        updates = projection.on_pre if side == "pre" else projection.on_post
        traces = projection.traces
        self._own = {k: v for k, v in updates.items() if k in traces and traces[k].side == side}
        self.per_synapse = {k: v for k, v in updates.items() if k not in self._own}
        self._scales = {
            name: code.scale(name, "b" if name in traces else "0")
            for name in graph.names(updates.values(), "variable")
            if name in traces or name in projection.post.learned
        }
        self._inverses = {k: code.scale(k, "b", inverse=True) for k in updates if k in traces}

    def _read(self, name: str, site: Site) -> str:
        projection, trace = self._projection, self._projection.traces.get(name)
        if name == projection.weight:
            return site.load(name)
        if trace is None:
            sample = "" if name in self._scales else f"b * padded_{projection.post.name} + "
            value = f"load{site.suffix}({name}, {sample}i)"
        elif trace.side == "synapse":
            value = site.own.load(name, f"b * length_{name} + ")
        else:
            suffix = site.suffix if trace.side == "post" else "_one"
            value = f"load{suffix}({name}, b * length_{name} + {_NEURON[trace.side]})"
        return f"({value} * {self._scales[name]})" if name in self._scales else value

    def _values(self, nodes: list[Node], site: Site, known: dict[Node, str]) -> list[str]:
        printer = self._code.printer(
            lambda name: self._read(name, site), site.suffix, site.own.place, known
        )
        return printer.values(nodes)

    def read_own_traces(self) -> dict[Node, str]:
        """Load the spiking neuron's traces once, outside the loop over its synapses."""
        nodes = [
            graph.variable(name)
            for name in graph.names(self.per_synapse.values(), "variable")
            if name in self._projection.traces and self._projection.traces[name].side == self._side
        ]
        return dict(zip(nodes, self._values(nodes, self._neuron_site(), {}), strict=True))

    def update_synapses(self, site: Site, known: dict[Node, str]) -> None:
        code, projection, weight = self._code, self._projection, self._projection.weight
        values = self._values(list(self.per_synapse.values()), site, known)
        for name, value in zip(self.per_synapse, values, strict=True):
            if name != weight:
                stored = site.masked(f"{value} * {self._inverses[name]}")
                code.add(site.own.store(name, stored, f"b * length_{name} + "))
                continue
            if projection.filters is None:
                with code.block("if not rarely(batch > 1)"):
                    _store_bounded(code, projection, site, value)
            with code.block("else") if projection.filters is None else nullcontext():
                pending, change = f"pending_{weight}", f"({value} - {site.load(weight)})"
                code.add(site.store(pending, f"{site.load(pending)} + {change}"))

    def update_own_traces(self) -> None:
        values = self._values(list(self._own.values()), self._neuron_site(), {})
        for name, value in zip(self._own, values, strict=True):
            place = f"b * length_{name} + {_NEURON[self._side]}"
            self._code.add(f"store_one({name}, {place}, {value} * {self._inverses[name]})")

    def _neuron_site(self) -> Site:
        # Negative, so that a neuron's random draws differ from its synapses'.
        return Site("_one", f"-1 - {_NEURON[self._side]}")


def _store_bounded(code: Writer, projection: Projection, site: Site, value: str) -> None:
    assert projection.bound is not None
    (bounded,) = code.printer(lambda _: value, site.suffix, site.place).values([projection.bound])
    kept = code.let(site.masked(bounded))
    # Most arrivals change nothing, and a row that stays clean is not written back to memory.
    # For single weights of a matrix, the test costs more than it saves.
    changed = f"if rarely(any_lane({kept} != {site.load(projection.weight)}))"
    always = site.suffix and projection.layout in ("dense", "all_but_self")
    with nullcontext() if always else code.block(changed):
        code.add(site.store(projection.weight, kept))
        index = code.network.projections.index(projection)
        code.add(f"if rarely(any_lane({kept} != {kept})): spoiled[0] = {index}")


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


def _amplitude(projection: Projection) -> str:
    pre = projection.pre
    return f"load_one(amplitude_{pre.name}, event)" if pre.kind == "given" else "real(1.0)"


def deliver(code: Writer, projection: Projection) -> None:
    """Add the weights of arriving spikes to the inbox, and run the rule's presynaptic part."""
    if projection.schedules_ahead:
        _schedule(code, projection)
        return
    base = code.inbox_start(projection)
    if projection.shares_weight and projection.layout in ("dense", "all_but_self"):
        _deliver_summed(code, projection, base)
        return
    rule, inbox = _RulePart(code, projection, "pre"), projection.inbox
    shared = projection.shares_weight and code.let(f"load_one({projection.weight}, 0)")
    with _each_arrival(code, projection):
        amplitude = code.let(_amplitude(projection))
        known = rule.read_own_traces()
        for site in outgoing(code, projection):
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
    rule = _RulePart(code, projection, "post")
    with code.each_spike(projection.post, code.spike_row(projection.post), "i"):
        if rule.per_synapse:
            known = rule.read_own_traces()
            for site in incoming(code, projection):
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
            for site in outgoing(code, projection) if side == "pre" else incoming(code, projection):
                change = f"{site.load(pending)} * {batch_share(projection.sums_batch)}"
                _store_bounded(code, projection, site, code.let(f"{site.load(weight)} + {change}"))
                code.add(site.store(pending, "real(0.0)"))
