"""The arguments of one run. They keep their addresses through it, as a graph requires."""

from __future__ import annotations

import struct

import torch
from torch import Tensor

from spiketorch_kernels.gpu.network import keys
from spiketorch_kernels.gpu.network.kernel import Argument
from spiketorch_kernels.gpu.network.memory import Memory
from spiketorch_kernels.gpu.network.recorder import Recorder
from spiketorch_kernels.gpu.network.timetable import Timetable
from spiketorch_kernels.network.description import Events, Feed, Population, Run

_LONGEST_CHUNK = 1 << 14


class Binding:
    def __init__(self, memory: Memory, run: Run, is_random: bool) -> None:
        self._memory, self._run = memory, run
        self.recorder = recorder = Recorder(memory, run)
        self.times = times = Timetable(run, memory.clock, memory.longest_group)
        listened = (listener.steps for listener in recorder.listeners)
        self.longest_chunk = min(_LONGEST_CHUNK, run.steps, *listened)
        self.arguments: dict[str, Argument] = memory.arguments() | recorder.arguments
        self.arguments |= run.weights | times.numbers
        self._keys = self._per_chunk("keys", self.longest_chunk) if is_random else None
        self._events: list[tuple[Events, Tensor]] = []
        # Numbers that Triton would round to float32, or compile anew for once they pass int32.
        self._tables = recorder.tables | times.tables
        self._tables["chance_per_hz"] = [*struct.unpack("q", struct.pack("d", run.dt / 1000))]
        for population in memory.network.populations:
            for name in population.feeds:
                self._feed(population, name)
        # One copy takes all tables to the device. None is empty, so that each has an address.
        tables = [each or [0] for each in self._tables.values()]
        joined = torch.tensor([x for each in tables for x in each], device=memory.device)
        self.arguments |= zip(self._tables, joined.split([*map(len, tables)]), strict=True)

    def _per_chunk(self, name: str, length: int) -> Tensor:
        room = torch.empty(max(length, 1), dtype=torch.int64, device=self._memory.device)
        self.arguments[name] = room
        return room

    def _feed(self, population: Population, name: str) -> None:
        memory, given = self._memory, self._run.feeds.get(name)
        nothing = memory.unread(memory.dtype)
        values, hold, period = given if isinstance(given, Feed) else (nothing, 0, 1)
        self._tables[f"timing_{name}"] = [hold, period]
        samples = given.samples if isinstance(given, Feed) else 1
        events = Events(memory.unread(torch.int64), memory.unread(torch.int32), nothing, 0)
        events = given if isinstance(given, Events) else events
        self.arguments |= {
            f"feed_{name}": values,
            f"feed_step_{name}": samples * population.size,
            f"feed_sample_{name}": population.size if samples > 1 else 0,
            f"event_starts_{name}": events.rows,
            f"event_neurons_{name}": events.neurons,
            f"event_values_{name}": events.values,
            f"event_samples_{name}": events.samples,
        }
        if events is given:
            starts = self._per_chunk(
                f"event_starts_{name}", self.longest_chunk * events.samples + 1
            )
            self._events.append((events, starts))

    def prepare(self, begin: int, steps: int) -> None:
        """Fill in what is made for one chunk at a time."""
        if self._keys is not None:
            keys.fill(self._keys[:steps], self._run.generator)
        for events, starts in self._events:
            first, last = begin * events.samples, (begin + steps) * events.samples
            rows = torch.arange(first, last + 1, device=starts.device)
            torch.searchsorted(events.rows, rows, out=starts[: len(rows)])
