"""Where the groups of a run begin and end. The host and the kernels work it out alike."""

from __future__ import annotations

from collections.abc import Iterator

from spiketorch_kernels.expr.source import Source
from spiketorch_kernels.network.description import Run
from spiketorch_kernels.network.ticks import TICKS, begins, middle_code, steps_left

ARGUMENTS = ("group", "periods", "period_count")
"""Those that `print_length` uses."""


class Timetable:
    """A group has `group` steps, or ends early where weights are normalised or variables read."""

    def __init__(self, run: Run, clock: int, longest_group: int) -> None:
        self.group = min(run.group or longest_group, longest_group)
        self._normalizations = [(clock, every) for every in run.normalize_every.values()]
        self._periods = self._normalizations + [(0, run.every)] * bool(run.sampled)
        self.numbers = {"group": self.group, "period_count": len(self._periods)}
        self.tables = {f"every_{name}": [every] for name, every in run.normalize_every.items()}
        self.tables["periods"] = [number for period in self._periods for number in period]

    def length(self, t: int, end: int) -> int:
        """Of the group that starts in step `t`."""
        return min(self.group, _until(self._periods, t, end))

    def stretches(self, t: int, end: int) -> Iterator[tuple[bool, int]]:
        """Cut at each normalisation: whether a stretch starts with one, and its groups."""
        while t < end:
            is_due = any(begins(clock + t, every) for clock, every in self._normalizations)
            stop, groups = t + _until(self._normalizations, t, end), 0
            while t < stop:
                steps = _until(self._periods, t, stop)
                groups += -(-steps // self.group)
                t += steps
            yield is_due, groups


def _until(periods: list[tuple[int, int]], t: int, end: int) -> int:
    return min([end - t, *(steps_left(clock + t, every) for clock, every in periods)])


def print_length(code: Source, start: str) -> str:
    """`Timetable.length` in a kernel, which has the chunk's `end`."""
    code.add(f"""
        room = tl.minimum(end - {start}, group)
        for which in range(period_count):
            cycle = tl.load(periods + 2 * which + 1)
            passed = {middle_code(f"tl.load(periods + 2 * which) + {start}")} % cycle
            room = tl.minimum(room, (cycle - passed + {TICKS - 1}) // {TICKS})
    """)
    return "room"
