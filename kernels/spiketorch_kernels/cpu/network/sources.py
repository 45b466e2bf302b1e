"""Prints the step of Poisson and given-spike populations, and of fed inputs."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from spiketorch_kernels.cpu import LANES
from spiketorch_kernels.cpu.network.writer import SAMPLE_KEY, Writer
from spiketorch_kernels.network import phases
from spiketorch_kernels.network.ticks import middle_code
from spiketorch_kernels.network.writer import Arguments

_MIDDLE = middle_code("t")


def emit(code: Writer, phase: phases.Emit) -> None:
    p, population = code.post, phase.population
    row = code.spike_row(p)
    code.add(f"{p.fired}[{row}] = 0")
    with _while_held(code, p) as first:
        if population.kind == "poisson":
            _tabulate_hazards(code, p, first)
            _draw(
                code, p, row, code.number(-2 - code.network.populations.index(population), "salt")
            )
        else:
            _list_given(code, p, row, first)
    if population.kind == "given":
        _list_events(code, p, row)


def take_input(code: Writer, phase: phases.TakeInput) -> None:
    """The neurons clear these variables again."""
    for name in phase.population.inputs:
        feed, p = Arguments(code, name), code.post
        with _while_held(code, feed) as first, code.each_vector():
            given = f"load_upto({feed.feed}, {first} + i, {p.size} - i)"
            code.add(f"store({code.variable(name)}, b * {p.padded} + i, {given})")


@contextmanager
def _while_held(code: Writer, feed: Arguments) -> Iterator[str]:
    """Gives the place of this step's `stimulus`. Dividing in every step cost small networks 10%."""
    shown = code.fresh("shown")
    code.setup.add(f"{shown} = {middle_code('since')} // {feed.period}")
    code.add(f"""
        {shown} += int({_MIDDLE} - {shown} * {feed.period} >= {feed.period})
        stimulus = {shown}
    """)
    with code.block(f"if {_MIDDLE} - stimulus * {feed.period} < {feed.hold}"):
        yield code.let(f"stimulus * {feed.feed_step} + b * {feed.feed_sample}", "given")


def _tabulate_hazards(code: Writer, p: Arguments, first: str) -> None:
    """Lay the active sources end to end, each as long as its hazard −ln(1 − probability).

    `guide` divides that line evenly, so finding the source under a point takes a step or two.
    No loop here branches on the rates, which the processor could not predict.
    """
    code.add(f"""
        start = b * {p.row}
        if rarely((t == 0) | ({p.loaded}[b] != stimulus)):
            {p.loaded}[b] = stimulus
            active = start + 1
            for i in range({p.size}):
                {p.source}[active] = i
                active += int({p.feed}[{first} + i] * {code.argument("chance_per_hz")} > 0.0)
                {p.guide}[start + 1 + i] = 1
            length = 0.0
            for n in range(start + 1, active):
                chance = {p.feed}[{first} + {p.source}[n]] * {code.argument("chance_per_hz")}
                length += 40.0 if chance >= 1.0 else -math.log1p(-chance)
                {p.hazard}[n] = length
            {p.hazard}[start] = length
            for n in range(start + 1, active):
                cell = int({p.hazard}[n] * ({p.size} / (length + 1e-30)))
                if cell < {p.size}:
                    {p.guide}[start + 1 + cell] = n + 1 - start
            latest = 1
            {p.guide}[start] = 1
            for n in range(start + 1, start + 1 + {p.size}):
                latest = {p.guide}[n] + 0 if {p.guide}[n] > latest else latest
                {p.guide}[n] = latest
    """)


def _draw(code: Writer, p: Arguments, row: str, salt: str) -> None:
    """A source fires if a unit-rate Poisson process has a point in it: one draw per spike."""
    code.add(f"""
        stream = split({SAMPLE_KEY}, {salt})
        reach = {p.hazard}[start]
        cells = {p.size} / (reach + 1e-30)
        count = 0
        point = next_point(0.0, stream, reach)
        while point < reach:
            n = start + {p.guide}[start + int(point * cells)]
            n += int({p.hazard}[n] <= point)  # spares most mispredictions of the next line
            while {p.hazard}[n] <= point:
                n += 1
            count += 1
            {p.fired}[{row} + count] = {p.source}[n]
            point = next_point({p.hazard}[n], split(stream, count), reach)
        {p.fired}[{row}] = count
    """)


def _list_given(code: Writer, p: Arguments, row: str, first: str) -> None:
    code.add(f"""
        count = 0
        for i in range(0, {p.size}, {LANES}):
            bits = lane_bits(load_part({p.feed}, {first} + i, {p.size} - i) != real(0.0))
            while bits:
                n = i + lowest_bit(bits)
                bits &= bits - 1
                count += 1
                {p.fired}[{row} + count] = n
                {p.amplitude}[{row} + count] = {p.feed}[{first} + n]
        {p.fired}[{row}] = count
    """)


def _list_events(code: Writer, p: Arguments, row: str) -> None:
    code.add(f"""
        if {p.event_count}:
            wanted = t * {p.event_samples} + (b if {p.event_samples} > 1 else 0)
            low, high = 0, {p.event_count}
            while low < high:
                middle = (low + high) >> 1
                if {p.event_rows}[middle] < wanted:
                    low = middle + 1
                else:
                    high = middle
            count = 0
            while low + count < {p.event_count} and {p.event_rows}[low + count] == wanted:
                {p.fired}[{row} + 1 + count] = {p.event_neurons}[low + count]
                {p.amplitude}[{row} + 1 + count] = {p.event_values}[low + count]
                count += 1
            {p.fired}[{row}] = count
    """)
