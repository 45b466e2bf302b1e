"""Everything that generated source may call: memory access, lane tests and the float mode.

Kernels work on raw pointers with no bounds checks, so callers validate every size and index.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from spiketorch_kernels.cpu import LANES, host, lanes_math, lanes_random
from spiketorch_kernels.cpu.lanes import INT32, Lanes, Vector, call, splat

_INT64, _BYTES = ir.IntType(64), ir.IntType(8).as_pointer()
_FLUSH_DENORMALS = 0x8040  # The FTZ and DAZ bits of MXCSR.
_IS_X86 = host.triple().startswith("x86_64")


def _primitive(result: Any, *parameters: Any) -> Callable[[Callable[..., Any]], Any]:
    """Expose `emit(builder, *values)` to kernels. A parameter of None takes any type."""

    def decorate(emit: Callable[..., Any]) -> Any:
        def lower(context: Any, builder: ir.IRBuilder, _signature: Any, args: Any) -> ir.Value:
            value = emit(builder, *args)
            return context.get_dummy_value() if result is types.void else value

        def typed(*given: Any) -> Any:
            return result(
                *(want or got for want, got in zip(parameters, given, strict=True))
            ), lower

        # Numba binds arguments by the definition's own signature.
        definitions = [
            lambda _context: typed(),
            lambda _context, a: typed(a),
            lambda _context, a, b: typed(a, b),
            lambda _context, a, b, c: typed(a, b, c),
            lambda _context, a, b, c, d: typed(a, b, c, d),
        ]
        return intrinsic(definitions[len(parameters)])

    return decorate


def _pointer_to(dtype: Any, element: ir.Type) -> Any:
    return _primitive(types.CPointer(dtype), types.int64)(
        lambda builder, address: builder.inttoptr(address, element.as_pointer())
    )


@_primitive(types.float64, types.int64)
def _float_from_bits(builder: ir.IRBuilder, bits: ir.Value) -> ir.Value:
    return builder.bitcast(bits, ir.DoubleType())


@_primitive(types.int64, types.CPointer(types.int64))
def _claim(builder: ir.IRBuilder, counter: ir.Value) -> ir.Value:
    """Count up and return the old count: the next piece of work that no thread has taken."""
    return builder.atomic_rmw("add", counter, _INT64(1), "acq_rel")


@_primitive(types.int64, types.CPointer(types.int64), types.int64)
def _peek(builder: ir.IRBuilder, counters: ir.Value, index: ir.Value) -> ir.Value:
    """Read a counter, and see all that its claimers wrote before."""
    return builder.load_atomic(builder.gep(counters, [index]), "acquire", 8)


@_primitive(types.void, types.CPointer(types.int64), types.int64, types.int64)
def _post(builder: ir.IRBuilder, counters: Any, index: Any, count: Any) -> None:
    """Set a counter, so that whoever peeks at it sees all that was written before."""
    builder.store_atomic(count, builder.gep(counters, [index]), "release", 8)


@_primitive(types.boolean, types.CPointer(types.int64), types.int64, types.int64)
def _take_turn(builder: ir.IRBuilder, counters: Any, index: Any, turn: Any) -> ir.Value:
    """Count up if the count is still `turn`, and tell whether it was."""
    following = builder.add(turn, _INT64(1))
    outcome = builder.cmpxchg(builder.gep(counters, [index]), turn, following, "acq_rel", "acquire")
    return builder.extract_value(outcome, 1)


@_primitive(types.void)
def _pause(builder: ir.IRBuilder) -> None:
    if _IS_X86:
        call(builder, "llvm.x86.sse2.pause", ir.VoidType())


@_primitive(types.void, types.int64, types.int64)
def _invoke(builder: ir.IRBuilder, kernel: ir.Value, table: ir.Value) -> None:
    """Call another kernel by its address."""
    signature = ir.FunctionType(ir.VoidType(), [_INT64])
    builder.call(builder.inttoptr(kernel, signature.as_pointer()), [table])


@_primitive(types.void, None, types.int64)
def _prefetch(builder: ir.IRBuilder, array: ir.Value, index: ir.Value) -> None:
    """Harmless at any address."""
    for_reading, keep, data = INT32(0), INT32(3), INT32(1)
    address = builder.bitcast(builder.gep(array, [index]), _BYTES)
    call(builder, "llvm.prefetch.p0", ir.VoidType(), address, for_reading, keep, data)


@_primitive(types.int64, None)
def _lane_bits(builder: ir.IRBuilder, mask: ir.Value) -> ir.Value:
    return builder.zext(Vector(builder, splat(builder, mask, LANES)).lane_bits(), _INT64)


@_primitive(types.boolean, None)
def _any_lane(builder: ir.IRBuilder, mask: ir.Value) -> ir.Value:
    return Vector(builder, mask).any()


@_primitive(types.boolean, types.boolean)
def _rarely(builder: ir.IRBuilder, condition: ir.Value) -> ir.Value:
    """A hint that keeps the registers for the other branch."""
    return call(builder, "llvm.expect.i1", condition.type, condition, cgutils.false_bit)


@_primitive(types.int64, types.int64)
def _lowest_bit(builder: ir.IRBuilder, bits: ir.Value) -> ir.Value:
    return call(builder, "llvm.cttz.i64", _INT64, bits, cgutils.true_bit)


@intrinsic
def _onward(_context: Any, array: Any, _index: Any) -> Any:
    """A pointer so many elements further on."""
    return array(array, types.int64), lambda _, builder, __, args: builder.gep(args[0], args[1:])


@_primitive(types.int64, types.int64)
def _count_bits(builder: ir.IRBuilder, bits: ir.Value) -> ir.Value:
    return call(builder, "llvm.ctpop.i64", _INT64, bits)


def _lane_test(builder: ir.IRBuilder, relation: str, number: ir.Value) -> ir.Value:
    # Clamped, since 32-bit lanes compare in one instruction and offsets may not fit them.
    limited = call(builder, "llvm.smin.i64", _INT64, number, _INT64(LANES))
    limited = call(builder, "llvm.smax.i64", _INT64, limited, _INT64(-1))
    bound = Vector(builder, splat(builder, builder.trunc(limited, INT32), LANES))
    return bound.like(range(LANES)).compare(relation, bound).value


def _lanes_where(relation: str) -> Any:
    return _primitive(Lanes(types.boolean, LANES), types.int64)(
        lambda builder, number: _lane_test(builder, relation, number)
    )


@_primitive(types.void, types.int32)
def _restore_float_mode(builder: ir.IRBuilder, mode: ir.Value) -> None:
    _set_float_mode(builder, mode)


def _set_float_mode(builder: ir.IRBuilder, mode: ir.Value) -> None:
    if _IS_X86:
        cell = cgutils.alloca_once_value(builder, mode)
        call(builder, "llvm.x86.sse.ldmxcsr", ir.VoidType(), builder.bitcast(cell, _BYTES))


@_primitive(types.int32)
def _flush_denormals(builder: ir.IRBuilder) -> ir.Value:
    """Treat denormals as zero, and return the mode to restore. They are slow only on x86."""
    cell = cgutils.alloca_once_value(builder, INT32(0))
    # This aligns the whole stack frame, so that spilled vectors never straddle cache lines.
    cell.align = 64
    if _IS_X86:
        call(builder, "llvm.x86.sse.stmxcsr", ir.VoidType(), builder.bitcast(cell, _BYTES))
    mode = builder.load(cell)
    _set_float_mode(builder, builder.or_(mode, INT32(_FLUSH_DENORMALS)))
    return mode


def _memory_access(real: Any, element: ir.Type, width: int, suffix: str) -> dict[str, Any]:
    """`load(array, index)` and `store(array, index, value)`, for `width` lanes."""
    vector, align = ir.VectorType(element, width), real.bitwidth // 8

    def place(builder: ir.IRBuilder, array: ir.Value, index: ir.Value) -> ir.Value:
        return builder.bitcast(builder.gep(array, [index], inbounds=True), vector.as_pointer())

    def load(builder: ir.IRBuilder, array: ir.Value, index: ir.Value) -> ir.Value:
        return builder.load(place(builder, array, index), align=align)

    def store(builder: ir.IRBuilder, array: ir.Value, index: ir.Value, value: ir.Value) -> None:
        builder.store(splat(builder, value, width), place(builder, array, index), align=align)

    def masked(kind: str) -> str:
        return f"llvm.masked.{kind}.v{width}f{real.bitwidth}.p0"

    def load_part(builder: ir.IRBuilder, array: Any, index: Any, left: Any) -> ir.Value:
        mask, zeros = _lane_test(builder, "<", left), ir.Constant(vector, None)
        address = place(builder, array, index)
        return call(builder, masked("load"), vector, address, INT32(align), mask, zeros)

    def store_part(builder: ir.IRBuilder, array: Any, index: Any, value: Any, left: Any) -> None:
        mask, value = _lane_test(builder, "<", left), splat(builder, value, width)
        address = place(builder, array, index)
        call(builder, masked("store"), ir.VoidType(), value, address, INT32(align), mask)

    # Masked stores are slow on some processors, so only the last vector of a row takes them.
    def load_upto(builder: ir.IRBuilder, array: Any, index: Any, left: Any) -> ir.Value:
        result = cgutils.alloca_once(builder, vector)
        with builder.if_else(builder.icmp_signed("<", left, _INT64(width)), likely=False) as arms:
            with arms[0]:
                builder.store(load_part(builder, array, index, left), result)
            with arms[1]:
                builder.store(load(builder, array, index), result)
        return builder.load(result)

    def store_upto(builder: ir.IRBuilder, array: Any, index: Any, value: Any, left: Any) -> None:
        with builder.if_else(builder.icmp_signed("<", left, _INT64(width)), likely=False) as arms:
            with arms[0]:
                store_part(builder, array, index, value, left)
            with arms[1]:
                store(builder, array, index, value)

    lanes, where = Lanes(real, width), (types.CPointer(real), types.int64)
    access = {
        f"load{suffix}": _primitive(lanes, *where)(load),
        f"store{suffix}": _primitive(types.void, *where, None)(store),
    }
    if width > 1:
        for emit in (load_part, load_upto):
            access[emit.__name__] = _primitive(lanes, *where, types.int64)(emit)
        for write in (store_part, store_upto):
            access[write.__name__] = _primitive(types.void, *where, None, types.int64)(write)
    return access


def _across_lanes(real: Any, combine: Callable[[Vector, Vector], Vector]) -> Any:
    def emit(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
        lanes = [builder.extract_element(value, INT32(lane)) for lane in range(LANES)]
        result, *others = (Vector(builder, splat(builder, lane, 1)) for lane in lanes)
        for other in others:
            result = combine(result, other)
        return result.value

    return _primitive(Lanes(real, 1), Lanes(real, LANES))(emit)


def _total(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    """The lanes' sum by halves, which is quicker than in their order."""
    lanes = Vector(builder, value)
    while lanes.width > 1:
        low, high = lanes.halves()
        lanes = low + high
    return lanes.value


def _transpose_block(builder: Any, to: Any, to_stride: Any, source: Any, stride: Any) -> None:
    """Copy 8 × 8 reals, rows to columns. Interleaving the rows three times over does that."""
    element = source.type.pointee
    vector, align = ir.VectorType(element, 8), 8 if isinstance(element, ir.DoubleType) else 4

    def row(array: ir.Value, stride: ir.Value, index: int) -> ir.Value:
        first = builder.gep(array, [builder.mul(stride, _INT64(index))])
        return builder.bitcast(first, vector.as_pointer())

    picks = [[k + side for k in range(half, half + 4) for side in (0, 8)] for half in (0, 4)]
    masks = [ir.Constant(ir.VectorType(INT32, 8), pick) for pick in picks]
    rows = [builder.load(row(source, stride, index), align=align) for index in range(8)]
    for _ in range(3):
        rows = [builder.shuffle_vector(rows[k], rows[k + 4], m) for k in range(4) for m in masks]
    for index, values in enumerate(rows):
        builder.store(values, row(to, to_stride, index), align=align)


@cache
def namespace(dtype: str) -> dict[str, Any]:
    """The globals of a kernel whose reals are `dtype`, "float32" or "float64"."""
    real = getattr(types, dtype)
    element = ir.DoubleType() if dtype == "float64" else ir.FloatType()
    at = types.CPointer(real), types.int64
    return {
        "math": math,
        "inf": math.inf,
        "nan": math.nan,
        "epsilon": 2.0**-52 if dtype == "float64" else 2.0**-23,
        "reals": _pointer_to(real, element),
        "float32s": _pointer_to(types.float32, ir.FloatType()),
        "float64s": _pointer_to(types.float64, ir.DoubleType()),
        "int32s": _pointer_to(types.int32, INT32),
        "int64": types.int64,
        "uint16s": _pointer_to(types.uint16, ir.IntType(16)),
        "int64s": _pointer_to(types.int64, _INT64),
        "float_from_bits": _float_from_bits,
        "claim": _claim,
        "peek": _peek,
        "post": _post,
        "take_turn": _take_turn,
        "pause": _pause,
        "invoke": _invoke,
        "prefetch": _prefetch,
        "poisson": lanes_random.poisson,
        "real": _primitive(Lanes(real, 1), real)(lambda builder, x: splat(builder, x, 1)),
        "widen": _primitive(Lanes(real, LANES), None)(lambda builder, x: splat(builder, x, LANES)),
        "lane_bits": _lane_bits,
        "rarely": _rarely,
        "lowest_bit": _lowest_bit,
        "count_bits": _count_bits,
        "onward": _onward,
        "transpose_block": _primitive(types.void, *at, *at)(_transpose_block),
        "total": _primitive(Lanes(real, 1), Lanes(real, LANES))(_total),
        "any_lane": _any_lane,
        "lanes_below": _lanes_where("<"),
        "lanes_except": _lanes_where("!="),
        "sum_of_lanes": _across_lanes(real, lambda a, b: a + b),
        "amax_of_lanes": _across_lanes(real, lanes_math.maximum),
        "flush_denormals": _flush_denormals,
        "restore_float_mode": _restore_float_mode,
        "split": lanes_random.split,
        "next_point": lanes_random.next_point,
        **_memory_access(real, element, LANES, ""),
        **_memory_access(real, element, 1, "_one"),
        **lanes_random.samplers(real, LANES, ""),
        **lanes_random.samplers(real, 1, "_one"),
        **lanes_math.FUNCTIONS,
    }
