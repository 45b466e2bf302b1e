"""Counter-based random numbers: a draw depends on its step's key and on what it is for.

So it is the same whichever program makes it, and however often.
"""

from __future__ import annotations

import math
from enum import IntEnum
from typing import NamedTuple

from spiketorch_kernels.expr.source import Source
from spiketorch_kernels.network.writer import PhaseWriter


class Stream(IntEnum):
    """Keeps apart the draws of different things that have the same index."""

    ELEMENT = 0
    TRACE = 1
    SOURCE = 2


class Counter(NamedTuple):
    element: str
    """An int64 vector."""
    sample: str = "b"
    stream: Stream = Stream.ELEMENT


def draw(code: PhaseWriter, op: str, number: str, counter: Counter, real: str) -> str:
    """Draw `number` of the step, "uniform" in [0, 1) or "normal"."""
    words = [
        f"({counter.element}).to(tl.uint32)",
        f"(({counter.element}) >> 32).to(tl.uint32)",
        f"tl.cast({counter.sample}, tl.uint32)",
        f"tl.full((BLOCK,), {int(number) * len(Stream) + counter.stream}, tl.uint32)",
    ]
    key = f"tl.load({code.argument('keys')} + (t - first_step))"
    bits = code.let(f"tl.philox({key}, {', '.join(words)})", "bits")
    # More bits than the type holds would round up to 1.
    kept = 32 if real == "tl.float64" else 24
    first, second = (f"({bits}[{k}] >> {32 - kept}).to({real}) * {2.0**-kept}" for k in (0, 1))
    if op == "uniform":
        return code.let(first)
    # Box and Muller (1958).
    return code.let(f"tl.sqrt(-2 * tl.log(1 - {first})) * tl.cos({second} * {2 * math.pi})")


def poisson(code: Source, uniform: str, mean: str, chance_of_none: str, real: str) -> str:
    """The count at which the Poisson distribution function passes `uniform`."""
    point, chance, total = (code.let(x) for x in (uniform, chance_of_none, chance_of_none))
    count, k = (code.let(f"tl.full((BLOCK,), 0, {real})") for _ in range(2))
    with code.block(f"while tl.max(({total} <= {point}).to(tl.int32), 0) > 0"):
        # Several terms a round, since the test makes the program's threads wait for each other.
        for _ in range(4):
            code.add(f"""
                {k} += 1
                {chance} *= {mean} / {k}
                # Rounding can leave the total just short of 1 for good.
                {point} = tl.where({total} < {total} + {chance}, {point}, -1)
                {count} += ({total} <= {point}).to({real})
                {total} += {chance}
            """)
    return count
