"""The one rule by which times in ms become whole steps."""

from __future__ import annotations

import math
from functools import lru_cache
from numbers import Real
from typing import overload

import torch
from spiketorch_kernels.network.ticks import ticks_in
from torch import Tensor

# A quotient this near a tie is one: 0.35/0.1 is 3.4999… in float64 and in float32.
_RELATIVE_SLACK = 2.0**-21
_MOST_SLACK = 2.0**-7


def check_duration(name: str, value: object, *, may_be_zero: bool = False) -> float:
    if not isinstance(value, (float, Real)) or isinstance(value, bool):
        raise TypeError(f"{name} must be a number of ms, not {type(value).__name__}")
    ms = float(value)
    if not math.isfinite(ms) or ms < 0 or (ms == 0 and not may_be_zero):
        expected = "zero or positive" if may_be_zero else "positive"
        raise ValueError(f"{name} must be a finite, {expected} number of ms, but is {value}")
    return ms


@overload
def whole_steps(time: Tensor, dt: Tensor | float) -> Tensor: ...
@overload
def whole_steps(time: float, dt: float) -> int: ...
def whole_steps(time: Tensor | float, dt: Tensor | float) -> Tensor | int:
    """`time` in steps of `dt`: the nearest whole number, and at a tie the later one.

    The library rounds every time by this rule. Two numbers give an `int`. A tensor gives whole
    floats, with no gradient.
    """
    if isinstance(time, (float, Real)) and isinstance(dt, (float, Real)):
        count = float(time) / float(dt)
        return math.floor(count + (0.5 + min(abs(count) * _RELATIVE_SLACK, _MOST_SLACK)))
    if isinstance(time, Tensor) and time.dtype != torch.float64:
        result = torch.promote_types(time.dtype, torch.float32)
        if time.device.type != "mps":  # which has no float64
            return whole_steps(time.double(), dt).to(result)
        time = time.to(result)
    steps = torch.detach(time / dt)  # type: ignore[arg-type]
    below = steps.floor()
    slack = (steps.abs() * _RELATIVE_SLACK).clamp(max=_MOST_SLACK)
    return below + (steps - below >= 0.5 - slack).to(below.dtype)


def to_steps(name: str, value: object, dt: float, *, may_be_zero: bool = False) -> int:
    """`whole_steps` of a duration that a user gave."""
    ms = check_duration(name, value, may_be_zero=may_be_zero)
    if ms / dt >= 2**62:
        raise ValueError(f"{name} of {value} ms is too many steps of {dt} ms; make it shorter")
    steps = whole_steps(ms, dt)
    if steps == 0 and not may_be_zero:
        raise ValueError(f"{name} of {value} ms is under one step of {dt} ms; make it at least dt")
    return steps


def to_ticks(name: str, value: object, dt: float) -> int:
    """A period that keeps its fraction of a step, so that repeating it adds up no error.

    It is at least one step. `spiketorch_kernels.network.ticks` says where each repeat begins.
    """
    return _ticks(name, check_duration(name, value), dt)


@lru_cache(maxsize=64)  # Every run asks for the same few.
def _ticks(name: str, ms: float, dt: float) -> int:
    steps, exact = to_steps(name, ms, dt), ms / dt
    if exact < 1 or abs(exact - steps) <= min(exact * _RELATIVE_SLACK, _MOST_SLACK):
        return ticks_in(steps)
    return ticks_in(exact)
