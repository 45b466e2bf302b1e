"""Periods that need not be a whole number of steps, in exact integer arithmetic.

Repeat k of a period starts in the step nearest to k·period, and at a tie in the later one. So a
step belongs to the repeat in which its `middle` lies.
"""

from __future__ import annotations

TICKS = 3_603_600
"""In one step. Every number up to 16 divides it, so the periods that people choose are exact."""

_HALF = (TICKS - 1) // 2


def ticks_in(steps: float) -> int:
    """At most what int64 holds with room to spare, which no run reaches."""
    return min(round(steps * TICKS), 2**62)


def middle(step: int) -> int:
    """The last tick before the middle of a step."""
    return step * TICKS + _HALF


def middle_code(step: str) -> str:
    """`middle` as an expression for a kernel, of a step in int64."""
    return f"(({step}) * {TICKS} + {_HALF})"


def begins(step: int, period: int) -> bool:
    """Whether a repeat starts in this step."""
    return middle(step) % period < TICKS


def begins_code(step: str, period: str) -> str:
    return f"({middle_code(step)} % {period} < {TICKS})"


def repeat_at(step: int, period: int) -> int:
    """The number of the repeat that holds this step, which is how many have ended before it."""
    return middle(step) // period


def steps_left(step: int, period: int) -> int:
    """From this step to the start of the next repeat."""
    return -((middle(step) % period - period) // TICKS)
