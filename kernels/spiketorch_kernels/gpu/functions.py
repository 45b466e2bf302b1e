"""Functions that `triton.language` lacks, in terms of those it has.

Triton's interpreter cannot run `libdevice`, so kernels that used it could not be tested on a CPU.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch

from spiketorch_kernels.expr import graph
from spiketorch_kernels.expr.graph import Node
from spiketorch_kernels.expr.trace import Symbol, polynomial, to_node


def _series(x: Any, terms: int) -> Any:
    return polynomial(x, [1 / math.factorial(k + 1) for k in range(terms)])


def _exprel(terms: int, x: Any) -> Any:
    return torch.where(abs(x) < 0.25, _series(x, terms), (x.exp() - 1) / x)


def _expm1(terms: int, x: Any) -> Any:
    return torch.where(abs(x) < 0.25, _series(x, terms) * x, x.exp() - 1)


def _tanh(terms: int, x: Any) -> Any:
    shrunk = _expm1(terms, -2 * abs(x))
    return torch.where(x < 0, shrunk, -shrunk) / (shrunk + 2)


def _log1p(_terms: int, x: Any) -> Any:
    # The quotient undoes the rounding of the sum.
    total = 1 + x
    return torch.where(total == 1, x, total.log() * torch.where(x > 1, 1.0, x / (total - 1)))


def _atan(terms: int, x: Any) -> Any:
    x = x.clamp(-1e18, 1e18)
    for _ in range(3):
        x = x / (1 + (1 + x * x).sqrt())  # Halves the angle.
    return 8 * x * polynomial(x * x, [(-1) ** k / (2 * k + 1) for k in range(terms)])


def _is_odd(x: Any) -> Any:
    return (x / 2).floor() < x / 2


def _round(_terms: int, x: Any) -> Any:
    below = x.floor()
    return below + ((x - below > 0.5) | ((x - below == 0.5) & _is_odd(below)))


def _power(_terms: int, base: Any, exponent: Any) -> Any:
    size = (exponent * abs(base).log()).exp()
    signed = torch.where(_is_odd(exponent), -size, size)
    signed = torch.where(exponent.floor() < exponent, math.nan, signed)
    return torch.where(exponent == 0, 1.0, torch.where(base < 0, signed, size))


# Comparisons rather than `tl.maximum`, so that NaN survives as it does in torch.
_EXPANSIONS: dict[str, Callable[..., Any]] = {
    "exprel": _exprel,
    "expm1": _expm1,
    "tanh": _tanh,
    "log1p": _log1p,
    "atan": _atan,
    "round": _round,
    "pow": _power,
    "sigmoid": lambda _, x: 1 / (1 + (-x).exp()),
    "at_least": lambda _, x, bound: torch.where(x < bound, bound, x),
    "at_most": lambda _, x, bound: torch.where(x > bound, bound, x),
    "maximum": lambda _, a, b: torch.where((a < b) | (b != b), b, a),
    "minimum": lambda _, a, b: torch.where((a > b) | (b != b), b, a),
}


def expand(root: Node, dtype: torch.dtype) -> Node:
    terms = 12 if dtype == torch.float64 else 6

    def expanded(node: Node) -> Node:
        if node.op not in _EXPANSIONS:
            return node
        return expand(to_node(_EXPANSIONS[node.op](terms, *map(Symbol, node.args))), dtype)

    return graph.rewrite(root, expanded)
