"""Gives the kernels the places to record spikes in, copies variables, and collects events."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from spiketorch_kernels.gpu.network.kernel import Argument
from spiketorch_kernels.gpu.network.memory import Memory
from spiketorch_kernels.gpu.network.writer import Tasks, Writer
from spiketorch_kernels.network import phases
from spiketorch_kernels.network.description import Population, Run, Sampled
from spiketorch_kernels.network.ticks import TICKS, middle_code

_EVENT_ROOM = 1 << 24


def sample(code: Writer, phase: phases.Record) -> Tasks:
    """Copy the recorded variables when they are due. They are rows of a run-time table."""
    table, count, real = code.argument("sampled"), code.argument("sampled_count"), code.real
    code.add(f"every = tl.load({table})\ntick = {middle_code('start + steps')}")
    with code.block(f"if tick % every < {TICKS}"), code.block(f"for probe in range({count})"):
        for column, name in enumerate(_Sampled._fields):
            code.add(f"{name} = tl.load({table} + {len(_Sampled._fields)} * probe + {1 + column})")
        code.add(f"""
            kept = out.to(tl.pointer_type({real})) + (tick // every - 1) * rows * size
            stop = tl.minimum(first_sample + tl.maximum(samples, 1), rows) * size
            for first in range(first_sample * size + task * BLOCK, stop, tasks * BLOCK):
                n = tl.cast(first, tl.int64) + offsets
                at = n // size * stride + n % size
                if is_precise != 0:
                    value = tl.load(values.to(tl.pointer_type(tl.float64)) + at, n < stop).to({real})
                else:
                    value = tl.load(values.to(tl.pointer_type({real})) + at, n < stop)
                tl.store(kept + n, value, mask=n < stop)
        """)  # noqa: E501
    return lambda shape: min(shape.workers, shape.blocks(shape.sampled))


class _Sampled(NamedTuple):
    """A row of the kernels' table: `rows` times `size` values go from one address to another."""

    values: int
    stride: int
    is_precise: int
    out: int
    rows: int
    size: int


class Recorder:
    def __init__(self, memory: Memory, run: Run) -> None:
        self.listeners = [_Listener(memory, run.steps, *listener) for listener in run.events]
        sampled = [_sampled(memory, run, each) for each in run.sampled]
        self.most_sampled = max((each.rows * each.size for each in sampled), default=0)
        self.tables = {"sampled": [run.every, *(number for each in sampled for number in each)]}
        self.arguments: dict[str, Argument] = {"sampled_count": len(sampled)}
        for population in memory.network.populations:
            p = population.name
            own = (each for each in run.binned if each.population is population)
            rows = [(out.data_ptr(), window, first, out.shape[-1]) for _, window, out, first in own]
            self.tables[f"bins_{p}"] = [number for row in rows for number in row]
            self.arguments[f"bin_count_{p}"] = len(rows)
            self.arguments |= {f"events_{p}": memory.unread(torch.int64), f"listens_{p}": 0}
        for listener in self.listeners:
            p = listener.population.name
            self.arguments |= {f"events_{p}": listener.listed, f"listens_{p}": 1}


def _sampled(memory: Memory, run: Run, sampled: Sampled) -> _Sampled:
    """Weights are read in the order in which they lie in memory."""
    name, out, first = sampled
    values = run.weights[name] if name in run.weights else memory.arrays[name]
    length = values.numel() if name in run.weights else values.shape[1]
    assert first + out.shape[2] <= length, name
    stride = 0 if values.numel() == length else length
    address = values.data_ptr() + first * values.element_size()
    is_precise = values.dtype == torch.float64
    return _Sampled(address, stride, is_precise, out.data_ptr(), out.shape[1], out.shape[2])


class _Listener:
    """Collects one population's spikes, chunk by chunk."""

    def __init__(
        self, memory: Memory, steps: int, population: Population, receive: Callable[[Tensor], None]
    ) -> None:
        self.population, self._receive, self._batch = population, receive, max(memory.batch, 1)
        neurons = self._batch * population.size
        self.steps = max(1, min(steps, _EVENT_ROOM // neurons))
        """The longest chunk in which every neuron may fire on every step."""
        self.listed = torch.empty(1 + self.steps * neurons, dtype=torch.int64, device=memory.device)
        """A count, then (step of the chunk·batch + sample)·size + neuron for each spike."""
        self.listed[:1].zero_()

    def drain(self, first_step: int) -> None:
        # Sorted, since the order in which programs append is chance.
        listed = self.listed[1 : 1 + int(self.listed[0])].sort().values
        rows, neurons = listed // self.population.size, listed % self.population.size
        self._receive(
            torch.stack([first_step + rows // self._batch, rows % self._batch, neurons], 1)
        )
        self.listed[:1].zero_()
