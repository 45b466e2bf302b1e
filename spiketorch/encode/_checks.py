"""What encoders require of their arguments."""

from __future__ import annotations

import math
from numbers import Integral, Real

import torch
from torch import Tensor

from spiketorch._constants import as_float_tensor
from spiketorch._time import check_duration, to_steps


def count_steps(duration: float, dt: float) -> int:
    return to_steps("duration", duration, check_duration("dt", dt))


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
        torch._assert_async(valid, f"{name} holds NaN, infinity or a value out of range")
    elif not (lowest.isfinite() and highest.isfinite()):
        raise ValueError(f"{name} holds NaN or infinity; replace those, as torch.nan_to_num does")
    elif lowest < low or highest > high:
        raise ValueError(
            f"{name} must be from {low:g} to {high:g}, but runs from {float(lowest):g} to "
            f"{float(highest):g}; {remedy}"
        )
    return x


def unit_interval(name: str, values: object) -> Tensor:
    return checked(name, values, 0, 1, "rescale it, as by dividing 8-bit pixels by 255")


def positive(name: str, value: object) -> float:
    if not isinstance(value, (float, Real)):
        raise TypeError(f"{name} must be a number, not {type(value).__name__}")
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be finite and positive, but is {value}")
    return float(value)


def check_cutoff(cutoff: float) -> float:
    if not 0 <= cutoff < 1:
        raise ValueError(f"cutoff must be at least 0 and below 1, but is {cutoff}")
    return cutoff


def curve_width(neurons: int, low: float, high: float, width: float | None) -> float:
    if not isinstance(neurons, (int, Integral)) or neurons < 2:
        raise ValueError(f"neurons must be a whole number, 2 or more, but is {neurons!r}")
    if not -math.inf < low < high < math.inf:
        raise ValueError(f"low must be below high, and both finite, but they are {low} and {high}")
    return (high - low) / (neurons - 1) if width is None else positive("width", width)
