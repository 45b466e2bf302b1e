"""Prints the passes over all of a projection's weights."""

from __future__ import annotations

from contextlib import AbstractContextManager

from spiketorch_kernels.gpu.network import layouts, wiring
from spiketorch_kernels.gpu.network.draws import Counter
from spiketorch_kernels.gpu.network.writer import Tasks, Writer
from spiketorch_kernels.network import phases
from spiketorch_kernels.network.description import Projection
from spiketorch_kernels.network.ticks import begins_code

_ROWS = 8
"""Of a matrix that a task normalises at a time. The rest of its threads lie along a row."""


def commit(code: Writer, phase: phases.CommitWeights) -> Tasks | None:
    """Apply and bound the summed updates of a convolution. Each weight has one thread.

    Any other weight has one thread in the phase before, which has committed it.
    """
    projection = phase.projection
    if projection.filters is None:
        return None
    code.block_of(code.own.weights)
    code.load_constants(phase.nodes)
    code.add(f"""
        t = start
        touched = tl.load({code.own.touched_weight} + i, mask=inside, other=0) != 0
        change = tl.load({code.own.pending_weight} + i, mask=touched, other=0)
        w = tl.load({code.own.weight} + i, mask=touched, other=0)
    """)
    bounded = _moved(code, projection, Counter("i"), drifts=phase.after == "drift")
    code.add(f"""
        tl.store({code.own.weight} + i, {bounded}, mask=touched)
        tl.store({code.own.pending_weight} + i, 0, mask=touched)
        tl.store({code.own.touched_weight} + i, 0, mask=touched)
    """)
    return lambda shape: shape.blocks(projection.weights)


def _moved(code: Writer, projection: Projection, counter: Counter, drifts: bool) -> str:
    """The weight `w` after the batch's summed `change`."""

    def bounded(value: str) -> str:
        assert projection.bound is not None
        return code.values([projection.bound], lambda _: value, counter)[0]

    start = bounded("w") if drifts else "w"
    return bounded(f"{start} + {code.over_batch('change', projection.sums_batch)}")


def drift(code: Writer, phase: phases.Drift) -> Tasks:
    """A task has the synapses of one axon, in all its samples, to itself."""
    projection, c, weight = phase.projection, code.own, phase.projection.weight
    assert projection.drift is not None
    assert projection.bound is not None
    places = {"pre": f"{c.axons} + axon", "synapse": f"{c.slots} + synapse"}

    def read(name: str) -> str:
        side = projection.traces[name].side if name in projection.traces else "post"
        place = places.get(side, f"{code.post.size} + i")
        at = f"{code.variable(name)} + b * {place}"
        return "w" if name == weight else f"tl.load({at}, mask=present, other=0)"

    code.load_constants([projection.drift, projection.bound])
    code.add("""
        t = start
        own = task.to(tl.int64)
        piece = 0
        pieces = 1
    """)
    with layouts.row(code, "out"):
        code.add(f"""
            w = tl.load({code.own.weight} + place, mask=present, other=0)
            change = {code.zeros}
        """)
        with code.block("for sample in range(samples)"):
            code.add("b = first_sample + tl.cast(sample, tl.int64)")
            code.add(f"change += {code.values([projection.drift], read, Counter('synapse'))[0]}")
        code.add("moves = present & (change != 0)")
        if not projection.defers:
            bounded = _moved(code, projection, Counter("place", "0"), drifts=True)
            code.add(f"tl.store({code.own.weight} + place, {bounded}, mask=moves)")
        else:
            code.add(f"""
                tl.atomic_add({c.pending_weight} + place, change, mask=moves, sem="relaxed")
                tl.store({code.own.touched_weight} + place, 1, mask=moves)
            """)
    return lambda _: projection.axons


def normalize(code: Writer, phase: phases.Normalize) -> Tasks:
    """A task has the weights of a few neighbouring targets or filters, or else of one target."""
    projection, (term, factor), weight = phase.projection, phase.nodes, code.own.weight
    by_columns = wiring.has_columns(projection)
    width = f"(BLOCK // {_ROWS})" if by_columns else "1"

    def each_weight() -> AbstractContextManager[None]:
        return layouts.columns(code, "own", width) if by_columns else layouts.row(code, "in")

    is_due = begins_code(f"{code.argument('clock')} + start", f"tl.load({code.own.every})")
    with code.block(f"if {is_due}"):
        code.load_constants([term, factor])
        code.add(f"""
            t = start
            own = task.to(tl.int64) * {width}
            piece = 0
            pieces = 1
            terms = {code.zeros}
            total = {code.zeros}
        """)
        load = f"w = tl.load({weight} + place, mask=present, other=0)"
        with each_weight():
            code.add(load)
            (value,) = code.values([term], lambda _: "w", Counter("place", "0"))
            code.add(f"terms += tl.where(present, {value}, 0)")
        code.add(f"""
            for summed in range({width}):
                is_in = offsets % {width} == summed
                total = tl.where(is_in, tl.sum(tl.where(is_in, terms, 0), 0), total)
        """)
        (value,) = code.values(
            [factor], lambda _: "total", Counter(f"own + offsets % {width}", "0")
        )
        with each_weight():
            code.add(f"{load}\ntl.store({weight} + place, w * {value}, mask=present)")
    count = projection.filters or projection.post.size
    return lambda shape: shape.blocks(count * _ROWS) if by_columns else count
