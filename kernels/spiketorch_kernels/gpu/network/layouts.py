"""The loops over a projection's synapses, for each way in which they can be laid out.

Each round defines vectors for a block of synapses: which are `present`, their `axon` and target
`i`, the `place` of their weight, and their own number, `synapse`. Delivery, rules and
normalisation are written once against these, and so work on every layout.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from spiketorch_kernels.gpu.network.wiring import is_numbered
from spiketorch_kernels.gpu.network.writer import Writer, list_count, list_entries, spread
from spiketorch_kernels.network.convolution import Direction
from spiketorch_kernels.network.lists import lists_places


@contextmanager
def row(code: Writer, direction: Direction) -> Iterator[None]:
    """Loop over every `pieces`th block, from `piece`, of the synapses from or onto `own`."""
    projection, c, layout = code.projection, code.own, code.projection.layout
    near, far = ("axon", "i") if direction == "out" else ("i", "axon")
    if layout == "indexed":
        low, high = (f"tl.load({c[f'{direction}_{key}']} + own)" for key in ("start", "stop"))
    elif layout == "one_to_one":
        low, high = "own", "own + 1"
    elif layout == "convolution":
        low, high = "0", c[f"{direction}_length"]
    else:
        low, high = "0", (code.post if direction == "out" else code.pre).size
    high = code.let(high, "high")
    with code.block(f"for first in range({low} + piece * BLOCK, {high}, pieces * BLOCK)"):
        code.add(f"""
            n = tl.cast(first, tl.int64) + offsets
            present = (n < {high}){_other_than_self(code, "n", "own")}
            {near} = {spread("own")}
        """)
        if layout == "convolution":
            _under_window(code, direction, far)
            yield
            return

        def listed(name: str) -> str:
            return f"tl.load({c[f'{direction}_{name}']} + n, mask=present, other=0).to(tl.int64)"

        place = "n" if layout == "one_to_one" else f"axon * {code.post.size} + i"
        if layout == "indexed":
            place = listed("place") if lists_places(projection, direction) else "n"
        code.add(f"""
            {far} = {listed("end") if layout == "indexed" else "n"}
            place = {place}
            synapse = {listed("synapse") if is_numbered(projection) else "place"}
        """)
        yield


@contextmanager
def fired_columns(code: Writer) -> Iterator[None]:
    """Loop over this `worker`'s share of a matrix's synapses onto the spikes listed at `there`.

    A target's weights are a column. So neighbouring threads take the same source's synapses onto
    different spikes, whose weights lie in one row. Each has the `spiker` and `neuron` of its spike.
    """
    pre, post = code.pre, code.post
    code.add(f"count = tl.load({list_count(post, 'there')}).to(tl.int64)")
    with code.block(f"for first in range(worker * BLOCK, count * {pre.size}, workers * BLOCK)"):
        code.add(f"""
            n = tl.cast(first, tl.int64) + offsets
            entry = tl.load({list_entries(post, "there")} + n % count)
            spiker = (entry // {post.size}).to(tl.int64)
            neuron = (entry % {post.size}).to(tl.int64)
            axon = n // count
            i = neuron
            present = (axon < {pre.size}){_other_than_self(code, "axon", "i")}
            place = axon * {post.size} + i
            synapse = place
        """)
        yield


@contextmanager
def columns(code: Writer, first: str, width: str) -> Iterator[None]:
    """Loop over `width` columns of weights that lie as a matrix, several rows at a time.

    Neighbouring threads take neighbouring weights. Thread k keeps to column `first + k % width`.
    """
    count = code.own.filters if code.projection.filters else code.post.size
    code.add(f"column = {first} + offsets % {width}\nrows = {code.own.weights} // {count}")
    with code.block(f"for first in range(0, rows, BLOCK // {width})"):
        code.add(f"""
            row = tl.cast(first, tl.int64) + offsets // {width}
            present = (row < rows) & (column < {count}){_other_than_self(code, "row", "column")}
            place = row * {count} + column
        """)
        yield


def _other_than_self(code: Writer, source: str, target: str) -> str:
    return f" & ({source} != {target})" if code.projection.layout == "all_but_self" else ""


def _under_window(code: Writer, direction: Direction, far: str) -> None:
    """Synapse `n` of a neuron is counted tap by tap, and within a tap by the far channel."""
    c, d = code.own, code.along(direction)
    code.add(f"present = present & ({d.first} <= own) & (own < {d.first} + {d.count})")
    rows, columns, first, weights = code.locate("own", direction)
    code.add(f"""
        tap = n // {d.far_group}
        far_channel = n % {d.far_group}
        tap_row = {rows} + tap // {c.kernel_columns}
        tap_column = {columns} + tap % {c.kernel_columns}
        far_row = tl.load({d.far_row} + tap_row, mask=present, other=-1)
        far_column = tl.load({d.far_column} + tap_column, mask=present, other=-1)
        present = (far_row >= 0) & (far_column >= 0)
        {far} = {first} + far_row + far_column + far_channel * {d.far_stride}
        place = {weights} + tap * {c.filters} + far_channel * {d.far_step}
        synapse = axon * {c.weights} + place
    """)
