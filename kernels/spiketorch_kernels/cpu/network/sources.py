"""Writes the step of Poisson and given-spike populations, and of fed inputs."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from spiketorch_kernels.cpu import LANES
from spiketorch_kernels.cpu.network.writer import SAMPLE_KEY, Writer
from spiketorch_kernels.network import Population
from spiketorch_kernels.ticks import middle_code

_MIDDLE = middle_code("t")


def emit(code: Writer, population: Population) -> None:
    p = population.name
    row = code.spike_row(population)
    code.add(f"fired_{p}[{row}] = 0")
    with _while_held(code, p) as first:
        if population.kind == "poisson":
            _tabulate_hazards(code, p, first)
            _draw(code, p, row, salt=-2 - code.network.populations.index(population))
        else:
            _list_given(code, p, row, first)
    if population.kind == "given":
        _list_events(code, p, row)


def feed_input(code: Writer, population: Population, name: str) -> None:
    """Copy this step's values of an input into the variable, which the neurons clear again."""
    p = population.name
    with _while_held(code, name) as first, code.each_vector(population):
        given = f"load_upto(feed_{name}, {first} + i, size_{p} - i)"
        code.add(f"store({name}, b * padded_{p} + i, {given})")


def start(code: Writer, population: Population) -> None:
    """Ahead of the time loop."""
    for name in population.inputs if population.kind == "neuron" else [population.name]:
        code.add(f"shown_{name} = {middle_code('begin')} // period_{name}")


@contextmanager
def _while_held(code: Writer, name: str) -> Iterator[str]:
    """Gives the place of this step's `stimulus`. Dividing in every step cost small networks 10%."""
    code.add(f"""
        shown_{name} += int({_MIDDLE} - shown_{name} * period_{name} >= period_{name})
        stimulus = shown_{name}
    """)
    with code.block(f"if {_MIDDLE} - stimulus * period_{name} < hold_{name}"):
        yield code.let(f"stimulus * feed_step_{name} + b * feed_sample_{name}", "first")


def _tabulate_hazards(code: Writer, p: str, first: str) -> None:
    """Lay the active sources end to end, each as long as its hazard −ln(1 − probability).

    `guide` divides that line evenly, so finding the source under a point takes a step or two.
    No loop here branches on the rates, which the processor could not predict.
    """
    code.add(f"""
        start = b * row_{p}
        if rarely((t == 0) | (loaded_{p}[b] != stimulus)):
            loaded_{p}[b] = stimulus
            active = start + 1
            for i in range(size_{p}):
                source_{p}[active] = i
                active += int(feed_{p}[{first} + i] * chance_per_hz > 0.0)
                guide_{p}[start + 1 + i] = 1
            length = 0.0
            for n in range(start + 1, active):
                chance = feed_{p}[{first} + source_{p}[n]] * chance_per_hz
                length += 40.0 if chance >= 1.0 else -math.log1p(-chance)
                hazard_{p}[n] = length
            hazard_{p}[start] = length
            for n in range(start + 1, active):
                cell = int(hazard_{p}[n] * (size_{p} / (length + 1e-30)))
                if cell < size_{p}:
                    guide_{p}[start + 1 + cell] = n + 1 - start
            latest = 1
            guide_{p}[start] = 1
            for n in range(start + 1, start + 1 + size_{p}):
                latest = guide_{p}[n] + 0 if guide_{p}[n] > latest else latest
                guide_{p}[n] = latest
    """)


def _draw(code: Writer, p: str, row: str, salt: int) -> None:
    """A source fires if a unit-rate Poisson process has a point in it: one draw per spike."""
    code.add(f"""
        stream = split({SAMPLE_KEY}, {salt})
        reach = hazard_{p}[start]
        cells = size_{p} / (reach + 1e-30)
        count = 0
        point = next_point(0.0, stream, reach)
        while point < reach:
            n = start + guide_{p}[start + int(point * cells)]
            n += int(hazard_{p}[n] <= point)  # spares most mispredictions of the next line
            while hazard_{p}[n] <= point:
                n += 1
            count += 1
            fired_{p}[{row} + count] = source_{p}[n]
            point = next_point(hazard_{p}[n], split(stream, count), reach)
        fired_{p}[{row}] = count
    """)


def _list_given(code: Writer, p: str, row: str, first: str) -> None:
    code.add(f"""
        count = 0
        for i in range(0, size_{p}, {LANES}):
            bits = lane_bits(load_part(feed_{p}, {first} + i, size_{p} - i) != real(0.0))
            while bits:
                n = i + lowest_bit(bits)
                bits &= bits - 1
                count += 1
                fired_{p}[{row} + count] = n
                amplitude_{p}[{row} + count] = feed_{p}[{first} + n]
        fired_{p}[{row}] = count
    """)


def _list_events(code: Writer, p: str, row: str) -> None:
    code.add(f"""
        if event_count_{p}:
            wanted = t * event_samples_{p} + (b if event_samples_{p} > 1 else 0)
            low, high = 0, event_count_{p}
            while low < high:
                middle = (low + high) >> 1
                if event_rows_{p}[middle] < wanted:
                    low = middle + 1
                else:
                    high = middle
            count = 0
            while low + count < event_count_{p} and event_rows_{p}[low + count] == wanted:
                fired_{p}[{row} + 1 + count] = event_neurons_{p}[low + count]
                amplitude_{p}[{row} + 1 + count] = event_values_{p}[low + count]
                count += 1
            fired_{p}[{row}] = count
    """)
