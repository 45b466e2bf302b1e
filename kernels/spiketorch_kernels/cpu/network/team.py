"""Runs one sample of a network on several threads, with the result of one thread.

Each part advances its own share of every population through a group of steps, and delivers all
spikes to that share alone. No spike of a group is due before the group ends, so the parts
exchange spikes only then (the timestep grouping of Ahmad 2019). Every target adds up its input
in the same order however the neurons are shared out.
"""

from __future__ import annotations

import sys
import time
from array import array
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import torch

from spiketorch_kernels.cpu.kernel import Argument, Call, Kernel
from spiketorch_kernels.cpu.network.memory import Memory
from spiketorch_kernels.expr.source import Source

# In seconds. Windows counts processor time in ticks of 16 ms.
_JUDGED_FROM = 0.2 if sys.platform == "win32" else 0.01
_LAUNCHES_TO_RETRY = 20
_LINES = 16
"""Two cache lines, in int64."""
_PATIENCE = 2000  # pauses

# After a group, a part posts its spikes and then the turn's number in a mailbox. A few spikes share
# that number's cache line, so another core fetches a single line. Mailboxes alternate, since a part
# may post its next group while another still reads the last.
# A thread runs its own part, and then any for which it has waited long and that no other has begun.
# So it ends even if the pool gives fewer threads than were asked for.
_DRIVER = f"""
    me, patience = claim(table) % parts, {_PATIENCE} if threads == parts else 0
    groups = (end - begin + group - 1) // group
    for turn in range(groups + 1):
        start = begin + turn * group
        stop = start + group if start + group < end else end
        earlier = start - group
        boxes, last_boxes = (turn & 1) * parts, (1 - (turn & 1)) * parts
        part = me
        for other in range(parts + 1):
            if other:
                part = me + other if me + other < parts else me + other - parts
                waited = 0
                while waited < patience and peek(mail, (boxes + part) * box) <= turn:
                    pause()
                    waited += 1
                if peek(mail, (boxes + part) * box) > turn:
                    continue
            if not take_turn(turns, part * {_LINES}, turn):
                patience = {_PATIENCE} if other else patience
                while other and peek(mail, (boxes + part) * box) <= turn:
                    pause()
                continue
            patience = 0 if other else patience
            for sender in range(parts if turn else 0):
                letter, read = int32s(address + 8 * ((last_boxes + sender) * box + 1)), 0
                for entry in range(0, populations * (2 + parts), 2 + parts):
                    ring, row = rings[entry], rings[entry + 1]
                    fired = int32s(rings[entry + 2 + part])
                    for t in range(earlier, start if start < end else end):
                        here = ((clock + t) & (ring - 1)) * row
                        count, more = fired[here] if sender else 0, letter[read]
                        for n in range(1, more + 1):
                            fired[here + count + n] = letter[read + n]
                        fired[here], read = count + more, read + more + 1
            if turn < groups:
                arguments = int64s(tables[part])
                arguments[0] = 0
                arguments[begin_position] = start
                arguments[end_position] = stop
                invoke(function, tables[part])
                letter, written = int32s(address + 8 * ((boxes + part) * box + 1)), 0
                for entry in range(0, populations * (2 + parts), 2 + parts):
                    ring, row = rings[entry], rings[entry + 1]
                    fired = int32s(rings[entry + 2 + part])
                    for t in range(start, stop):
                        here = ((clock + t) & (ring - 1)) * row
                        for n in range(fired[here] + 1):
                            letter[written + n] = fired[here + n]
                        written += fired[here] + 1
            post(mail, (boxes + part) * box, turn + 1)
"""


@cache
def _driver() -> Kernel:
    code = Source()
    code.add(_DRIVER)
    numbers = "parts threads begin end group clock populations function box address"
    numbers += " begin_position end_position"
    arguments: dict[str, Argument] = dict.fromkeys(numbers.split(), 0)
    arguments.update(dict.fromkeys(["turns", "tables", "rings", "mail"], array("q")))
    return Kernel(code, arguments, torch.float32)


class Team:
    """The parts of one run. Part 0 works in `memory`, which is complete after each launch."""

    def __init__(
        self,
        memory: Memory,
        call: Call,
        shares: Sequence[Mapping[str, Any]],
        group: int,
        cores: Cores,
    ) -> None:
        self._cores = cores
        # A core reads ahead past the end of its share, and would take from its neighbour the lines
        # that it is about to write. So each part also works on its own copy of the neurons' state.
        copied = [*memory.private, *memory.rewritten]
        self.arrays = [memory.arrays] + [
            memory.arrays | {name: memory.arrays[name].clone() for name in copied}
            for _ in shares[1:]
        ]
        self._returned = [
            [
                each[name][:, share[f"first_{p}"] : share[f"last_{p}"]]
                for each in (memory.arrays, own)
            ]
            for own, share in zip(self.arrays[1:], shares[1:], strict=True)
            for name, p in memory.rewritten.items()
        ]
        self.calls = [call.copy() for _ in shares]
        for own_call, arrays, share in zip(self.calls, self.arrays, shares, strict=True):
            own_call.update({**arrays, **share})
        senders = [p for p in memory.network.populations if p.kind == "neuron" and p.history]
        rings = array("q")
        for name in (f"fired_{population.name}" for population in senders):
            rings.extend(memory.arrays[name].shape[1:])
            rings.extend(arrays[name].data_ptr() for arrays in self.arrays)
        box = (group * sum(p.size + 1 for p in senders) // (2 * _LINES) + 2) * _LINES
        self._mail = torch.empty(2 * len(shares), box, dtype=torch.int64, device="cpu")
        self._call = Call(
            _driver(),
            {
                "parts": len(shares),
                "group": group,
                "clock": memory.clock,
                "populations": len(senders),
                "rings": rings,
                "mail": self._mail,
                "address": self._mail.data_ptr(),
                "box": box,
                "threads": 0,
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
        turns = array("q", bytes(8 * _LINES * (len(self.calls) + 1)))
        self._mail[:, 0] = 0
        self._call.update({"begin": chunk["begin"], "end": chunk["end"], "turns": turns})

    def launch(self, thread_count: int) -> None:
        try:
            self._cores.share(self._call, thread_count)
        finally:
            for whole, part in self._returned:
                whole.copy_(part)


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
        call.update({"threads": threads})
        call.launch(threads)
        wall, busy = wall + time.perf_counter(), busy + time.process_time()
        if threads > 1 and wall > _JUDGED_FROM and busy < 0.75 * threads * wall:
            self._limit, self._launches_left = max(1, int(busy / wall)), _LAUNCHES_TO_RETRY
