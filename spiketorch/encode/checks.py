"""What encoders require of their arguments."""

from __future__ import annotations

import math
from numbers import Integral, Real

import torch
from spiketorch_kernels import torch_internals
from torch import Tensor

from spiketorch._core.constants import as_float_tensor
from spiketorch._core.memory_guard import require_memory
from spiketorch._core.options import Check
from spiketorch._core.time import check_duration, to_steps, whole_steps


def count_steps(duration: float, dt: float) -> int:
    return to_steps("duration", duration, check_duration("dt", dt))


def nearest_step(due: Tensor, steps: int | Tensor) -> Tensor:
    """Round `due`, a time in steps within a run of `steps`, to a whole step.

    `due` is a difference of larger numbers and carries their rounding error. Adding `steps` first
    makes `whole_steps` allow for an error of that size when it breaks a tie.
    """
    return whole_steps(due + steps, 1.0) - steps


def require_room(count: int, x: Tensor, unit: str = "steps", *, bytes_each: int = 0) -> None:
    """Raise `MemoryError` unless `count` values for each element of `x` fit in memory."""
    if not torch.compiler.is_compiling():
        size = int(count) * x.numel() * (bytes_each or x.element_size())
        what = f"{count:,} {unit} for each of {x.numel():,} values"
        require_memory(size, what, f"ask for fewer {unit}, or encode less at once", x.device)


def checked(
    name: str, values: object, low: float = -math.inf, high: float = math.inf, remedy: str = ""
) -> Tensor:
    """`values` as a float tensor, if all are finite and in [low, high]."""
    x = as_float_tensor(name, values)
    if x.numel() == 0 or x.is_meta:
        return x
    lowest, highest = x.detach().aminmax()
    if torch.compiler.is_compiling():  # a graph cannot branch on values
        valid = lowest.isfinite() & highest.isfinite() & (lowest >= low) & (highest <= high)
        torch_internals.assert_in_graph(
            valid, f"{name} holds NaN, infinity or a value out of range"
        )
    elif not (lowest.isfinite() and highest.isfinite()):
        raise ValueError(
            f"{name} holds NaN or infinity; replace those, for example with nan_to_num()"
        )
    elif lowest < low or highest > high:
        raise ValueError(
            f"{name} must be from {low:g} to {high:g}, but runs from {float(lowest):g} to "
            f"{float(highest):g}; {remedy}"
        )
    return x


def unit_interval(name: str, values: object) -> Tensor:
    return checked(name, values, 0, 1, "rescale it (for 8-bit pixels, divide by 255)")


def positive(name: str, value: object) -> float:
    if not isinstance(value, (float, Real)):
        raise TypeError(f"{name} must be a number, not {type(value).__name__}")
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be finite and positive, but is {value}")
    return float(value)


def finite(name: str, value: float) -> float:
    if not -math.inf < value < math.inf:
        raise ValueError(f"{name} must be finite, but is {value}")
    return value


def share(name: str, value: object) -> float:
    if not isinstance(value, Real | Tensor) or not 0 <= float(value) <= 1:
        raise ValueError(f"{name} must be from 0 to 1, but is {value!r}")
    return float(value)


def whole(name: str, value: object, least: int) -> int:
    if not isinstance(value, (int, Integral)) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, {least} or more, but is {value!r}")
    return int(value)


def whole_from(least: int) -> Check:
    return lambda name, value: whole(name, value, least)


def or_none(check: Check) -> Check:
    return lambda name, value: None if value is None else check(name, value)


def check_cutoff(name: str, cutoff: float) -> float:
    if not 0 <= cutoff < 1:
        raise ValueError(f"{name} must be at least 0 and below 1, but is {cutoff}")
    return cutoff


def curve_width(neurons: int, low: float, high: float, width: float | None) -> float:
    whole("neurons", neurons, 2)
    if not -math.inf < low < high < math.inf:
        raise ValueError(f"low must be below high, and both finite, but they are {low} and {high}")
    return (high - low) / (neurons - 1) if width is None else positive("width", width)
