"""Runs a large network with a launch for each stage, whose tasks are the programs of its grid.

Launches follow each other on one stream, and that alone orders one kernel's writes before the next
one's reads. The device keeps the place in time, so the launches of all groups are the same, and
can be replayed as a graph. `places` has two rows: a group reads one, and fills in the other.
"""

from __future__ import annotations

from collections.abc import Mapping

import torch
from torch import Tensor

from spiketorch_kernels.expr.source import Source
from spiketorch_kernels.gpu.network import graphs, timetable
from spiketorch_kernels.gpu.network.kernel import Argument, Kernel, Launch, current_stream
from spiketorch_kernels.gpu.network.stages import Stages
from spiketorch_kernels.gpu.network.timetable import Timetable
from spiketorch_kernels.gpu.network.writer import Part, Shape, Steps

# None of these three is tuned: no GPU was at hand to measure them.
BLOCK = 128
GRAPH_GROUPS = 32
"""It is even, so that a graph ends on the row of `places` on which it began."""
_WORKERS_A_PROCESSOR = 8

_WORKERS_WITH_NO_GPU = 2
_PLACE = ("start", "length", "first_step", "end", "groups_done")
_KEEPS_TIME = "advance"


class Grids:
    """A `simulation.Schedule`."""

    def __init__(self, stages: Stages) -> None:
        self._stages, self.block = stages, BLOCK
        self.kernels = {name: _kernel(name, parts) for name, parts in stages.parts.items()}

    def lists(self, batch: int) -> int:
        return 1

    def first_chunk(self, batch: int) -> int:
        return 8

    def arguments(self, batch: int, sampled: int, device: torch.device) -> dict[str, Argument]:
        workers = _WORKERS_WITH_NO_GPU
        if device.type == "cuda":
            processors = torch.cuda.get_device_properties(device).multi_processor_count
            workers = _WORKERS_A_PROCESSOR * processors
        shape = Shape(batch, self.block, workers, sampled, self._stages.longest_group)
        places = torch.empty(2, len(_PLACE), dtype=torch.int64, device=device)
        values: dict[str, Argument] = {"places": places}
        for name, parts in self._stages.parts.items():
            values |= {f"{name}{index}": part.tasks(shape) for index, part in enumerate(parts)}
        return values

    def bind(
        self, arguments: Mapping[str, Argument], times: Timetable, device: torch.device
    ) -> Steps:
        launches = {}
        for name, kernel in self.kernels.items():
            counts = (int(arguments[f"{name}{k}"]) for k in range(len(self._stages.parts[name])))
            if programs := max(sum(counts), int(name == _KEEPS_TIME)):
                launches[name] = kernel.bind(arguments, programs, device)
        places = arguments["places"]
        assert isinstance(places, Tensor)
        return _Launches(launches, places, times).take


def _kernel(name: str, parts: list[Part]) -> Kernel:
    body = Source()
    for column, key in enumerate(_PLACE):
        body.add(f"{key} = tl.load(places + parity * {len(_PLACE)} + {column})")
    body.add("""
        steps = length.to(tl.int32)
        first_sample = 0
        lists = 1
        samples = batch
        task = tl.program_id(0)
    """)
    arguments = {"batch", "places"}.union(*(part.code.arguments for part in parts))
    if name == _KEEPS_TIME:
        arguments |= set(timetable.ARGUMENTS)
        with body.block("if task == 0"):
            length = timetable.print_length(body, "(start + length)")
            following = "start + length", length, "first_step", "end", "groups_done + 1"
            for column, value in enumerate(following):
                body.add(f"tl.store(places + (1 - parity) * {len(_PLACE)} + {column}, {value})")
    for index, part in enumerate(parts):
        arguments.add(count := f"{name}{index}")
        body.add(f"# {type(part.code.phase).__name__}")
        with body.block(f"if (0 <= task) & (task < {count})"):
            body.add(f"tasks = {count}")
            body.extend(part.code)
        body.add(f"task -= {count}")
    return Kernel(name, body, arguments, ["parity"], BLOCK)


class _Launches:
    """Those of one run."""

    def __init__(self, launches: dict[str, Launch], places: Tensor, times: Timetable) -> None:
        self._places, self._times, self._done = places, times, 0
        # Normalising is rare, so it stays out of the groups.
        self._normalize = launches.pop("normalize", None)
        self._group = list(launches.values())
        self._graph: graphs.Graph | None = None

    def take(self, begin: int, end: int) -> None:
        place = [begin, self._times.length(begin, end), begin, end, 0]
        self._places.copy_(torch.tensor([place, place], device="cpu"))
        self._done = 0
        for is_due, groups in self._times.stretches(begin, end):
            if is_due and self._normalize:
                self._normalize(self._done % 2, stream=current_stream(self._places.device))
            goal = self._done + groups
            # There is room for a graph's groups to run twice, in case they escape its capture.
            if groups > 2 * GRAPH_GROUPS and graphs.are_usable(self._places.device):
                self._replay(goal)
            self._launch(self._done, goal)
            self._done = goal

    def _launch(self, first: int, stop: int) -> None:
        stream = current_stream(self._places.device)
        for group in range(first, stop):
            for launch in self._group:
                launch(group % 2, stream=stream)

    def _replay(self, goal: int) -> None:
        """As many whole graphs as fit."""
        self._launch(self._done, self._done + self._done % 2)
        self._done += self._done % 2
        try:
            while goal - self._done >= GRAPH_GROUPS:
                is_new = self._graph is None
                if self._graph is None:
                    self._graph = graphs.capture(lambda: self._launch(0, GRAPH_GROUPS))
                self._graph.replay()
                self._done += GRAPH_GROUPS
                if is_new and self._done_on_device() != self._done:
                    raise RuntimeError("the graph did not take the steps that it was given")
        except Exception as error:
            graphs.give_up(error)
            self._done = self._done_on_device()

    def _done_on_device(self) -> int:
        return int(self._places[:, -1].max())
