"""Runs a small network as one kernel, with the loop over time inside.

A program takes all tasks of a stage in turn, and its threads meet at a barrier before the next.
Programs never wait for each other. So each sample has a program, with its own lists of spikes,
unless the samples share something that learns; then one program has them all.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

import torch

from spiketorch_kernels.expr.source import Source
from spiketorch_kernels.gpu.network import timetable
from spiketorch_kernels.gpu.network.kernel import Argument, Kernel, current_stream
from spiketorch_kernels.gpu.network.stages import Stages
from spiketorch_kernels.gpu.network.timetable import Timetable
from spiketorch_kernels.gpu.network.writer import Shape, Steps
from spiketorch_kernels.network.description import Network

# None of these is tuned: no GPU was at hand to measure them.
BLOCK = 512
"""The most threads that leave each of them 128 registers."""
MOST_NEURONS = 2048
MOST_TASKS = 32
"""Of one program in a step. More are better spread over a grid."""

FIRST_CHUNK_STEPS = 1024
"""Later chunks follow the pace that the first one shows."""

_PROGRAMS_AT_ONCE = 128
_MOST_ARGUMENTS = 500  # A launch has room for 4 KiB.


class Persistent:
    """A `simulation.Schedule`."""

    def __init__(self, network: Network, stages: Stages) -> None:
        self._network, self._stages = network, stages
        self._parts = [part for each in stages.parts.values() for part in each]
        tasks = (f"tasks{index}" for index in range(len(self._parts)))
        used = (name for part in self._parts for name in part.code.arguments)
        arguments = ("batch", *timetable.ARGUMENTS, *tasks, *used)
        self._kernel = Kernel("persistent", self._body(), arguments, ("first_step", "end"), BLOCK)
        self._tasks: dict[Shape, dict[str, Argument]] = {}
        self.kernels = {"persistent": self._kernel}

    def _body(self) -> Source:
        body, tasks = Source(), (f"tasks{index}" for index in range(len(self._parts)))
        body.add("""
            first_sample = tl.program_id(0).to(tl.int64)
            lists = tl.num_programs(0)
            samples = batch // lists
            start = tl.cast(first_step, tl.int64)
        """)
        with body.block("while start < end"):
            body.add(f"steps = {timetable.print_length(body, 'start')}.to(tl.int32)")
            for parts in self._stages.parts.values():
                for part, count in zip(parts, tasks, strict=False):
                    body.add(f"# {type(part.code.phase).__name__}")
                    with body.block(f"for number in range({count})"):
                        body.add(f"task = tl.cast(number, tl.int32)\ntasks = {count}")
                        body.extend(part.code)
                body.add("tl.debug_barrier()")
            body.add("start += steps")
        return body

    def lists(self, batch: int) -> int:
        return 1 if self._network.learning else max(batch, 1)

    def first_chunk(self, batch: int) -> int:
        waves = -(-self.lists(batch) // _PROGRAMS_AT_ONCE)
        return max(1, FIRST_CHUNK_STEPS // (waves * self._stages.longest_group))

    def _shape(self, batch: int, sampled: int) -> Shape:
        return Shape(batch // self.lists(batch), self._kernel.block, 1, min(sampled, 1))

    def suits(self, batch: int) -> bool:
        shape = self._shape(batch, 0)
        neurons = shape.batch * sum(population.size for population in self._network.populations)
        every_step = (each for name, each in self._stages.parts.items() if name != "normalize")
        return (
            neurons <= MOST_NEURONS
            and sum(part.tasks(shape) for each in every_step for part in each) <= MOST_TASKS
            and len(self._kernel.parameters) <= _MOST_ARGUMENTS
        )

    def arguments(self, batch: int, sampled: int, device: torch.device) -> dict[str, Argument]:
        shape = self._shape(batch, sampled)
        if shape not in self._tasks:
            tasks = (part.tasks(shape) for part in self._parts)
            self._tasks[shape] = {f"tasks{index}": count for index, count in enumerate(tasks)}
        return self._tasks[shape]

    def bind(
        self, arguments: Mapping[str, Argument], times: Timetable, device: torch.device
    ) -> Steps:
        launch = self._kernel.bind(arguments, self.lists(int(arguments["batch"])), device)
        return partial(launch, stream=current_stream(device))
