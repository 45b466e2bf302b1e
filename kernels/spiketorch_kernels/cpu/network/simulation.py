"""Drives a network kernel: binds a run's data, then launches it in chunks."""

from __future__ import annotations

import itertools
import time
from array import array
from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor

from spiketorch_kernels.cpu.kernel import Argument, Call, Kernel, padded
from spiketorch_kernels.cpu.network import step
from spiketorch_kernels.cpu.network.memory import Memory, wiring
from spiketorch_kernels.cpu.network.probes import SpikeProbe, ValueProbe
from spiketorch_kernels.cpu.network.writer import SCALE_STRIDE
from spiketorch_kernels.network import Feed, Network, Population

_CHUNK_SECONDS = 0.1
_LONGEST_CHUNK = 1 << 18
# Room for every neuron to fire on every step of a chunk. Untouched pages cost nothing.
_EVENT_ROOM = 1 << 24


@dataclass
class Run:
    """One run's data, by kernel name. Tensors are contiguous, on the CPU, and of the right size."""

    steps: int
    dt: float
    generator: torch.Generator | None
    every: int
    weights: dict[str, Tensor] = field(default_factory=dict)
    learned: dict[str, Tensor] = field(default_factory=dict)
    feeds: dict[str, Feed] = field(default_factory=dict)
    normalize_every: dict[str, int] = field(default_factory=dict)
    binned: list[tuple[Population, int, Tensor]] = field(default_factory=list)
    """Zeroed [windows, batch, size] counters, each with its window in steps."""
    sampled: list[tuple[str, Tensor]] = field(default_factory=list)
    """Variables, each with room for [steps // every, batch or 1, size]."""
    events: list[tuple[Population, Callable[[Tensor], None]]] = field(default_factory=list)
    """Receivers of each chunk's (step, sample, neuron) rows."""


class Program:
    """A network's kernel, with all that does not change from run to run."""

    def __init__(self, network: Network, dtype: torch.dtype) -> None:
        self.network, self.dtype = network, dtype
        self._code = step.write(network)
        self._kernel: Kernel | None = None
        self.wiring = wiring(network)
        self.is_random = "keys[" in str(self._code)
        self.constants: dict[str, Argument] = {}
        # In neuron updates, guessing that a fiftieth of the sources fire in a step.
        neurons = sum(population.size for population in network.populations)
        self.step_cost = 50 + neurons + sum(c.weights for c in network.projections) // 50

    def set_constants(self, constants: Mapping[str, Tensor]) -> None:
        """Give each constant as a float64 scalar, or as one value per neuron."""
        hoisted = self._code.hoisted
        self.constants = {
            name: _pad(value.to(self.dtype)) if name in hoisted.arrays else float(value)
            for name, value in hoisted.evaluate(constants).items()
        }

    def bind(self, arguments: Mapping[str, Argument]) -> Call:
        if self._kernel is None:
            self._kernel = Kernel(self._code, arguments, self.dtype)
        return Call(self._kernel, arguments)


def _pad(values: Tensor) -> Tensor:
    return torch.cat([values, values[-1:].expand(padded(len(values)) - len(values))])


def _table(rows: list[SpikeProbe] | list[ValueProbe]) -> array[int]:
    return array("q", itertools.chain.from_iterable(rows))


class Simulation:
    """A program with the memory of one batch."""

    def __init__(self, program: Program, batch: int) -> None:
        self.program = program
        self.memory = Memory(program.network, batch, program.dtype)
        self._spoiled = array("q", [-1])
        self._no_feed = Feed(torch.empty(0, 1, 0, dtype=program.dtype, device="cpu"), 0, 1)
        self._bound_constants: dict[str, Argument] | None = None
        self._call: Call | None = None
        self._chunk = max(1, 20_000_000 // (program.step_cost * max(batch, 1)))

    def play(self, run: Run) -> Generator[int, None, None]:
        """Run in chunks, yielding the length of each. Close the iterator to finish cleanly."""
        memory, program = self.memory, self.program
        listeners = [_EventListener(memory, *listener) for listener in run.events]
        call = self._bind(run, listeners)
        is_parallel = not program.network.learning and memory.batch > 1
        threads = min(torch.get_num_threads(), memory.batch) if is_parallel else 1
        longest = min([_LONGEST_CHUNK, *(listener.steps for listener in listeners)])
        grain = max(1, memory.batch // (8 * threads))
        begin = 0
        try:
            while begin < run.steps:
                steps = min(self._chunk, longest, run.steps - begin)
                chunk: dict[str, Argument] = {"begin": begin, "end": begin + steps, "grain": grain}
                if program.is_random:
                    # A key per step, so that how a run is divided does not matter.
                    keys = torch.empty(steps, dtype=torch.int64, device="cpu")
                    chunk["keys"] = keys.random_(generator=run.generator)
                call.update(chunk)
                started = time.perf_counter()
                try:
                    call.launch(threads)
                finally:
                    memory.clock += steps
                pace = (time.perf_counter() - started) / steps
                self._chunk = max(1, min(int(_CHUNK_SECONDS / (pace + 1e-9)), 8 * self._chunk))
                begin += steps
                for listener in listeners:
                    listener.drain()
                yield steps
        finally:
            for population in program.network.populations:
                for name in population.learned if population.learning else ():
                    if begin < run.steps:
                        memory.fold_scale(name)
                    run.learned[name].copy_(memory.learned[name])

    def spoiled_projection(self) -> int | None:
        """The index of a projection whose rule made a weight NaN."""
        index, self._spoiled[0] = self._spoiled[0], -1
        return None if index < 0 else index

    def _bind(self, run: Run, listeners: list[_EventListener]) -> Call:
        memory = self.memory
        spike_probes = [
            _spike_probe(memory, p, out, window=window) for p, window, out in run.binned
        ]
        spike_probes += [listener.probe for listener in listeners]
        value_probes = [self._value_probe(run, name, out) for name, out in run.sampled]
        arguments: dict[str, Argument] = {
            **run.weights,
            **{f"normalize_every_{c}": steps for c, steps in run.normalize_every.items()},
            "clock": memory.clock,
            "steps": run.steps,
            "every": run.every,
            "chance_per_hz": run.dt / 1000,
            "spike_probes": _table(spike_probes),
            "spike_probe_count": len(spike_probes),
            "value_probes": _table(value_probes),
            "value_probe_count": len(value_probes),
        }
        if self._bound_constants is not self.program.constants:
            self._bound_constants = self.program.constants
            arguments.update(self._bound_constants)
        for name, values in run.learned.items():
            memory.learned[name].copy_(values)
        for population in memory.network.populations:
            if population.kind != "neuron":
                arguments.update(self._feed(population, run.feeds.get(population.name)))
        if self._call is None:
            per_chunk: dict[str, Argument] = {"begin": 0, "end": 0, "grain": 1}
            self._call = self.program.bind(
                {
                    **self.program.wiring,
                    **memory.arrays,
                    **memory.lengths,
                    **self.program.constants,
                    **arguments,
                    **per_chunk,
                    "keys": _table([]),
                    "batch": memory.batch,
                    "spoiled": self._spoiled,
                }
            )
        else:
            self._call.update(arguments)
        return self._call

    def _feed(self, population: Population, feed: Feed | None) -> dict[str, Argument]:
        p = population.name
        values, hold, period = feed or self._no_feed
        return {
            f"feed_{p}": values,
            f"feed_step_{p}": values.shape[1] * population.size,
            f"feed_sample_{p}": population.size if values.shape[1] > 1 else 0,
            f"hold_{p}": hold,
            f"period_{p}": period,
        }

    def _value_probe(self, run: Run, name: str, out: Tensor) -> ValueProbe:
        values = run.weights[name] if name in run.weights else self.memory.arrays[name]
        scale = self.memory.arrays.get(f"scale_{name}")
        return ValueProbe(
            values=values.data_ptr(),
            stride=0 if name in run.weights else values.shape[1],
            size=out.shape[2],
            scale=0 if scale is None else scale.data_ptr(),
            scale_stride=SCALE_STRIDE,
            samples=out.shape[1],
            out=out.data_ptr(),
        )


def _spike_probe(memory: Memory, population: Population, out: Tensor, **mode: int) -> SpikeProbe:
    fired = memory.arrays[f"fired_{population.name}"]
    amplitude = memory.arrays.get(f"amplitude_{population.name}")
    return SpikeProbe(
        fired.data_ptr(),
        0 if amplitude is None else amplitude.data_ptr(),
        fired.shape[1],
        fired.shape[2],
        population.size,
        out.data_ptr(),
        **mode,
    )


class _EventListener:
    """Collects one population's spikes, chunk by chunk."""

    def __init__(
        self, memory: Memory, population: Population, receive: Callable[[Tensor], None]
    ) -> None:
        self._size, self._receive = population.size, receive
        self.steps = max(1, _EVENT_ROOM // (max(memory.batch, 1) * population.size))
        capacity = self.steps * population.size
        self._listed = torch.empty(memory.batch, capacity, dtype=torch.int64, device="cpu")
        self._counts = torch.zeros(memory.batch, dtype=torch.int64, device="cpu")
        self.probe = _spike_probe(
            memory, population, self._listed, cursor=self._counts.data_ptr(), capacity=capacity
        )

    def drain(self) -> None:
        sample = torch.repeat_interleave(self._counts)
        position = torch.arange(len(sample), device="cpu")
        listed = self._listed[sample, position - (self._counts.cumsum(0) - self._counts)[sample]]
        rows = torch.stack([listed // self._size, sample, listed % self._size], dim=1)
        self._receive(rows[rows[:, 0].argsort(stable=True)])
        self._counts.zero_()
