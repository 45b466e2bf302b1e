"""Durations in ms as whole steps."""

from __future__ import annotations

import math
from numbers import Real


def check_duration(name: str, value: object, *, may_be_zero: bool = False) -> float:
    if not isinstance(value, (float, Real)) or isinstance(value, bool):
        raise TypeError(f"{name} must be a number of ms, not {type(value).__name__}")
    ms = float(value)
    if not math.isfinite(ms) or ms < 0 or (ms == 0 and not may_be_zero):
        expected = "zero or positive" if may_be_zero else "positive"
        raise ValueError(f"{name} must be a finite, {expected} number of ms, but is {value}")
    return ms


def to_steps(name: str, value: object, dt: float, *, may_be_zero: bool = False) -> int:
    """The nearest whole number of steps."""
    steps = round(check_duration(name, value, may_be_zero=may_be_zero) / dt)
    if steps == 0 and not may_be_zero:
        raise ValueError(f"{name} of {value} ms is under one step of {dt} ms; make it at least dt")
    if steps >= 2**62:
        raise ValueError(f"{name} of {value} ms is too many steps of {dt} ms; make it shorter")
    return steps
