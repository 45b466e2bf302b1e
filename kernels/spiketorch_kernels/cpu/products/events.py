"""Launches the products over listed events, and says when they are worth it."""

from __future__ import annotations

import math
from array import array
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from spiketorch_kernels.cpu import LANES
from spiketorch_kernels.cpu.kernel import Argument
from spiketorch_kernels.cpu.products import events_source
from spiketorch_kernels.cpu.products.listing import Events
from spiketorch_kernels.cpu.products.shared import ceiling, most_vectors, run

# Half of a level-2 cache: 512 kB on processors with AVX2, and 1 MB or more with AVX-512.
TILE_BYTES = LANES * 16384
_STAGED_PIXELS = 64


class Shape(NamedTuple):
    """A convolution's sizes. A linear layer is one sample, whose lines are one pixel wide."""

    samples: int
    channels: int
    outputs: int
    height: int
    out_height: int
    width: int = 1
    out_width: int = 1
    kernel_height: int = 1
    kernel_width: int = 1
    stride_y: int = 1
    stride_x: int = 1
    padding_y: int = 0
    padding_x: int = 0
    dilation_y: int = 1
    dilation_x: int = 1

    @property
    def depth(self) -> int:
        """The inputs of one output."""
        return self.kernel_height * self.kernel_width * self.channels

    @property
    def pixels(self) -> int:
        return self.height * self.width


class _Tiling(NamedTuple):
    vectors: int
    tiles: int
    sizes: dict[str, int]


@lru_cache(maxsize=256)
def _tiling(shape: Shape, dtype: torch.dtype) -> _Tiling:
    fitting = TILE_BYTES // (shape.depth * LANES * dtype.itemsize)
    needed = ceiling(shape.outputs, LANES)
    tiles = ceiling(needed, max(min(most_vectors(dtype), fitting), 1))
    vectors = ceiling(needed, tiles)
    sizes = shape._asdict() | {
        "depth": shape.depth,
        "pixels": shape.pixels,
        "tiles": tiles,
        "lines": shape.samples * shape.out_height,
        "block_lines": ceiling(_STAGED_PIXELS, shape.out_width),
    }
    staged = sizes["block_lines"] * shape.out_width
    sizes["scratch_size"] = (shape.depth + staged) * vectors * LANES
    return _Tiling(vectors, tiles, sizes)


@lru_cache(maxsize=256)
def paying_share(shape: Shape, dtype: torch.dtype, threads: int) -> float:
    """The share of non-zero inputs below which events are clearly quicker than torch's products.

    Costs are in torch's time for one multiply-add. They come from no timing at run time, so that
    the same call always rounds in the same way.
    """
    inputs, rows = shape.samples * shape.pixels, shape.samples * shape.out_height * shape.out_width
    inputs *= shape.channels
    dense = rows * shape.depth * max(shape.outputs, 28)
    if dense < 2**23 * threads or not shape.outputs:
        return 0.0
    vectors, tiles, _ = _tiling(shape, dtype)
    padded, parts = vectors * tiles * LANES, threads // math.gcd(threads, tiles)
    runs = rows * tiles * shape.kernel_height * (shape.kernel_width if shape.dilation_x > 1 else 1)
    fixed = 2**22 * threads + 4 * inputs + 100 * runs + 30 * parts * shape.depth * padded
    each = rows * shape.depth * (4 * padded + 40 * tiles) + 100 * inputs
    return max(dense - fixed, 0) / each


def _launch(
    write: Callable[..., None],
    options: tuple[bool, ...],
    shape: Shape,
    events: Events,
    arguments: dict[str, Argument],
) -> bool:
    """Whether all that the kernel checked was finite."""
    dtype, threads, flag = events.values.dtype, torch.get_num_threads(), array("q", [0])
    vectors, _, sizes = _tiling(shape, dtype)
    scratch = events.values.new_empty(threads * sizes["scratch_size"])
    own: dict[str, Argument] = {"scratch": scratch, "workers": array("q", [0]), "flag": flag}
    variant = vectors, shape.dilation_x > 1, *options
    run(write, variant, sizes | events._asdict() | own | arguments, dtype, threads)
    return not flag[0]


def _parts(shape: Shape, dtype: torch.dtype) -> tuple[int, dict[str, Argument]]:
    """The lines are divided only as far as it takes to give every thread as many pieces."""
    tiles, lines = _tiling(shape, dtype).tiles, shape.samples * shape.out_height
    threads = torch.get_num_threads()
    part_lines = ceiling(lines, threads // math.gcd(threads, tiles))
    parts = ceiling(lines, part_lines)
    return parts, {"pieces": parts * tiles, "part_lines": part_lines}


def output(
    shape: Shape, events: Events, weight: Tensor, bias: Tensor | None, y: Tensor, is_planar: bool
) -> bool:
    """Fill `y`, unless a weight is not finite. `weight` lies in memory as [outputs, depth]."""
    arguments: dict[str, Argument] = {"dense": y, "weight": weight, **_parts(shape, y.dtype)[1]}
    arguments["bias"] = weight if bias is None else bias.contiguous()
    arguments["biases"] = 0 if bias is None else shape.outputs
    return _launch(events_source.write_output, (is_planar,), shape, events, arguments)


def weight_gradient(
    shape: Shape, events: Events, grad: Tensor, is_planar: bool
) -> tuple[Tensor, Tensor] | None:
    """Those of the weight, as [outputs, depth], and of the bias. None unless `grad` is finite."""
    parts, arguments = _parts(shape, grad.dtype)
    leading = (parts, shape.outputs) if parts > 1 else (shape.outputs,)
    weight, bias = grad.new_empty(*leading, shape.depth), grad.new_empty(leading)
    arguments |= {"dense": grad, "weight": weight, "bias": bias}
    if not _launch(events_source.write_weight_gradient, (is_planar,), shape, events, arguments):
        return None
    return (weight.sum(0), bias.sum(0)) if parts > 1 else (weight, bias)


def input_gradient(
    shape: Shape, wanted: Events, grad: Tensor, weight: Tensor, result: Tensor, *planar: bool
) -> bool:
    """Fill `result` at the `wanted` places, unless a weight is not finite.

    `planar` says whether `grad`, and then `result`, lie in memory as planes.
    """
    is_linear = shape[3:] == Shape(*shape[:3], shape.height, shape.height)[3:]
    # Parts are whole samples, unless no two lines share an input.
    units = shape.samples * shape.height if is_linear else shape.samples
    part = ceiling(units, torch.get_num_threads())
    arguments: dict[str, Argument] = {"dense": grad, "weight": weight, "result": result}
    arguments |= {"pieces": ceiling(units, part), "all_pixels": shape.samples * shape.pixels}
    arguments["part_lines"] = part if is_linear else part * shape.out_height
    arguments["part_pixels"] = part if is_linear else part * shape.pixels
    return _launch(events_source.write_input_gradient, planar, shape, wanted, arguments)
