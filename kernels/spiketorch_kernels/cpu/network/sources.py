"""Writes the step of Poisson and given-spike populations, and of fed inputs."""

from __future__ import annotations

from spiketorch_kernels.cpu import LANES
from spiketorch_kernels.cpu.network.writer import SAMPLE_KEY, Writer
from spiketorch_kernels.network import Population


def emit(code: Writer, population: Population) -> None:
    p = population.name
    row = code.spike_row(population)
    code.add(f"""
        fired_{p}[{row}] = 0
        stimulus = t // period_{p}
    """)
    with code.block(f"if t - stimulus * period_{p} < hold_{p}"):
        first = code.let(f"stimulus * feed_step_{p} + b * feed_sample_{p}", "first")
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
    code.add(f"stimulus = t // period_{name}")
    with code.block(f"if t - stimulus * period_{name} < hold_{name}"):
        first = code.let(f"stimulus * feed_step_{name} + b * feed_sample_{name}", "first")
        with code.each_vector(population):
            given = f"load_upto(feed_{name}, {first} + i, size_{p} - i)"
            code.add(f"store({name}, b * padded_{p} + i, {given})")


def _tabulate_hazards(code: Writer, p: str, first: str) -> None:
    """Lay the active sources end to end, each as long as its hazard −ln(1 − probability).

    `guide` divides that line evenly, so finding the source under a point takes a step or two.
    """
    code.add(f"""
        start = b * row_{p}
        if t == 0 or loaded_{p}[b] != stimulus:
            loaded_{p}[b] = stimulus
            length = 0.0
            active = start + 1
            for i in range(size_{p}):
                chance = feed_{p}[{first} + i] * chance_per_hz
                if chance > 0.0:
                    length += 40.0 if chance >= 1.0 else -math.log1p(-chance)
                    hazard_{p}[active] = length
                    source_{p}[active] = i
                    active += 1
            hazard_{p}[start] = length
            cell = 0
            for n in range(start + 1, active):
                while cell <= int(hazard_{p}[n] * (size_{p} / (length + 1e-30))):
                    guide_{p}[start + cell] = n - start
                    cell += 1
    """)


def _draw(code: Writer, p: str, row: str, salt: int) -> None:
    """A source fires if a unit-rate Poisson process has a point in it: one draw per spike."""
    code.add(f"""
        stream = split({SAMPLE_KEY}, {salt})
        reach = hazard_{p}[start]
        cells = size_{p} / (reach + 1e-30)
        count = 0
        point = exponential(stream)
        while point < reach:
            n = start + guide_{p}[start + int(point * cells)]
            n += int(hazard_{p}[n] <= point)  # spares most mispredictions of the next line
            while hazard_{p}[n] <= point:
                n += 1
            count += 1
            fired_{p}[{row} + count] = source_{p}[n]
            point = hazard_{p}[n] + exponential(split(stream, count))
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
