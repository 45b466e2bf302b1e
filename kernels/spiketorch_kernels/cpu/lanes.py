"""A Numba type for SIMD vectors, with its operators.

Generated kernels state their vectors outright. The loop vectoriser gives up on steps with many
arrays that might alias, and cannot turn a comparison into a bit mask of the neurons that fired.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

from spiketorch_kernels.cpu import host

INT32 = ir.IntType(32)
_FUSE_MULTIPLY_ADD = ("contract",)


class Lanes(types.Type):
    """`width` reals or truth values. One lane is a scalar, and widens to meet a vector."""

    def __init__(self, dtype: types.Type, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Lanes({dtype}, {width})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.width))


def splat(builder: ir.IRBuilder, value: ir.Value, width: int) -> ir.Value:
    """Repeat a scalar, or a vector of one lane, over `width` lanes."""
    if not isinstance(value.type, ir.VectorType):
        empty = ir.Constant(ir.VectorType(value.type, 1), ir.Undefined)
        value = builder.insert_element(empty, value, INT32(0))
    if value.type.count == width:
        return value
    return builder.shuffle_vector(value, value, ir.Constant(ir.VectorType(INT32, width), None))


def call(builder: ir.IRBuilder, name: str, result: ir.Type, *args: ir.Value) -> ir.Value:
    signature = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args)


class Vector:
    """An LLVM vector with Python operators, for writing formulas that emit instructions."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder, self.value = builder, value
        self.width: int = value.type.count
        element = value.type.element
        self.is_real = not isinstance(element, ir.IntType)
        self.is_double = isinstance(element, ir.DoubleType)
        self.bits: int = (64 if self.is_double else 32) if self.is_real else element.width

    def like(self, other: Vector | float | Sequence[int]) -> Vector:
        if isinstance(other, Vector):
            return other
        each = other if isinstance(other, Sequence) else [other] * self.width
        values = [float(number) if self.is_real else number for number in each]
        return self._wrap(ir.Constant(self.value.type, values))

    def _wrap(self, value: ir.Value) -> Vector:
        return Vector(self.builder, value)

    def _combine(self, op: str, other: Vector | float) -> Vector:
        operands = self.value, self.like(other).value
        if self.is_real:
            return self._wrap(getattr(self.builder, f"f{op}")(*operands, flags=_FUSE_MULTIPLY_ADD))
        return self._wrap(getattr(self.builder, op)(*operands))

    def compare(self, relation: str, other: Vector | float) -> Vector:
        if not self.is_real:
            compare = self.builder.icmp_signed
        else:
            compare = self.builder.fcmp_unordered if relation == "!=" else self.builder.fcmp_ordered
        return self._wrap(compare(relation, self.value, self.like(other).value))

    def __add__(self, other: Vector | float) -> Vector:
        return self._combine("add", other)

    def __sub__(self, other: Vector | float) -> Vector:
        return self._combine("sub", other)

    def __mul__(self, other: Vector | float) -> Vector:
        return self._combine("mul", other)

    def __truediv__(self, other: Vector | float) -> Vector:
        return self._combine("div", other)

    def __and__(self, other: Vector | int) -> Vector:
        return self._combine("and_", other)

    def __or__(self, other: Vector | int) -> Vector:
        return self._combine("or_", other)

    def __xor__(self, other: Vector | int) -> Vector:
        return self._combine("xor", other)

    def __lshift__(self, places: int) -> Vector:
        return self._combine("shl", places)

    def __rshift__(self, places: int) -> Vector:
        return self._combine("ashr", places)

    def unsigned_shift(self, places: int) -> Vector:
        return self._combine("lshr", places)

    def __neg__(self) -> Vector:
        return self._wrap(self.builder.fneg(self.value))

    def __invert__(self) -> Vector:
        return self ^ 1

    def __lt__(self, other: Vector | float) -> Vector:
        return self.compare("<", other)

    def __le__(self, other: Vector | float) -> Vector:
        return self.compare("<=", other)

    def __gt__(self, other: Vector | float) -> Vector:
        return self.compare(">", other)

    def unless(self, condition: Vector, other: Vector | float) -> Vector:
        """These lanes, with `other` in those where `condition` holds."""
        return self._wrap(self.builder.select(condition.value, self.like(other).value, self.value))

    def lane_bits(self) -> ir.Value:
        """Truth values as an integer, lane 0 in the lowest bit."""
        return self.builder.bitcast(self.value, ir.IntType(self.width))

    def any(self) -> ir.Value:
        """Whether any lane is true. Without mask registers, folding saves packing the lanes."""
        mask = self
        if self.width > 8 and not host.has("avx512f"):
            low, high = self.convert("sext", INT32).halves()
            mask = (low | high) < 0
        return cgutils.is_not_null(self.builder, mask.lane_bits())

    def halves(self) -> tuple[Vector, Vector]:
        half = self.width // 2
        picks = (
            ir.Constant(ir.VectorType(INT32, half), list(range(first, first + half)))
            for first in (0, half)
        )
        low, high = (self.builder.shuffle_vector(self.value, self.value, pick) for pick in picks)
        return self._wrap(low), self._wrap(high)

    def bit_pattern(self) -> Vector:
        return self.convert("bitcast", ir.IntType(self.bits))

    def convert(self, instruction: str, element: ir.Type) -> Vector:
        target = ir.VectorType(element, self.width)
        return self._wrap(getattr(self.builder, instruction)(self.value, target))

    def llvm(self, name: str, *others: Vector) -> Vector:
        full_name = f"llvm.{name}.v{self.width}f{self.bits}"
        values = (vector.value for vector in (self, *others))
        return self._wrap(call(self.builder, full_name, self.value.type, *values))


def _lowering(formula: Callable[..., Vector]) -> Callable[..., ir.Value]:
    def lower(_context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        width = signature.return_type.width
        return formula(*(Vector(builder, splat(builder, arg, width)) for arg in args)).value

    return lower


def _signature(args: Sequence[Any], boolean: bool = False) -> Any:
    if not all(isinstance(arg, Lanes) for arg in args):
        return None
    dtype = types.boolean if boolean else args[-1].dtype
    return Lanes(dtype, max(arg.width for arg in args))(*args)


def elementwise(formula: Callable[..., Vector]) -> Any:
    """Make a formula of one to three `Vector`s callable from a kernel."""

    def typed(*args: Any) -> Any:
        return _signature(args), _lowering(formula)

    # Numba binds arguments by the definition's own signature.
    definitions = {
        1: lambda _context, a: typed(a),
        2: lambda _context, a, b: typed(a, b),
        3: lambda _context, a, b, c: typed(a, b, c),
    }
    return intrinsic(definitions[formula.__code__.co_argcount])


def _register(function: Any, arity: int, formula: Any, boolean: bool = False) -> None:
    @infer_global(function)
    class Template(AbstractTemplate):
        def generic(self, args: Sequence[Any], _keywords: Any) -> Any:
            return _signature(args, boolean)

    lower_builtin(function, *[Lanes] * arity)(_lowering(formula))


def _comparison(relation: str) -> Callable[[Vector, Vector], Vector]:
    return lambda left, right: left.compare(relation, right)


for _name in ("add", "sub", "mul", "truediv", "and_", "or_"):
    _register(getattr(operator, _name), 2, getattr(operator, _name))
for _name in ("neg", "invert"):
    _register(getattr(operator, _name), 1, getattr(operator, _name))
for _name, _relation in {"lt": "<", "le": "<=", "eq": "==", "ne": "!="}.items():
    _register(getattr(operator, _name), 2, _comparison(_relation), boolean=True)
