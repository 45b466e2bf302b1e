"""Elementary functions on vectors, accurate to a few units in the last place.

Numba would call the C library once a lane, unless Intel's SVML happened to be installed.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

from spiketorch_kernels.cpu.lanes import INT32, Vector, call, elementwise

# ln 2 in two parts; the first is so short that its product with an exponent is exact.
_LN2_HEAD = 355 / 512
_LN2_TAIL = -2.1219444005469058e-4


def polynomial(x: Vector, coefficients: Sequence[float]) -> Vector:
    """Σ cₖxᵏ by Estrin's scheme, whose dependency chain is logarithmic in the degree."""
    terms = [x.like(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        pairs = [terms[k] + terms[k + 1] * x for k in range(0, len(terms) - 1, 2)]
        terms = pairs + terms[2 * len(pairs) :]
        x = x * x
    return terms[0]


def _format(x: Vector) -> tuple[int, int]:
    """Mantissa bits and exponent bias."""
    return (52, 1023) if x.is_double else (23, 127)


def _at_least(x: Vector, bound: Vector | float) -> Vector:
    return x.unless(x < bound, bound)


def _at_most(x: Vector, bound: Vector | float) -> Vector:
    return x.unless(x > bound, bound)


def _exprel_series(x: Vector, extra_terms: int = 0) -> Vector:
    """(eˣ − 1)/x for |x| ≤ 1/4; an extra term reaches ln 2 / 2."""
    terms = (12 if x.is_double else 6) + extra_terms
    return polynomial(x, [1 / math.factorial(k + 1) for k in range(terms)])


def _small_exprel(x: Vector) -> Vector:
    """(eˣ − 1)/x for |x| ≤ 1/4, in the fewest operations: a conductance step is little else."""
    if x.is_double:
        return _exprel_series(x)
    # Chebyshev's economisation folds the term x⁵/720 into x and x³, with an error under 1e-7.
    *rest, last = 1, 1 / 2 - 5 / 16 / 4**4 / 720, 1 / 6, 1 / 24 + 20 / 16 / 4**2 / 720, 1 / 120
    result = x.like(last)
    for coefficient in reversed(rest):
        result = result * x + coefficient
    return result


def _exp(x: Vector) -> Vector:
    mantissa, bias = _format(x)
    reach = (bias + mantissa + 2) * math.log(2)
    x = _at_most(_at_least(x, -reach), reach)
    # Adding this rounds to an integer and leaves it in the low bits.
    shifter = x.like(1.5 * 2**mantissa)
    shifted = x * (1 / math.log(2)) + shifter
    twos = shifted - shifter
    rest = x - twos * _LN2_HEAD - twos * _LN2_TAIL
    result = _exprel_series(rest, extra_terms=1) * rest + 1
    exponent = shifted.bit_pattern() - shifter.bit_pattern()
    # Two factors, so that the result overflows and underflows by itself.
    for half in (exponent >> 1, exponent - (exponent >> 1)):
        result = result * ((half + bias) << mantissa).convert("bitcast", x.value.type.element)
    return result


def log_of(x: Vector) -> Vector:
    mantissa, _ = _format(x)
    real = x.value.type.element
    # x = m·2ⁿ with m in [√½, √2), and ln m = 2·atanh((m − 1)/(m + 1)).
    exponent = (x.bit_pattern() - x.like(math.sqrt(0.5)).bit_pattern()) >> mantissa
    m = (x.bit_pattern() - (exponent << mantissa)).convert("bitcast", real)
    ratio = (m - 1) / (m + 1)
    series = polynomial(ratio * ratio, [2 / (2 * k + 1) for k in range(11 if x.is_double else 5)])
    twos = exponent.convert("sitofp", real)
    result = twos * _LN2_HEAD + (ratio * series + twos * _LN2_TAIL)
    result = result.unless(~(x < math.inf), x).unless(x < 0, math.nan)
    return result.unless(x.compare("==", 0), -math.inf)


def _mostly_small(x: Vector, near: Vector, far: Callable[[], Vector]) -> Vector:
    """`near` where |x| ≤ 1/4, evaluating `far` only if some lane needs it."""
    builder = x.builder
    is_far = x.llvm("fabs") > 0.25
    needed, entry = is_far.any(), builder.block
    with builder.if_then(needed, likely=False):
        mixed, detour = near.unless(is_far, far()), builder.block
    result = builder.phi(near.value.type)
    result.add_incoming(near.value, entry)
    result.add_incoming(mixed.value, detour)
    return Vector(builder, result)


def _exprel(x: Vector) -> Vector:
    return _mostly_small(x, _small_exprel(x), lambda: (_exp(x) - 1) / x)


def _expm1(x: Vector) -> Vector:
    return _mostly_small(x, _exprel_series(x) * x, lambda: _exp(x) - 1)


def _tanh(x: Vector) -> Vector:
    shrunk = _expm1(x.llvm("fabs") * -2)
    return (shrunk / (shrunk + 2)).llvm("copysign", x)


def _power(base: Vector, exponent: Vector) -> Vector:
    size = _exp(exponent * log_of(base.llvm("fabs")))
    half = exponent * 0.5
    signed = size.unless(half.llvm("floor") < half, -size)
    signed = signed.unless(exponent.llvm("floor") < exponent, math.nan)
    return size.unless(base < 0, signed).unless(exponent.compare("==", 0), 1)


def _from_c_library(name: str) -> Any:
    def each_lane(x: Vector) -> Vector:
        builder, result = x.builder, x.value
        for lane in map(INT32, range(x.width)):
            element = builder.extract_element(x.value, lane)
            value = call(builder, name if x.is_double else f"{name}f", element.type, element)
            result = builder.insert_element(result, value, lane)
        return Vector(builder, result)

    return elementwise(each_lane)


def _is_nan(x: Vector) -> Vector:
    return x.compare("!=", x)


def maximum(a: Vector, b: Vector) -> Vector:
    """Not LLVM's own, for which it has no x86 instructions before version 17."""
    return _at_least(a, b).unless(_is_nan(b), b)


FUNCTIONS = {
    "exp": elementwise(_exp),
    "expm1": elementwise(_expm1),
    "exprel": elementwise(_exprel),
    "log": elementwise(log_of),
    "tanh": elementwise(_tanh),
    "pow": elementwise(_power),
    "sigmoid": elementwise(lambda x: x.like(1) / (_exp(-x) + 1)),
    "abs": elementwise(lambda x: x.llvm("fabs")),
    "sqrt": elementwise(lambda x: x.llvm("sqrt")),
    "floor": elementwise(lambda x: x.llvm("floor")),
    "round": elementwise(lambda x: x.llvm("rint")),
    "fmod": elementwise(lambda a, b: Vector(a.builder, a.builder.frem(a.value, b.value))),
    "where": elementwise(lambda condition, then, otherwise: otherwise.unless(condition, then)),
    # One instruction each, and a NaN in `x` survives.
    "at_least": elementwise(_at_least),
    "at_most": elementwise(_at_most),
    # As in torch, a NaN on either side survives.
    "maximum": elementwise(maximum),
    "minimum": elementwise(lambda a, b: _at_most(a, b).unless(_is_nan(b), b)),
    **{name: _from_c_library(name) for name in ("log1p", "sin", "cos", "atan", "erf")},
}
