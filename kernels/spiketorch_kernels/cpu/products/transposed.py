"""A convolution's gradient by its input, which is dense whatever the input was.

Torch's own spends up to three times as long, on reordering whole tensors and on the gaps of a
stride. Here one sample's gradient at a time is laid out with channels last and zeros around it.
"""

from __future__ import annotations

import math
from array import array

import torch
from torch import Tensor

from spiketorch_kernels.cpu import LANES
from spiketorch_kernels.cpu.kernel import Argument
from spiketorch_kernels.cpu.products.events import TILE_BYTES, Shape
from spiketorch_kernels.cpu.products.shared import (
    ceiling,
    each_piece,
    least,
    offsets,
    run,
    transpose,
)
from spiketorch_kernels.expr.source import Source

# Three quarters of the registers hold sums: of 16 with AVX2, and of 32 with AVX-512.
_SUM_BYTES = 24 * 64 if LANES == 32 else 12 * 32
_MOST_PIXELS = 6


def pays(shape: Shape, threads: int) -> bool:
    """Whether the channels fill their vectors, and the samples the threads."""
    return (
        4 * shape.channels >= 3 * ceiling(shape.channels, LANES) * LANES
        and shape.samples >= threads
    )


def _border(
    size: int, out: int, kernel: int, stride: int, padding: int, dilation: int
) -> tuple[int, int]:
    """The zeros before the gradient along one axis, and its length with all zeros."""
    before = max(ceiling((kernel - 1) * dilation - padding, stride), 0)
    return before, before + max(out, (size - 1 + padding) // stride + 1)


def input_gradient(
    shape: Shape, grad: Tensor, weight: Tensor, result: Tensor, is_planar: bool, to_planes: bool
) -> None:
    """Fill `result`. `weight` lies in memory as [outputs, depth]."""
    threads, vector = torch.get_num_threads(), LANES * grad.element_size()
    depth = shape.kernel_height * shape.kernel_width * shape.outputs
    pixels = min(_SUM_BYTES // vector, _MOST_PIXELS)
    vectors = _SUM_BYTES // (vector * pixels)
    if shape.channels % (vectors * LANES) or vectors * vector * depth > TILE_BYTES:
        vectors = 1
    tiles = ceiling(shape.channels, vectors * LANES)
    part_samples = ceiling(shape.samples, threads // math.gcd(threads, tiles))
    top, tall = _border(shape.height, shape.out_height, *shape[7::2])
    left, wide = _border(shape.width, shape.out_width, *shape[8::2])
    # The spare line keeps adjacent pixels out of each other's cache sets.
    spacing = ceiling(shape.outputs, LANES) * LANES + 16
    size = (depth + shape.pixels * to_planes) * vectors * LANES + tall * wide * spacing
    arguments: dict[str, Argument] = {
        **shape._asdict(),
        **{"grad": grad, "weight": weight, "result": result, "depth": depth, "spacing": spacing},
        **{"top": top, "left": left, "tall": tall, "wide": wide, "tiles": tiles},
        **{"scratch": grad.new_empty(threads * size), "size": size, "workers": array("q", [0])},
        **{"part_samples": part_samples, "pieces": tiles * ceiling(shape.samples, part_samples)},
    }
    run(_write, (vectors, pixels, is_planar, to_planes), arguments, grad.dtype, threads)


def _write(code: Source, vectors: int, pixels: int, is_planar: bool, to_planes: bool) -> None:
    width = vectors * LANES
    code.add(f"""
        tile = onward(scratch, claim(workers) * size)
        padded = onward(tile, depth * {width})
        stage = onward(padded, tall * wide * spacing)
        taps, plane = kernel_height * kernel_width, out_height * out_width
        for at in range(tall * wide * spacing):
            padded[at] = 0
    """)
    with each_piece(code):
        code.add(f"""
            column, first = piece % tiles * {width}, piece // tiles * part_samples
            used = {least(str(width), "channels - column")}
        """)
        with code.block("for m in range(outputs)"), code.block("for tap in range(taps)"):
            for k in offsets(vectors):
                given = f"load_upto(weight, (m * taps + tap) * channels + column + {k}, used - {k})"
                code.add(f"store(tile, (tap * outputs + m) * {width} + {k}, {given})")
        with code.block(f"for sample in range(first, {least('first + part_samples', 'samples')})"):
            _lay_out_gradient(code, is_planar)
            direct = "onward(result, sample * height * width * channels + column), channels"
            code.add(f"out, out_stride = {f'stage, {width}' if to_planes else direct}")
            # Pixels that are a whole number of strides apart meet the same taps.
            with (
                code.block("for phase_y in range(stride_y)"),
                code.block("for phase_x in range(stride_x)"),
            ):
                _one_phase(code, vectors, pixels)
            if to_planes:
                planes = "onward(result, (sample * channels + column) * height * width)"
                staged = "stage", str(width)
                transpose(
                    code, (planes, "height * width"), staged, "height * width", "used", "rows"
                )


def _lay_out_gradient(code: Source, is_planar: bool) -> None:
    with code.block("for y in range(out_height)"):
        code.add("line = onward(padded, ((top + y) * wide + left) * spacing)")
        if is_planar:
            planes = "onward(grad, sample * outputs * plane + y * out_width)", "plane"
            transpose(code, ("line", "spacing"), planes, "outputs", "out_width", inner="columns")
            return
        code.add(f"""
            for x in range(out_width):
                at = (sample * plane + y * out_width + x) * outputs
                for m in range(0, outputs, {LANES}):
                    store(line, x * spacing + m, load_upto(grad, at + m, outputs - m))
        """)


def _one_phase(code: Source, vectors: int, pixels: int) -> None:
    code.add("""
        down = (height - phase_y + stride_y - 1) // stride_y
        across = (width - phase_x + stride_x - 1) // stride_x
        y = x = 0
    """)
    with code.block(f"for _ in range(0, down * across, {pixels})"):
        for p in range(pixels):  # Past the end, the last pixel repeats.
            code.add(f"""
                from{p} = ((top + y) * wide + left + x) * spacing
                to{p} = ((phase_y + y * stride_y) * width + phase_x + x * stride_x) * out_stride
                if x + 1 < across:
                    x += 1
                elif y + 1 < down:
                    y, x = y + 1, 0
            """)
            for k in offsets(vectors):
                code.add(f"sum{p}_{k} = widen(real(0.0))")
        with code.block("for tap in range(taps)"):
            code.add("""
                dy = phase_y + padding_y - tap // kernel_width * dilation_y
                dx = phase_x + padding_x - tap % kernel_width * dilation_x
            """)
            with code.block("if dy % stride_y == 0 and dx % stride_x == 0"):
                _one_tap(code, vectors, pixels)
        for p in range(pixels):
            for k in offsets(vectors):
                code.add(f"store_upto(out, to{p} + {k}, sum{p}_{k}, used - {k})")


def _one_tap(code: Source, vectors: int, pixels: int) -> None:
    code.add(f"""
        given = onward(padded, (dy // stride_y * wide + dx // stride_x) * spacing)
        weights = onward(tile, tap * outputs * {vectors * LANES})
    """)
    with code.block("for m in range(outputs)"):
        for k in offsets(vectors):
            code.add(f"weight{k} = load(weights, m * {vectors * LANES} + {k})")
        for p in range(pixels):
            code.add(f"value = load_one(given, from{p} + m)")
            for k in offsets(vectors):
                code.add(f"sum{p}_{k} = sum{p}_{k} + value * weight{k}")
