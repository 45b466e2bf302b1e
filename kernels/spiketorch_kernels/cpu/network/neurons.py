"""Writes the step of a neuron population: one vector pass, then work per spike."""

from __future__ import annotations

from collections.abc import Mapping

from spiketorch_kernels import graph
from spiketorch_kernels.cpu import LANES
from spiketorch_kernels.cpu.expressions import Printer
from spiketorch_kernels.cpu.network.sources import feed_input
from spiketorch_kernels.cpu.network.writer import Writer, batch_share, draw_key
from spiketorch_kernels.graph import Node
from spiketorch_kernels.network import Population, Updates

_SLEEP_CHECK_STEPS = 16


class Neurons:
    """Reads and writes the variables of neuron `i` of sample `b`, or of the vector from there."""

    def __init__(self, code: Writer, population: Population, suffix: str) -> None:
        self._code, self._population, self._suffix = code, population, suffix
        self._start = code.let(f"b * padded_{population.name}", "base")
        self.starts: dict[str, str] = {}
        """For the variables whose present values lie elsewhere than the sample's state."""
        self._scales = {name: code.scale(name, "0") for name in population.learned}

    def read(self, name: str) -> str:
        if name in self._scales:
            return f"(load{self._suffix}({name}, i) * {self._scales[name]})"
        place = "i" if name in self._code.hoisted.arrays else self._place(name)
        return f"load{self._suffix}({name}, {place})"

    def _place(self, name: str) -> str:
        return f"{self.starts.get(name, self._start)} + i"

    def printer(
        self, known: Mapping[Node, str] | None = None, keys: Mapping[Node, str] | None = None
    ) -> Printer:
        return self._code.printer(self.read, self._suffix, "i", known, keys)

    def write(self, name: str, value: str) -> None:
        load, store = f"load{self._suffix}", f"store{self._suffix}"
        if name not in self._scales:
            self._code.add(f"{store}({name}, {self._place(name)}, {value})")
            return
        stored = self._code.let(f"{value} / {self._scales[name]}")
        self._code.add(f"""
            if batch == 1:
                {store}({name}, i, {stored})
            else:
                {store}(pending_{name}, i, {load}(pending_{name}, i) + ({stored} - {load}({name}, i)))
        """)  # noqa: E501


def advance(code: Writer, population: Population) -> None:
    p = population.name
    neurons = Neurons(code, population, "")
    incoming = [c for c in code.network.projections if c.post is population]
    neurons.starts = {c.inbox: code.inbox_start(c) for c in incoming if c.schedules_ahead}
    for name in population.inputs:
        feed_input(code, population, name)
    inboxes = [*(c.inbox for c in incoming), *population.inputs]
    updates = population.advance | dict.fromkeys(inboxes, graph.ZERO)
    nodes = list(updates.values())
    if population.margin is not None:
        nodes.append(population.margin)
    reduced = _reduce(code, p, neurons, nodes)
    may_sleep = _may_sleep(population, nodes)

    row = code.spike_row(population)
    asleep = f"asleep_{p}[(b * padded_{p} + i) >> {LANES.bit_length() - 1}]"
    draws = [node for node in graph.walk(nodes) if node.op in graph.RANDOM_OPS]
    keys = {node: code.let(draw_key(node), "key") for node in draws}
    if may_sleep:
        # Constants may have changed since the last run.
        with code.block("if t == 0"), code.each_vector(population):
            code.add(f"{asleep} = 0")
    highest = code.let("widen(real(-1.0))", "highest")
    with code.each_vector(population):
        if may_sleep:
            arrivals = " | ".join(f"({neurons.read(inbox)} != real(0.0))" for inbox in inboxes)
            with code.block(f"if {asleep}"):
                code.add(f"if not any_lane({arrivals}): continue" if inboxes else "continue")
                code.add(f"{asleep} = 0" if inboxes else "")
        values = neurons.printer(reduced, keys).values(nodes)
        if may_sleep:
            changes = [
                f"({new} != {neurons.read(k)})" for k, new in zip(updates, values, strict=False)
            ]
            fires = [f"(real(0.0) <= {margin})" for margin in values[len(updates) :]]
            stirs = " | ".join(changes + fires)
            code.add(
                f"if t & {_SLEEP_CHECK_STEPS - 1} == 0 and not any_lane({stirs}): {asleep} = 1"
            )
        for name, value in zip(updates, values, strict=False):
            neurons.write(name, value)
        if population.margin is not None:
            neurons.write(f"margin_{p}", values[-1])
            code.add(f"{highest} = at_least({highest}, {values[-1]})")
    # Listing spikes in a pass of its own keeps the long loop free of branches that wait for it.
    code.add("count = 0")
    if population.margin is not None:
        with code.block(f"if any_lane(real(0.0) <= {highest})"), code.each_vector(population):
            code.add(f"""
                bits = lane_bits(real(0.0) <= {neurons.read(f"margin_{p}")})
                while bits:
                    n = i + lowest_bit(bits)
                    bits &= bits - 1
                    if n < size_{p}:
                        count += 1
                        fired_{p}[{row} + count] = n
            """)
    code.add(f"fired_{p}[{row}] = count")


def _may_sleep(population: Population, nodes: list[Node]) -> bool:
    """Whether a step depends on nothing but the neuron's own state and inboxes.

    Then a vector that one step leaves unchanged can be skipped, exactly, until input arrives.
    """
    outside = graph.RANDOM_OPS | graph.REDUCTION_OPS
    return not population.learned and not any(node.op in outside for node in graph.walk(nodes))


def _reduce(code: Writer, p: str, neurons: Neurons, nodes: list[Node]) -> dict[Node, str]:
    """One extra pass for each sum or maximum over the population."""
    reduced: dict[Node, str] = {}
    for node in graph.walk(nodes):
        if node.op in graph.REDUCTION_OPS:
            neutral = "real(0.0)" if node.op == "sum" else "real(-inf)"
            running = code.let(f"widen({neutral})")
            with code.block(f"for i in range(0, size_{p}, {LANES})"):
                (value,) = neurons.printer(reduced).values(node.args)
                term = f"where(lanes_below(size_{p} - i), {value}, {neutral})"
                combined = (
                    f"{running} + {term}" if node.op == "sum" else f"maximum({running}, {term})"
                )
                code.add(f"{running} = {combined}")
            reduced[node] = code.let(f"{node.op}_of_lanes({running})")
    return reduced


def reset(code: Writer, population: Population) -> None:
    if not population.on_spike:
        return
    neurons = Neurons(code, population, "_one")
    with code.each_spike(population, code.spike_row(population), "i"):
        values = neurons.printer().values(list(population.on_spike.values()))
        for name, value in zip(population.on_spike, values, strict=True):
            neurons.write(name, value)


def commit(code: Writer, population: Population, updates: Updates) -> None:
    """Apply what the samples of a batch asked of the learned variables in `updates`."""
    with code.block("if batch > 1"), code.each_vector(population):
        for name in population.learned:
            if name in updates:
                change = f"load(pending_{name}, i) * {batch_share(population.sums_batch)}"
                code.add(f"""
                    store({name}, i, load({name}, i) + {change})
                    store(pending_{name}, i, real(0.0))
                """)
