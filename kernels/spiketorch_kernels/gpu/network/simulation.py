"""Drives a network's kernels: binds a run's data, then launches them in chunks."""

from __future__ import annotations

import signal
import threading
import time
from collections.abc import Generator, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from spiketorch_kernels.expr.hoist import Hoisted
from spiketorch_kernels.gpu.expressions import launching_on
from spiketorch_kernels.gpu.network import wiring
from spiketorch_kernels.gpu.network.binding import Binding
from spiketorch_kernels.gpu.network.grids import Grids
from spiketorch_kernels.gpu.network.kernel import Argument, Kernel
from spiketorch_kernels.gpu.network.memory import Memory, holds_nan
from spiketorch_kernels.gpu.network.persistent import Persistent
from spiketorch_kernels.gpu.network.stages import stages
from spiketorch_kernels.gpu.network.timetable import Timetable
from spiketorch_kernels.gpu.network.writer import Steps
from spiketorch_kernels.network import phases
from spiketorch_kernels.network.description import Network, Run

_CHUNK_SECONDS = 0.1


class Schedule(Protocol):
    """A way to put the tasks of the stages on a GPU."""

    kernels: dict[str, Kernel]

    def first_chunk(self, batch: int) -> int:
        """How many groups to take before their pace is known."""

    def lists(self, batch: int) -> int:
        """How many lists of spikes a population needs in each step."""

    def arguments(self, batch: int, sampled: int, device: torch.device) -> dict[str, Argument]:
        """Those that are the schedule's own. `sampled` is as in `Shape`."""

    def bind(
        self, arguments: Mapping[str, Argument], times: Timetable, device: torch.device
    ) -> Steps: ...


class Program:
    """A `network.backend.Program`."""

    def __init__(self, network: Network, dtype: torch.dtype, device: torch.device) -> None:
        self.network, self.dtype, self.device = network, dtype, device
        step, self._hoisted = phases.step(network), Hoisted(network.tensor_constants)
        self.stages = stages(network, step, self._hoisted, dtype)
        self.persistent = Persistent(network, self.stages)
        self.wiring = wiring.arguments(network, device)
        self.constants: dict[str, Argument] = {}
        self.is_random = any(phase.is_random for phase in step)

    @cached_property
    def grids(self) -> Grids:
        return Grids(self.stages)

    def set_constants(self, constants: Mapping[str, Tensor]) -> None:
        values, arrays = self._hoisted.evaluate(constants), self._hoisted.arrays
        # In memory, since Triton would round a scalar argument to float32.
        numbers = [0.0 if name in arrays else float(value) for name, value in values.items()]
        precise = torch.tensor(numbers, dtype=torch.float64, device=self.device)
        self.constants = {
            "numbers": precise.to(self.dtype),
            "precise_numbers": precise,
            **{f"each_{k}": values[k].to(self.device, self.dtype).contiguous() for k in arrays},
        }

    def simulation(self, batch: int) -> Simulation:
        schedule = self.persistent if self.persistent.suits(batch) else self.grids
        return Simulation(self, schedule, batch)


class Simulation:
    """A `network.backend.Simulation`."""

    def __init__(self, program: Program, schedule: Schedule, batch: int) -> None:
        self.program, self.schedule = program, schedule
        lists, group = schedule.lists(batch), program.stages.longest_group
        self.memory = Memory(program.network, batch, lists, group, program.dtype, program.device)
        self._chunk_groups = schedule.first_chunk(batch)
        self._learned_weights: dict[int, Tensor] = {}

    def binding(self, run: Run) -> Binding:
        program, memory = self.program, self.memory
        binding = Binding(memory, run, program.is_random)
        own = self.schedule.arguments(memory.batch, binding.recorder.most_sampled, memory.device)
        binding.arguments |= program.wiring | program.constants | own
        return binding

    def play(self, run: Run) -> Generator[int, None, None]:
        memory, network, binding = self.memory, self.program.network, self.binding(run)
        with launching_on(memory.device):
            take = self.schedule.bind(binding.arguments, binding.times, memory.device)
        for name, values in run.learned.items():
            memory.learned[name].copy_(values)
        self._learned_weights = {
            k: run.weights[c.weight] for k, c in enumerate(network.projections) if c.learning
        }
        for name in (c.inbox for c in network.projections if c.schedules_ahead):
            memory.arrays[name].zero_()  # The first group fills it anew.
        held = [c.weight for c in network.projections if c.holds and c.rule_learns]
        sums = {name: memory.arrays[f"pending_{name}"].zero_() for name in held}
        begin, group = 0, binding.times.group
        try:
            while begin < run.steps:
                steps = min(self._chunk_groups * group, binding.longest_chunk, run.steps - begin)
                started = time.perf_counter()
                with _uninterrupted(), launching_on(memory.device):
                    binding.prepare(begin, steps)
                    take(begin, begin + steps)
                    memory.clock += steps
                    for name in network.waits:
                        memory.arrays[name] += steps
                self._wait()
                pace = (time.perf_counter() - started) * group / steps
                fitting = int(_CHUNK_SECONDS / (pace + 1e-9))
                self._chunk_groups = max(1, min(fitting, 8 * self._chunk_groups))
                for listener in binding.recorder.listeners:
                    listener.drain(begin)
                begin += steps
                yield steps
            run.changes = {name: each.clone() for name, each in sums.items()}
        finally:
            for population in network.populations:
                for name in population.learned if population.learning else ():
                    run.learned[name].copy_(memory.learned[name])

    def _wait(self) -> None:
        """Otherwise the host runs ahead, and the progress bar and Ctrl-C with it."""
        if self.memory.device.type == "cuda":
            torch.cuda.current_stream(self.memory.device).synchronize()

    def spoiled_projection(self) -> int | None:
        learned, self._learned_weights = self._learned_weights, {}
        return next((index for index, weight in learned.items() if holds_nan(weight)), None)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C, which between two launches would leave half a step behind."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    frames = []
    signal.signal(signal.SIGINT, lambda _, frame: frames.append(frame))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
    if frames:
        handler(signal.SIGINT, frames[0])
