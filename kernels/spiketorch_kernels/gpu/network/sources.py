"""Prints the steps of Poisson and given-spike populations, and the reading of fed inputs."""

from __future__ import annotations

from spiketorch_kernels.gpu.network import draws, spikes
from spiketorch_kernels.gpu.network.writer import Tasks, Writer
from spiketorch_kernels.network import phases
from spiketorch_kernels.network.ticks import middle_code
from spiketorch_kernels.network.writer import Arguments


def emit(code: Writer, phase: phases.Emit) -> Tasks:
    """A task has one block of one sample to itself, and reads only the run's input."""
    population, p = phase.population, code.post
    code.block_of(p.size)
    with code.block("for step in range(steps)"):
        code.add("t = start + step")
        code.add(f"given = {fed(code, population.name)}")
        if population.kind == "poisson":
            number = str(code.network.populations.index(population))
            counter = draws.Counter("i", stream=draws.Stream.SOURCE)
            uniform = draws.draw(code, "uniform", number, counter, code.real)
            bits = f"tl.load({code.argument('chance_per_hz')})"
            chance = f"{bits}.to(tl.float64, bitcast=True).to({code.real})"
            code.add(f"fired = {uniform} < given * {chance}")
        else:
            _find_events(code, p)
            code.add("fired = given != 0")
        spikes.publish(code, "given" if population.kind == "given" else "")
    spikes.clear_next_lists(code)
    return lambda shape: shape.batch * shape.blocks(population.size)


def fed(code: Writer, name: str) -> str:
    """What `name` was given for neurons `i` of sample `b` in step `t`."""
    feed = Arguments(code, name)
    period, tick = code.let(f"tl.load({feed.timing} + 1)", "period"), middle_code("t")
    stimulus = code.let(f"{tick} // {period}", "stimulus")
    address = f"{feed.feed} + {stimulus} * {feed.feed_step} + b * {feed.feed_sample} + i"
    is_on = f"({tick} - {stimulus} * {period} < tl.load({feed.timing}))"
    return f"tl.load({address}, mask=inside & {is_on}, other=0)"


def _find_events(code: Writer, p: Arguments) -> None:
    """Each neuron looks for itself among the events of this step and sample, by bisection."""
    code.add(f"""
        if {p.event_samples} > 0:
            bounds = {p.event_starts} + (t - first_step) * {p.event_samples}
            bounds += b % {p.event_samples}
            found = tl.broadcast_to(tl.load(bounds), (BLOCK,))
            span = tl.load(bounds + 1) - tl.load(bounds)
            if span > 0:
                while span > 1:
                    middle = found + span // 2
                    found = tl.where(tl.load({p.event_neurons} + middle) <= i, middle, found)
                    span -= span // 2
                is_named = tl.load({p.event_neurons} + found) == i
                given = tl.load({p.event_values} + found, mask=is_named, other=0)
    """)
