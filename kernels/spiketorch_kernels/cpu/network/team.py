"""Runs one sample of a network on several threads, with the result of one thread.

Each part advances its own share of every population through a group of steps, and delivers all
spikes to that share alone. No spike of a group is due before the group ends, so the parts
exchange spikes only then (the timestep grouping of Ahmad 2019). Every target adds up its input
in the same order however the neurons are shared out.
"""

from __future__ import annotations

import time
from array import array
from collections.abc import Mapping, Sequence
from functools import cache

import torch

from spiketorch_kernels.cpu.kernel import Argument, Call, Kernel
from spiketorch_kernels.cpu.network.memory import Memory
from spiketorch_kernels.expr.source import Source

_JUDGED_FROM = 0.01  # seconds
_LAUNCHES_TO_RETRY = 20
_TURN_STRIDE = 16
"""Counters lie two cache lines apart."""

# A thread takes its own part, then any that no other has begun. It never waits for a thread
# that is not running a part, so it ends even if the pool gives fewer threads than asked for.
_DRIVER = f"""
    me = claim(table) % parts
    groups = (end - begin + group - 1) // group
    for turn in range(groups + 1):
        start = begin + turn * group
        stop = start + group if start + group < end else end
        for other in range(parts):
            part = (me + other) % parts
            if not take_turn(turns, (part + 1) * {_TURN_STRIDE}, turn):
                continue
            for entry in range(0, populations * (2 + 2 * parts), 2 + 2 * parts):
                ring, row = exchange[entry], exchange[entry + 1]
                fired = int32s(exchange[entry + 2 + 2 * part])
                for t in range(start - group if turn else end, start if start < end else end):
                    here = ((clock + t) & (ring - 1)) * row
                    there = ((t - begin) % (2 * group)) * row
                    count = 0
                    for sender in range(parts):
                        outbox = int32s(exchange[entry + 3 + 2 * sender])
                        for n in range(outbox[there]):
                            fired[here + 1 + count + n] = outbox[there + 1 + n]
                        count += outbox[there]
                    fired[here] = count
            if turn < groups:
                arguments = int64s(tables[part])
                arguments[0] = 0
                arguments[begin_position] = start
                arguments[end_position] = stop
                invoke(function, tables[part])
                for entry in range(0, populations * (2 + 2 * parts), 2 + 2 * parts):
                    ring, row = exchange[entry], exchange[entry + 1]
                    fired = int32s(exchange[entry + 2 + 2 * part])
                    outbox = int32s(exchange[entry + 3 + 2 * part])
                    for t in range(start, stop):
                        here = ((clock + t) & (ring - 1)) * row
                        there = ((t - begin) % (2 * group)) * row
                        for n in range(fired[here] + 1):
                            outbox[there + n] = fired[here + n]
            claim(turns)
        while peek(turns, 0) < (turn + 1) * parts:
            pause()
"""


@cache
def _driver() -> Kernel:
    code = Source()
    code.add(_DRIVER)
    numbers = "parts begin end group clock populations function begin_position end_position"
    arguments: dict[str, Argument] = dict.fromkeys(numbers.split(), 0)
    arguments.update(dict.fromkeys(["turns", "tables", "exchange"], array("q")))
    return Kernel(code, arguments, torch.float32)


class Team:
    """The parts of one run. Part 0 works in `memory` itself, which so stays complete."""

    def __init__(
        self,
        memory: Memory,
        call: Call,
        shares: Sequence[Mapping[str, Argument]],
        group: int,
        cores: Cores,
    ) -> None:
        self._cores = cores
        self.arrays = [memory.arrays] + [
            memory.arrays | {name: memory.arrays[name].clone() for name in memory.private}
            for _ in shares[1:]
        ]
        self.calls = [call.copy() for _ in shares]
        for own_call, arrays, share in zip(self.calls, self.arrays, shares, strict=True):
            own_call.update({**arrays, **share})
        senders = [p for p in memory.network.populations if p.kind == "neuron" and p.history]
        self._outboxes, exchange = [], array("q")
        for population in senders:
            _, ring, row = memory.arrays[f"fired_{population.name}"].shape
            exchange.extend([ring, row])
            for fired in (arrays[f"fired_{population.name}"] for arrays in self.arrays):
                # Two groups' worth: one part may begin a group while another gathers the last.
                self._outboxes.append(fired.new_empty(2 * group, row))
                exchange.extend([fired.data_ptr(), self._outboxes[-1].data_ptr()])
        self._call = Call(
            _driver(),
            {
                "parts": len(shares),
                "group": group,
                "clock": memory.clock,
                "populations": len(senders),
                "exchange": exchange,
                "tables": array("q", [own_call.address for own_call in self.calls]),
                "function": call.kernel.address,
                "begin_position": call.kernel.positions["begin"],
                "end_position": call.kernel.positions["end"],
                "begin": 0,
                "end": 0,
                "turns": array("q"),
            },
        )

    def update(self, chunk: Mapping[str, Argument]) -> None:
        for call in self.calls:
            call.update(chunk)
        turns = array("q", bytes(8 * _TURN_STRIDE * (len(self.calls) + 1)))
        self._call.update({"begin": chunk["begin"], "end": chunk["end"], "turns": turns})

    def launch(self, thread_count: int) -> None:
        self._cores.share(self._call, thread_count)


class Cores:
    """Uses fewer threads while other programs hold the cores.

    All parts wait for a thread that has lost its core, which can cost several times the gain.
    """

    def __init__(self) -> None:
        self._limit = self._launches_left = 0

    def share(self, call: Call, wanted: int) -> None:
        threads = min(wanted, self._limit) if self._launches_left else wanted
        self._launches_left = max(0, self._launches_left - 1)
        wall, busy = -time.perf_counter(), -time.process_time()
        call.launch(threads)
        wall, busy = wall + time.perf_counter(), busy + time.process_time()
        if threads > 1 and wall > _JUDGED_FROM and busy < 0.75 * threads * wall:
            self._limit, self._launches_left = max(1, int(busy / wall)), _LAUNCHES_TO_RETRY
