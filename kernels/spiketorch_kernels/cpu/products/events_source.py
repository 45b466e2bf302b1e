"""The three products of a convolution over listed events. A linear layer is a 1×1 convolution.

All walk the same way. They take a tile of the output channels, whose weights lie together in the
thread's scratch memory. Then they take each output pixel, whose tile stays in registers, and then
each event within that pixel's window.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext

from spiketorch_kernels.cpu import LANES
from spiketorch_kernels.cpu.products.listing import transposed_index
from spiketorch_kernels.cpu.products.shared import each_piece, least, offsets, transpose
from spiketorch_kernels.expr.source import Source


def write_output(code: Source, vectors: int, is_dilated: bool, is_planar: bool) -> None:
    """dense[pixel] = bias + Σ value · weight[key]. Sets the flag if a weight is not finite."""

    def pixel() -> None:
        for k in offsets(vectors):
            code.add(f"sum{k} = bias{k}")
        added = [f"sum{k} = sum{k} + value * load(tile, at + {k})" for k in offsets(vectors)]
        _each_event(code, vectors, is_dilated, ["value = load_one(values, e)", *added])
        for k in offsets(vectors):
            code.add(f"store_upto(row, {k}, sum{k}, room - {k})")

    _begin(code, vectors)
    with each_piece(code):
        _choose(code, vectors, "piece % tiles", "piece // tiles")
        _pack_weights(code, vectors)
        for k in offsets(vectors):
            code.add(f"bias{k} = load_upto(bias, column + {k}, biases - column - {k})")
        _each_pixel(code, vectors, is_planar, pixel, writes=True)


def write_weight_gradient(code: Source, vectors: int, is_dilated: bool, is_planar: bool) -> None:
    """weight[part, key] = Σ value · dense[pixel], and bias[part] = Σ dense[pixel].

    Sets the flag if that sum is not finite.
    """

    def pixel() -> None:
        _load_row(code, vectors)
        for k in offsets(vectors):
            code.add(f"sum{k} = sum{k} + given{k}")
        place = [(f"tile, at + {k}", f"given{k}") for k in offsets(vectors)]
        added = [f"store({at}, load({at}) + value * {given})" for at, given in place]
        _each_event(code, vectors, is_dilated, ["value = load_one(values, e)", *added])

    width = vectors * LANES
    _begin(code, vectors)
    with each_piece(code):
        _choose(code, vectors, "piece % tiles", "piece // tiles")
        _clear_tile(code, vectors)
        for k in offsets(vectors):
            code.add(f"sum{k} = widen(real(0.0))")
        _each_pixel(code, vectors, is_planar, pixel, writes=False)
        own = "onward(weight, (part * outputs + column) * depth)"
        transpose(code, (own, "depth"), ("tile", str(width)), "depth", "used", inner="rows")
        for k in offsets(vectors):
            code.add(f"store_upto(bias, part * outputs + column + {k}, sum{k}, used - {k})")
            _flag_unless_finite(code, f"sum{k}")


def write_input_gradient(
    code: Source, vectors: int, is_dilated: bool, is_planar: bool, to_planes: bool
) -> None:
    """result[key] = Σ dense[pixel] · weight[key], at the listed keys alone.

    `values` is its scratch. Windows must not reach from one part into another.
    """

    def pixel() -> None:
        _load_row(code, vectors)
        terms = " + ".join(f"given{k} * load(tile, at + {k})" for k in offsets(vectors))
        _each_event(
            code,
            vectors,
            is_dilated,
            [f"store_one(values, e, load_one(values, e) + total({terms}))"],
        )

    _begin(code, vectors)
    with each_piece(code):
        code.add("""
            first_event = starts[piece * part_pixels]
            last_event = starts[(piece + 1) * part_pixels if piece + 1 < pieces else all_pixels]
            for e in range(first_event, last_event):
                values[e] = 0
        """)
        with code.block("for number in range(tiles)"):
            _choose(code, vectors, "number", "piece")
            _pack_weights(code, vectors)
            _each_pixel(code, vectors, is_planar, pixel, writes=False)
        with code.block("for e in range(first_event, last_event)"):
            code.add("key = keys[e]")
            place = transposed_index(code, "key", "pixels", "channels") if to_planes else "key"
            code.add(f"result[{place}] = values[e]")


def _begin(code: Source, vectors: int) -> None:
    code.add(f"""
        tile = onward(scratch, claim(workers) * scratch_size)
        stage = onward(tile, depth * {vectors * LANES})
    """)


def _choose(code: Source, vectors: int, tile: str, part: str) -> None:
    width = vectors * LANES
    code.add(f"""
        column, part = ({tile}) * {width}, {part}
        used = {least(str(width), "outputs - column")}
    """)


def _clear_tile(code: Source, vectors: int) -> None:
    with code.block(f"for at in range(0, depth * {vectors * LANES}, {LANES})"):
        code.add("store(tile, at, real(0.0))")


def _pack_weights(code: Source, vectors: int) -> None:
    width = vectors * LANES
    with code.block(f"if used < {width}"):
        _clear_tile(code, vectors)
    own = "onward(weight, column * depth)"
    transpose(code, ("tile", str(width)), (own, "depth"), "used", "depth", inner="columns")
    code.add("checked = widen(real(0.0))")
    with code.block(f"for at in range(0, depth * {width}, {width})"):
        terms = " + ".join(f"load(tile, at + {k})" for k in offsets(vectors))
        code.add(f"checked = checked + ({terms})")
    _flag_unless_finite(code, "checked")


def _flag_unless_finite(code: Source, lanes: str) -> None:
    code.add(f"if any_lane({lanes} - {lanes} != real(0.0)):\n    flag[0] = 1")


def _load_row(code: Source, vectors: int) -> None:
    for k in offsets(vectors):
        code.add(f"given{k} = load_upto(row, {k}, used - {k})")
    for k in range(0, vectors * LANES, 16):
        code.add(f"prefetch(row, 4 * row_stride + {k})")


def _each_pixel(
    code: Source, vectors: int, is_planar: bool, pixel: Callable[[], None], *, writes: bool
) -> None:
    """Points `row` at each pixel of the part's lines. Planes pass through `stage`, in blocks."""
    width = vectors * LANES
    code.add(f"line = part * part_lines\nend = {least('line + part_lines', 'lines')}")
    code.add(f"row_stride, room = {f'{width}, {width}' if is_planar else 'outputs, used'}")
    with code.block("while line < end"):
        code.add(f"""
            sample = line // out_height
            top = line - sample * out_height
            block = {least("end - line", "out_height - top")}
            block = {least("block", "block_lines")}
            plane = out_height * out_width
        """)
        planes = "onward(dense, (sample * outputs + column) * plane + top * out_width)", "plane"
        staged = "stage", str(width)
        if is_planar and not writes:
            transpose(code, staged, planes, "used", "block * out_width", inner="columns")
        direct = "onward(dense, line * out_width * outputs + column)"
        code.add(f"row = {'stage' if is_planar else direct}")
        with code.block("for y in range(top, top + block)"):
            _clip_rows(code)
            with code.block("for x in range(out_width)"):
                pixel()
                code.add("row = onward(row, row_stride)")
        if is_planar and writes:
            transpose(code, planes, staged, "block * out_width", "used", inner="rows")
        code.add("line += block")


def _clip_rows(code: Source) -> None:
    """Which rows of the windows on line `y` lie inside the input."""
    code.add("""
        in_row, above = y * stride_y - padding_y, 0
        while in_row < 0:
            in_row, above = in_row + dilation_y, above + 1
        rows = kernel_height - above
        while rows > 0 and in_row + (rows - 1) * dilation_y >= height:
            rows -= 1
        origin = (sample * height + in_row) * width
        first_shift = (above * kernel_width - origin) * channels
        shift_step = (kernel_width - dilation_y * width) * channels
    """)


def _each_event(code: Source, vectors: int, is_dilated: bool, body: list[str]) -> None:
    """Sets `e`, and the place `at` of its weights. Adjacent pixels' events make one run."""
    across, run = ("across", "1") if is_dilated else ("0", "kernel_width")
    with code.block("for across in range(kernel_width)") if is_dilated else nullcontext():
        code.add(f"""
            left = x * stride_x - padding_x + {across} * dilation_x
            low = left if left > 0 else 0
            length = {least(f"left + {run}", "width")} - low
            bounds = onward(starts, origin + low)
            shift = first_shift + ({across} - left) * channels
        """)
        with code.block("for _ in range(rows if length > 0 else 0)"):
            code.add("e, stop = bounds[0], bounds[length]")
            with code.block("while e < stop"):
                code.add(
                    "\n".join([f"at = (keys[e] + shift) * {vectors * LANES}", *body, "e += 1"])
                )
            code.add("bounds, shift = onward(bounds, dilation_y * width), shift + shift_step")
