"""Writes the passes over all of a projection's weights."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from spiketorch_kernels.gpu.network import layouts
from spiketorch_kernels.gpu.network.draws import Counter
from spiketorch_kernels.gpu.network.writer import Part, Writer, spread
from spiketorch_kernels.network import Projection


def commit(code: Writer, projection: Projection, drifts: bool = False) -> Part:
    """Apply and bound the summed updates of a convolution. Each weight has one thread."""
    assert projection.bound is not None
    weight = projection.weight
    code.block_of(f"weights_{projection.name}")
    code.load_constants([projection.bound])
    code.add(f"""
        t = start
        touched = tl.load(touched_{weight} + i, mask=inside, other=0) != 0
        change = tl.load(pending_{weight} + i, mask=touched, other=0)
        w = tl.load({weight} + i, mask=touched, other=0)
    """)
    bounded = _moved(code, projection, Counter("i"), drifts)
    code.add(f"""
        tl.store({weight} + i, {bounded}, mask=touched)
        tl.store(pending_{weight} + i, 0, mask=touched)
        tl.store(touched_{weight} + i, 0, mask=touched)
    """)
    return Part(projection.name, code, lambda shape: shape.blocks(projection.weights))


def _moved(code: Writer, projection: Projection, counter: Counter, drifts: bool) -> str:
    """The weight `w` after the batch's summed `change`."""

    def bounded(value: str) -> str:
        assert projection.bound is not None
        return code.values([projection.bound], lambda _: value, counter)[0]

    start = bounded("w") if drifts else "w"
    return bounded(f"{start} + {code.over_batch('change', projection.sums_batch)}")


def drift(code: Writer, projection: Projection) -> Part:
    """A program has the synapses of one axon, in all samples, to itself."""
    assert projection.drift is not None
    assert projection.bound is not None
    c, weight = projection.name, projection.weight
    places = {"pre": f"axons_{c} + axon", "synapse": f"slots_{c} + synapse"}

    def read(name: str) -> str:
        side = projection.traces[name].side if name in projection.traces else "post"
        place = places.get(side, f"size_{projection.post.name} + i")
        return "w" if name == weight else f"tl.load({name} + b * {place}, mask=present, other=0)"

    code.load_constants([projection.drift, projection.bound])
    code.add("""
        t = start
        own = task.to(tl.int64)
        piece = 0
        pieces = 1
    """)
    with layouts.row(code, projection, "out"):
        code.add(f"""
            w = tl.load({weight} + place, mask=present, other=0)
            change = {code.zeros}
        """)
        with code.block("for sample in range(batch)"):
            code.add("b = tl.cast(sample, tl.int64)")
            code.add(f"change += {code.values([projection.drift], read, Counter('synapse'))[0]}")
        code.add("moves = present & (change != 0)")
        if projection.filters is None:
            bounded = _moved(code, projection, Counter("place", "0"), drifts=True)
            code.add(f"tl.store({weight} + place, {bounded}, mask=moves)")
        else:
            code.add(f"""
                tl.atomic_add(pending_{weight} + place, change, mask=moves, sem="relaxed")
                tl.store(touched_{weight} + place, 1, mask=moves)
            """)
    return Part(c, code, lambda _: projection.axons)


def normalize(code: Writer, projection: Projection) -> Part:
    """A program has the weights of one target, or of one filter, to itself."""
    term, factor = projection.norm_term, projection.norm_factor
    assert term is not None
    assert factor is not None
    code.load_constants([term, factor])
    code.add(f"""
        t = start
        own = task.to(tl.int64)
        piece = 0
        pieces = 1
        terms = {code.zeros}
    """)
    with _each_weight(code, projection):
        (value,) = code.values([term], lambda _: "w", Counter("place", "0"))
        code.add(f"terms += tl.where(present, {value}, 0)")
    total = spread("tl.sum(terms, 0)")
    (value,) = code.values([factor], lambda _: total, Counter(spread("own"), "0"))
    with _each_weight(code, projection):
        code.add(f"tl.store({projection.weight} + place, w * {value}, mask=present)")
    return Part(projection.name, code, lambda _: projection.filters or projection.post.size)


@contextmanager
def _each_weight(code: Writer, projection: Projection) -> Iterator[None]:
    c = projection.name
    load = f"w = tl.load({projection.weight} + place, mask=present, other=0)"
    if projection.filters is None:
        with layouts.row(code, projection, "in"):
            code.add(load)
            yield
        return
    with code.block(f"for first in range(0, weights_{c} // filters_{c}, BLOCK)"):
        code.add(f"""
            place = (tl.cast(first, tl.int64) + offsets) * filters_{c} + own
            present = place < weights_{c}
            {load}
        """)
        yield
