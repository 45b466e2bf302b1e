"""Prints the steps of a neuron population.

A variable `x` is held in the register `r_x`. Each element of state has one task that reads
and writes it, and within it one thread. Only an earlier stage adds to the inboxes.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from spiketorch_kernels.expr import graph
from spiketorch_kernels.expr.graph import Node
from spiketorch_kernels.gpu.network import spikes
from spiketorch_kernels.gpu.network.draws import Counter, Stream
from spiketorch_kernels.gpu.network.sources import fed
from spiketorch_kernels.gpu.network.traces import decayed, seen_by_rule
from spiketorch_kernels.gpu.network.writer import Tasks, Writer, inbox, raster, slot, spread
from spiketorch_kernels.network import phases
from spiketorch_kernels.network.description import Population, Updates


class _Cells:
    """The pieces of a step, for neurons `i` of sample `b`."""

    def __init__(self, code: Writer) -> None:
        self._code, self._population = code, (population := code.population)
        self._incoming = [c for c in code.network.projections if c.post is population]
        self._decays: Updates = {}
        self._responses: Updates = {}
        for projection in self._incoming:
            self._decays |= decayed(projection, "post")
            self._responses |= projection.own_updates("post")
        self._state = [*population.state, *self._decays]
        self._at = f"b * {code.post.size} + i"

    def load_constants(self) -> None:
        population = self._population
        updates = population.advance, population.on_spike, self._decays, self._responses
        nodes = [node for each in updates for node in each.values()]
        self._code.load_constants([*nodes, population.margin or graph.ZERO])

    def load_learned(self) -> None:
        for name in self._population.learned:
            self._code.add(
                f"precise_{name} = tl.load({self._code.variable(name)} + i, mask=inside, other=0)"
            )
        self._round_learned()

    def decay_learned(self) -> None:
        for name, factor in self._population.learned.items():
            self._code.add(f"precise_{name} *= {self._code.precise(factor)}")
        self._round_learned()

    def _round_learned(self) -> None:
        for name in self._population.learned:
            self._code.add(f"r_{name} = precise_{name}.to({self._code.real})")

    def load_state(self) -> None:
        for name in self._state:
            address = f"{self._code.variable(name)} + {self._at}"
            self._code.add(f"r_{name} = tl.load({address}, mask=inside, other=0)")

    def store_state(self) -> None:
        for name in self._state:
            self._code.add(
                f"tl.store({self._code.variable(name)} + {self._at}, r_{name}, mask=inside)"
            )

    def load_inputs(self, clear: bool) -> None:
        code = self._code
        for name in self._population.inputs:
            code.add(f"r_{name} = {fed(code, name)}")
        for projection in self._incoming:
            lags = code.variable(projection.inbox, "steps_")
            address = code.let(inbox(code, projection.inbox, f"t % {lags}"), "address")
            code.add(f"r_{projection.inbox} = tl.load({address}, mask=inside, other=0)")
            if clear:
                code.add(f"tl.store({address}, 0, mask=inside & (r_{projection.inbox} != 0))")

    def values(self, nodes: Iterable[Node], known: dict[Node, str] | None = None) -> list[str]:
        return self._code.values(list(nodes), "r_{}".format, Counter("i"), known)

    def integrate(self) -> None:
        code, population = self._code, self._population
        self.load_inputs(clear=True)
        totals = population.reductions
        known = {
            node: code.let(spread(f"tl.load({code.post.reduced} + b * {len(totals)} + {k})"))
            for k, node in enumerate(totals)
        }
        updates = population.advance | self._decays
        *values, margin = self.values([*updates.values(), population.margin or graph.ZERO], known)
        self._assign(updates, values)
        if population.margin is not None:
            code.add(f"fired = inside & ({margin} >= 0)")
            spikes.publish(code)

    def respond_and_reset(self) -> None:
        """The rules' synapses follow in a later stage, so keep what they must see."""
        if self._population.margin is None:
            return
        for name in seen_by_rule(self._incoming):
            self._code.add(
                f"tl.store({self._code.variable(name, 'seen_')} + {self._at}, r_{name}, mask=fired)"
            )
        counter = Counter("i", stream=Stream.TRACE)
        values = self._code.values(list(self._responses.values()), "r_{}".format, counter)
        values += self.values(self._population.on_spike.values())
        self._assign(self._responses | self._population.on_spike, values, where="fired")

    def _assign(self, names: Iterable[str], values: list[str], where: str = "") -> None:
        for name, value in zip(names, values, strict=True):
            new = f"tl.where({where}, {value}, r_{name})" if where else value
            if name in self._population.learned:
                self._code.add(f"change_{name} += {new} - r_{name}")
            else:
                self._code.add(f"r_{name} = {new}")

    @contextmanager
    def each_sample(self, updates: Updates) -> Iterator[None]:
        """Loop over the batch, then apply what it asked of the learned variables in `updates`."""
        code, population = self._code, self._population
        changed = [name for name in population.learned if name in updates]
        for name in changed:
            code.add(f"change_{name} = {code.zeros}")
        with code.block("for sample in range(batch)"):
            code.add("b = tl.cast(sample, tl.int64)")
            self.load_state()
            yield
            self.store_state()
        for name in changed:
            change = code.over_batch(f"change_{name}", population.sums_batch)
            code.add(f"precise_{name} += ({change}).to(tl.float64)")
        self._round_learned()
        # The next pass reads what this one stored.
        code.add("tl.debug_barrier()")


def advance(code: Writer, phase: phases.Integrate) -> Tasks:
    population, cells = phase.population, _Cells(code)
    if population.learning:
        _advance_together(code, cells, population)
    else:
        code.block_of(code.post.size)
        cells.load_constants()
        cells.load_learned()
        cells.load_state()
        with code.block("for step in range(steps)"):
            code.add("t = start + step")
            cells.integrate()
            cells.respond_and_reset()
        cells.store_state()
    spikes.clear_next_lists(code)

    def tasks(samples: int, blocks: int) -> int:
        return blocks if population.learning else samples * blocks

    return lambda shape: tasks(shape.batch, shape.blocks(population.size))


def _advance_together(code: Writer, cells: _Cells, population: Population) -> None:
    """The batch shares learned variables, so one task takes all samples of its neurons."""
    code.add(f"""
        i = task.to(tl.int64) * BLOCK + offsets
        inside = i < {code.post.size}
    """)
    cells.load_constants()
    cells.load_learned()
    with code.block("for step in range(steps)"):
        code.add("t = start + step")
        cells.decay_learned()
        if population.learned.keys().isdisjoint(population.advance):
            with cells.each_sample(population.on_spike):
                cells.integrate()
                cells.respond_and_reset()
        else:
            with cells.each_sample(population.advance):
                cells.integrate()
            if population.margin is not None:
                with cells.each_sample(population.on_spike):
                    spike = raster(code.post, slot(code.post), "b", "i")
                    code.add(f"fired = tl.load({spike}, mask=inside, other=0) != 0")
                    cells.respond_and_reset()
    for name in population.learned:
        code.add(f"tl.store({code.variable(name)} + i, precise_{name}, mask=inside)")


def reduce(code: Writer, phase: phases.Reduce) -> Tasks:
    """One task a sample works out the sums and maxima. It writes nothing else."""
    population, p, cells, totals = phase.population, code.post, _Cells(code), phase.nodes
    code.add("b = first_sample + task.to(tl.int64)\nt = start")
    known: dict[Node, str] = {}
    for k, node in enumerate(totals):
        neutral = "0" if node.op == "sum" else "float('-inf')"
        running = code.let(f"tl.full((BLOCK,), {neutral}, {code.real})")
        with code.block(f"for first in range(0, {p.size}, BLOCK)"):
            code.add(f"i = tl.cast(first, tl.int64) + offsets\ninside = i < {p.size}")
            code.load_constants(node.args)
            cells.load_learned()
            if population.learning:
                cells.decay_learned()
            cells.load_state()
            cells.load_inputs(clear=False)
            (x,) = cells.values(node.args, known)
            joined = f"{running} + {x}" if node.op == "sum" else f"tl.maximum({running}, {x})"
            code.add(f"{running} = tl.where(inside, {joined}, {running})")
        total = code.let(f"tl.{'sum' if node.op == 'sum' else 'max'}({running}, 0)")
        code.add(f"tl.store({p.reduced} + b * {len(totals)} + {k}, {total})")
        known[node] = code.let(spread(total))
    return lambda shape: shape.batch
