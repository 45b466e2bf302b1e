"""Prints a projection's work on active synapses: delivery, and the two parts of its rule.

The number of tasks is fixed. They read on the device how many spikes there are, and deal them out.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from spiketorch_kernels.expr import graph
from spiketorch_kernels.expr.graph import Node
from spiketorch_kernels.gpu.network import layouts, wiring
from spiketorch_kernels.gpu.network.draws import Counter
from spiketorch_kernels.gpu.network.traces import decayed
from spiketorch_kernels.gpu.network.writer import (
    Shape,
    Tasks,
    Writer,
    further_spikes,
    inbox,
    list_count,
    list_entries,
    raster,
    slot,
    spread,
)
from spiketorch_kernels.network import phases
from spiketorch_kernels.network.convolution import Direction
from spiketorch_kernels.network.description import Projection, Side, Updates
from spiketorch_kernels.network.writer import Arguments


class _Spike:
    """What a spike on `side` does to a block of its synapses."""

    def __init__(self, code: Writer, side: Side) -> None:
        self._code, self._projection, self._side = code, (projection := code.projection), side
        self._updates = projection.synapse_updates(side)
        self.direction: Direction = "out" if side == "pre" else "in"
        self.population = projection.pre if side == "pre" else projection.post
        self.spikers = code.pre if side == "pre" else code.post
        self._repeats = side == "pre" and projection.repeats_rule and bool(self._updates)
        self._own_first: Updates = {}
        self._again: Updates = {}
        if side == "pre":
            # These traces are stored as the last step left them. `advance` decays them for good.
            decays = decayed(projection, "pre") | decayed(projection, "post")
            now = {graph.variable(name): node for name, node in decays.items()}
            if self._repeats:
                own = projection.own_updates(side)
                self._own_first = {k: graph.substitute(node, now) for k, node in own.items()}
                others = {old: new for old, new in now.items() if old.name not in own}
                each = (self._updates | own).items()
                self._again = {k: graph.substitute(node, others) for k, node in each}
            self._updates = {k: graph.substitute(node, now) for k, node in self._updates.items()}
        self._stores_weight = projection.weight in self._updates and not projection.defers
        self._bound: Node = projection.bound or graph.ZERO

    def load_constants(self) -> None:
        updates = self._updates, self._own_first, self._again
        self._code.load_constants(
            [*(node for each in updates for node in each.values()), self._bound]
        )

    def _read(self, name: str) -> str:
        code, projection, post = self._code, self._projection, self._projection.post
        c, trace = code.own, projection.traces.get(name)
        if name == projection.weight:
            return "w"
        if name == projection.released:
            return code.zeros
        if name in projection.tables:
            return f"tl.load({code.variable(name)} + place, mask=present, other=0)"
        if trace is not None and trace.side != "post":
            at = f"b * {c.axons} + axon" if trace.side == "pre" else f"b * {c.slots} + synapse"
            return f"tl.load({code.variable(name)} + {at}, mask=present, other=0)"
        if self._side == "pre" and name in post.learned:
            decay = f" * {self._code.precise(post.learned[name])}" if post.learning else ""
            loaded = f"tl.load({code.variable(name)} + i, mask=present, other=0)"
            return f"({loaded}{decay}).to({code.real})"
        array = code.variable(name, "" if self._side == "pre" else "seen_")
        return f"tl.load({array} + b * {code.post.size} + i, mask=present, other=0)"

    def write(self) -> None:
        """Neuron `neuron` of sample `spiker` fired, and the ring has that at `there`."""
        if self._stores_weight:
            self._for_all_samples()
            return
        self._code.add("b = spiker")
        self._load_amplitude()
        with self._synapses():
            self._load_weight()
            self._visit()

    @contextmanager
    def _synapses(self) -> Iterator[None]:
        """An arriving spike meets only the synapses that existed when it was fired."""
        code, projection = self._code, self._projection
        with layouts.row(code, self.direction):
            if projection.checks_births and self._side == "pre":
                born = f"tl.load({code.own.born} + place, mask=present, other=0)"
                fired = f"{code.argument('clock')} + t - tl.load({code.own.delays} + d)"
                self._code.add(f"present = present & ({born} <= {fired})")
            yield

    def _for_all_samples(self) -> None:
        """Samples share the weights, so the first in which this neuron fired acts for all.

        A synapse has one axon and one target. So it has one thread, which needs no atomics.
        """
        code = self._code
        code.add(f"""
            earlier = 0
            for other in range(spiker):
                earlier += ({self._spike("other")} != 0).to(tl.int32)
        """)
        with code.block("if earlier == 0"), self._synapses():
            self._load_weight()
            code.add(f"change = {code.zeros}")
            with code.block("for sample in range(spiker, batch)"):
                code.add("b = tl.cast(sample, tl.int64)")
                with code.block(f"if {self._spike('b')} != 0"):
                    self._load_amplitude()
                    self._visit()
            self._store_weight("present")

    def write_across(self) -> None:
        """As `write`, but each thread has a spike of its own, and one `present` synapse of it."""
        code = self._code
        if not self._stores_weight:
            code.add("b = spiker")
            self._load_weight()
            self._visit()
            return
        with code.block("for other in range(batch)"):
            code.add(f"present &= (other >= spiker) | ({self._spike('other')} == 0)")
        self._load_weight()
        code.add(f"acts = present\nchange = {code.zeros}")
        with code.block("for sample in range(batch)"):
            code.add(f"b = tl.cast(sample, tl.int64)\npresent = acts & ({self._spike('b')} != 0)")
            self._visit()
        self._store_weight("acts")

    def _store_weight(self, mask: str) -> None:
        code = self._code
        moved = f"w + {code.over_batch('change', self._projection.sums_batch)}"
        (bounded,) = code.values([self._bound], lambda _: moved, Counter("place", "0"))
        code.add(f"tl.store({code.own.weight} + place, {bounded}, mask={mask})")

    def _spike(self, sample: str) -> str:
        return f"tl.load({raster(self.spikers, 'there', sample, 'neuron')})"

    def _load_amplitude(self) -> None:
        if self.population.has_amplitude:
            self._code.add(f"amplitude = {self._spike('b')}")

    def _load_weight(self) -> None:
        weight = self._code.own.weight
        if self._projection.shares_weight:
            self._code.add(f"w = {spread(f'tl.load({weight})')}")
        else:
            self._code.add(f"w = tl.load({weight} + place, mask=present, other=0)")

    def _visit(self) -> None:
        """A per-synapse trace is one sample's. All else that is read holds still in this stage."""
        code, projection = self._code, self._projection
        values = code.values(list(self._updates.values()), self._read, Counter("synapse"))
        if self._repeats:
            values = self._after_further_spikes(values)
        new = dict(zip(self._updates, values, strict=True))
        if self._side == "pre":
            self._deliver(new.pop(projection.released, None))
        for name, value in new.items():
            if name != projection.weight:
                at = f"b * {code.own.slots} + synapse"
                code.add(f"tl.store({code.variable(name)} + {at}, {value}, mask=present)")
            elif self._stores_weight:
                code.add(f"change += tl.where(present, {value} - w, 0)")
            else:
                # The weight is shared or held, so it does not change in this stage.
                pending, touched = code.own.pending_weight, code.own.touched_weight
                code.add(f"""
                    tl.atomic_add({pending} + place, {value} - w, mask=present, sem="relaxed")
                    tl.store({touched} + place, 1, mask=present)
                """)

    def _after_further_spikes(self, values: list[str]) -> list[str]:
        """Each spike of an arrival sees what the last one left, the axon's own traces included."""
        code, counter = self._code, Counter("synapse")
        first = [*values, *code.values(list(self._own_first.values()), self._read, counter)]
        now = {k: code.let(f"{code.zeros} + {v}") for k, v in zip(self._again, first, strict=True)}
        with code.block(f"for repeat in range({further_spikes('amplitude')})"):
            new = code.values(
                list(self._again.values()), lambda k: now.get(k) or self._read(k), counter
            )
            for name, value in zip(now.values(), new, strict=True):
                code.add(f"{name} = {code.zeros} + {value}")
        return [now[name] for name in self._updates]

    def _deliver(self, released: str | None) -> None:
        """Many spikes reach one target, hence the atomics."""
        code, projection = self._code, self._projection
        c, due, mask = code.own, "head", "present"
        lags = code.variable(projection.inbox, "steps_")
        if projection.schedules_ahead:
            code.add(f"""
                lag = tl.load({c.out_lag} + n, mask=present, other=0)
                due = tl.where(head + lag < {lags}, head + lag, head + lag - {lags})
            """)
            due, mask = "due", "present & (t + lag >= 0)"
        weight = "w * amplitude" if projection.pre.has_amplitude else "w"
        if released:  # It is a sum over the arrival's spikes.
            spikes = f"(1 + {further_spikes('amplitude')})" if self._repeats else "1"
            weight += f" * {released} / {spikes}"
        address = inbox(code, projection.inbox, due)
        code.add(f'tl.atomic_add({address}, {weight}, mask={mask}, sem="relaxed")')


@contextmanager
def _each_spike(code: Writer, p: Arguments, row_length: str) -> Iterator[None]:
    """This task is `worker` of the `workers` that share the list at `there`."""
    code.add(f"""
        pieces = ({row_length} + (BLOCK - 1)) // BLOCK
        items = tl.load({list_count(p, "there")}).to(tl.int64) * pieces
    """)
    with code.block("for item in range(worker, items, workers)"):
        code.add(f"""
            piece = item % pieces
            entry = tl.load({list_entries(p, "there")} + item // pieces)
            spiker = (entry // {p.size}).to(tl.int64)
            neuron = (entry % {p.size}).to(tl.int64)
        """)
        yield


def _workers(spike: _Spike, projection: Projection, shape: Shape, lists: int) -> int:
    pieces = shape.blocks(wiring.row_length(projection, spike.direction))
    most = shape.batch * spike.population.size * pieces
    return min(lists * most, shape.workers)


def arrive(code: Writer, phase: phases.Arrive) -> Tasks:
    """With no rule to see each arrival, a spike is handled once, after its shortest delay."""
    projection, c, spike = phase.projection, code.own, _Spike(code, "pre")
    by_delay, lags = projection.is_sorted_by_delay, code.variable(phase.inbox, "steps_")
    spike.load_constants()
    code.add("behind = 0")
    if projection.schedules_ahead:
        # A run starts by scheduling the spikes in flight anew. So the rings of inboxes are no part
        # of the state, and follow any change to the weights.
        code.add(f"behind = tl.where(start == 0, {lags} - {code.argument('longest_group')}, 0)")
    code.add(f"""
        span = behind + steps
        step_lists = span{f" * {c.delay_count}" if by_delay else ""}
        workers = tl.maximum(tasks // step_lists, 1)
    """)
    with code.block("for job in range(task, workers * step_lists, tasks)"):
        code.add(f"""
            worker = job % workers
            t = start - behind + job // workers % span
            d = (job // workers // span).to(tl.int64)
            there = {slot(code.pre, f"t - tl.load({c.delays} + d)")}
            head = (t + {lags}) % {lags}
        """)
        with _each_spike(code, code.pre, c.out_length):
            code.add(f"own = d * {code.pre.size} + neuron")
            spike.write()
    lists = len(projection.delays) if by_delay else 1
    return lambda shape: _workers(spike, projection, shape, shape.steps * lists)


def respond(code: Writer, phase: phases.Respond) -> Tasks | None:
    """The neurons' own traces are updated with the neurons."""
    if not phase.projection.synapse_updates("post"):
        return None
    spike = _Spike(code, "post")
    spike.load_constants()
    code.add(f"""
        workers = tasks
        worker = task
        t = start
        there = {slot(code.post)}
    """)
    if phase.projection.layout in ("dense", "all_but_self"):
        with layouts.fired_columns(code):
            spike.write_across()
    else:
        with _each_spike(code, code.post, code.own.in_length):
            code.add("own = neuron")
            spike.write()
    return lambda shape: _workers(spike, phase.projection, shape, 1)
