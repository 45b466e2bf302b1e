"""Counter-based random numbers: a draw depends on its key and index, never on a thread."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from spiketorch_kernels.cpu.lanes import INT32, Lanes, Vector, call, elementwise, splat
from spiketorch_kernels.cpu.lanes_math import log_of, polynomial

_GOLDEN_RATIO = 0x9E3779B97F4A7C15


@intrinsic
def split(_context: Any, key: Any, index: Any) -> Any:
    """The `index`th output of SplitMix64 (Steele, Lea and Flood 2014) seeded with `key`."""

    def lower(_context: Any, builder: ir.IRBuilder, _signature: Any, args: Any) -> ir.Value:
        seed, position = (Vector(builder, splat(builder, arg, 1)) for arg in args)
        x = seed + (position + 1) * _GOLDEN_RATIO
        x = (x ^ x.unsigned_shift(30)) * 0xBF58476D1CE4E5B9
        x = (x ^ x.unsigned_shift(27)) * 0x94D049BB133111EB
        return builder.extract_element((x ^ x.unsigned_shift(31)).value, INT32(0))

    return types.int64(types.int64, types.int64), lower


@intrinsic
def next_point(_context: Any, start: Any, key: Any, end: Any) -> Any:
    """`start` plus an exponential draw of mean 1, from the top 53 bits of `key`.

    Where that lies at or beyond `end`, the result may be any such number: −ln u ≥ 1 − u, which
    spares the logarithm in most steps of a quiet source.
    """

    def lower(_context: Any, builder: ir.IRBuilder, _signature: Any, args: Any) -> ir.Value:
        origin, seed, limit = args
        bits = Vector(builder, splat(builder, seed, 1)).unsigned_shift(11) + 1
        uniform = bits.convert("sitofp", ir.DoubleType()) * 2.0**-53
        u = builder.extract_element(uniform.value, INT32(0))
        least = builder.fadd(origin, builder.fsub(u.type(1), u))
        point = cgutils.alloca_once_value(builder, least)
        with builder.if_then(builder.fcmp_ordered("<", least, limit)):
            builder.store(builder.fsub(origin, call(builder, "llvm.log.f64", u.type, u)), point)
        return builder.load(point)

    return types.float64(types.float64, types.int64, types.float64), lower


def _scramble(x: Vector) -> Vector:
    """The 32-bit finaliser of MurmurHash3 (Appleby 2011)."""
    x = (x ^ x.unsigned_shift(16)) * 0x85EBCA6B
    x = (x ^ x.unsigned_shift(13)) * 0xC2B2AE35
    return x ^ x.unsigned_shift(16)


def _uniform(bits: Vector, real: ir.Type) -> Vector:
    return bits.unsigned_shift(8).convert("sitofp", real) * 2.0**-24


def _normal(bits: Vector, real: ir.Type) -> Vector:
    """Box and Muller (1958). Half a turn suffices, and keeps the sine's series short."""
    first, second = _uniform(bits, real), _uniform(_scramble(bits + 0x9E3779B9), real)
    radius = (log_of(first + 2.0**-24) * -2).llvm("sqrt")
    angle = (second - 0.5) * math.pi
    series = [(-1) ** k / math.factorial(2 * k + 1) for k in range(6)]
    return radius * angle * polynomial(angle * angle, series)


@elementwise
def poisson(uniform: Vector, mean: Vector, chance_of_none: Vector) -> Vector:
    """The count at which the Poisson distribution function passes `uniform`."""
    builder = uniform.builder
    # k is the same in all lanes, so one lane spares a vector of divisions.
    k = Vector(builder, splat(builder, uniform.value.type.element(0), 1))
    start = (uniform.like(0), chance_of_none, chance_of_none, k)
    cells = [cgutils.alloca_once_value(builder, vector.value) for vector in start]
    loop, done = (builder.append_basic_block(name) for name in ("counting", "counted"))
    builder.branch(loop)
    builder.position_at_end(loop)
    count, chance, total, k = (Vector(builder, builder.load(cell)) for cell in cells)
    # Several terms a round, so that the number of rounds is easy to predict.
    for _ in range(4):
        k = k + 1
        inverse = Vector(builder, splat(builder, (k.like(1) / k).value, mean.width))
        chance = chance * (mean * inverse)
        # Rounding can leave the total just short of 1 for good.
        goes_on = (total <= uniform) & (total < total + chance)
        count, total = count.unless(goes_on, count + 1), total + chance
    for cell, vector in zip(cells, (count, chance, total, k), strict=True):
        builder.store(vector.value, cell)
    builder.cbranch((goes_on & (total <= uniform)).any(), loop, done)
    builder.position_at_end(done)
    return count


def _sampler(shape: Callable[[Vector, ir.Type], Vector], real: Any, width: int) -> Any:
    def lower(context: Any, builder: ir.IRBuilder, _signature: Any, args: Any) -> ir.Value:
        key, index = (Vector(builder, splat(builder, arg, width)) for arg in args)
        low, high, first = (x.convert("trunc", INT32) for x in (key, key >> 32, index))
        bits = _scramble(_scramble(first + first.like(range(width)) + low) ^ high)
        return shape(bits, context.get_value_type(real)).value

    signature = Lanes(real, width)(types.int64, types.int64)
    return intrinsic(lambda _context, key, index: (signature, lower))


def samplers(real: Any, width: int, suffix: str) -> dict[str, Any]:
    """`uniform(key, index)` and `normal(key, index)`, for lanes `index` onwards."""
    return {
        f"uniform{suffix}": _sampler(_uniform, real, width),
        f"normal{suffix}": _sampler(_normal, real, width),
    }
