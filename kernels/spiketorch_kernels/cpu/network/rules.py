"""Writes a rule's reads and updates at one site."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import nullcontext

from spiketorch_kernels import graph
from spiketorch_kernels.cpu.network import normalization
from spiketorch_kernels.cpu.network.layouts import Site
from spiketorch_kernels.cpu.network.writer import Writer
from spiketorch_kernels.graph import Node
from spiketorch_kernels.network import Projection, Side, Updates

_NEURON = {"pre": "axon", "post": "i"}


class RuleReader:
    """Evaluates any part of `nodes` for sample `b`."""

    def __init__(self, code: Writer, projection: Projection, nodes: Iterable[Node]) -> None:
        self._code, self._projection = code, projection
        self._scales = {
            name: code.scale(name, "b" if name in projection.traces else "0")
            for name in graph.names(nodes, "variable")
            if name in projection.traces or name in projection.post.learned
        }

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

    def values(self, nodes: list[Node], site: Site, known: dict[Node, str]) -> list[str]:
        printer = self._code.printer(
            lambda name: self._read(name, site), site.suffix, site.own.place, known
        )
        return printer.values(nodes)


class RulePart(RuleReader):
    """`on_pre` or `on_post` for sample `b`; `side` is where the spike happened."""

    def __init__(self, code: Writer, projection: Projection, side: Side) -> None:
        updates = projection.on_pre if side == "pre" else projection.on_post
        super().__init__(code, projection, updates.values())
        self._side, traces = side, projection.traces
        self._own = {k: v for k, v in updates.items() if k in traces and traces[k].side == side}
        self.per_synapse = {k: v for k, v in updates.items() if k not in self._own}
        self._repeats = side == "pre" and projection.repeats_rule
        self._inverses = {k: code.scale(k, "b", inverse=True) for k in updates if k in traces}

    def read_own_traces(self) -> dict[Node, str]:
        """Load the spiking neuron's traces once, outside the loop over its synapses."""
        nodes = [
            graph.variable(name)
            for name in graph.names(self.per_synapse.values(), "variable")
            if name in self._projection.traces and self._projection.traces[name].side == self._side
        ]
        return dict(zip(nodes, self.values(nodes, self._neuron_site(), {}), strict=True))

    def update_synapses(self, site: Site, known: dict[Node, str]) -> None:
        code, projection, weight = self._code, self._projection, self._projection.weight
        values = self._new_values(self.per_synapse, site, known)
        for name, value in zip(self.per_synapse, values, strict=True):
            if name != weight:
                stored = site.masked(f"{value} * {self._inverses[name]}")
                code.add(site.own.store(name, stored, f"b * length_{name} + "))
                continue
            if projection.filters is None:
                with code.block("if not rarely(batch > 1)"):
                    store_bounded(code, projection, site, value)
            with code.block("else") if projection.filters is None else nullcontext():
                pending, change = f"pending_{weight}", f"({value} - {site.load(weight)})"
                code.add(site.store(pending, f"{site.load(pending)} + {change}"))

    def update_own_traces(self) -> None:
        values = self._new_values(self._own, self._neuron_site(), {})
        for name, value in zip(self._own, values, strict=True):
            place = f"b * length_{name} + {_NEURON[self._side]}"
            self._code.add(f"store_one({name}, {place}, {value} * {self._inverses[name]})")

    def _new_values(self, updates: Updates, site: Site, known: dict[Node, str]) -> list[str]:
        """After all `repeats` spikes of an arrival, each of which sees what the last one left."""
        code, values = self._code, self.values(list(updates.values()), site, known)
        if not (self._repeats and updates):
            return values
        # A variable of a loop keeps one type, and the neuron's own traces are single numbers.
        wide = "{}" if site.suffix else "widen({})"
        now = {k: code.let(wide.format(value)) for k, value in zip(updates, values, strict=True)}
        with code.block("if rarely(repeats > 1)"):
            own = {k: node for k, node in self._own.items() if k not in updates}
            first = self.values(list(own.values()), self._neuron_site(), {})
            now |= {k: code.let(value) for k, value in zip(own, first, strict=True)}
            with code.block("for repeat in range(repeats - 1)"):
                seen = known | {graph.variable(k): name for k, name in now.items()}
                new = [*map(wide.format, self.values(list(updates.values()), site, seen))]
                new += self.values(list(own.values()), self._neuron_site(), seen)
                code.add(f"{', '.join(now.values())} = {', '.join(new)}")
        return [now[k] for k in updates]

    def _neuron_site(self) -> Site:
        # Negative, so that a neuron's random draws differ from its synapses'.
        return Site("_one", f"-1 - {_NEURON[self._side]}")


def bounded(code: Writer, projection: Projection, site: Site, value: str) -> str:
    assert projection.bound is not None
    return code.printer(lambda _: value, site.suffix, site.place).values([projection.bound])[0]


def store_bounded(code: Writer, projection: Projection, site: Site, value: str) -> None:
    kept = code.let(site.masked(bounded(code, projection, site, value)))
    # Most arrivals change nothing, and a row that stays clean is not written back to memory.
    # For single weights of a matrix, the test costs more than it saves.
    changed = f"if rarely(any_lane({kept} != {site.load(projection.weight)}))"
    always = site.suffix and projection.layout in ("dense", "all_but_self")
    with nullcontext() if always else code.block(changed):
        code.add(site.store(projection.weight, kept))
        if normalization.watches_changes(projection):
            code.add(f"{normalization.changed(projection)} = 1")
        index = code.network.projections.index(projection)
        code.add(f"if rarely(any_lane({kept} != {kept})): spoiled[0] = {index}")
