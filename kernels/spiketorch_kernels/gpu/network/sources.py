"""Writes the steps of Poisson and given-spike populations, and the reading of fed inputs."""

from __future__ import annotations

from spiketorch_kernels.gpu.network import draws, spikes
from spiketorch_kernels.gpu.network.writer import Part, Writer
from spiketorch_kernels.network import Network, Population
from spiketorch_kernels.ticks import middle_code


def emit(code: Writer, network: Network, population: Population) -> Part:
    """A program has one block of one sample to itself, and reads only the run's input."""
    p = population.name
    code.block_of(f"size_{p}")
    with code.block("for step in range(steps)"):
        code.add("t = start + step")
        code.add(f"given = {fed(code, p)}")
        if population.kind == "poisson":
            number = str(network.populations.index(population))
            counter = draws.Counter("i", stream=draws.Stream.SOURCE)
            uniform = draws.draw(code, "uniform", number, counter, code.real)
            code.add(f"fired = {uniform} < given * tl.load(chance_per_hz)")
        else:
            _find_events(code, p)
            code.add("fired = given != 0")
        spikes.publish(code, network, population, "given" if population.kind == "given" else "")
    spikes.clear_next_lists(code, network, population)
    return Part(p, code, lambda shape: shape.batch * shape.blocks(population.size))


def fed(code: Writer, name: str) -> str:
    """What `name` was given for neurons `i` of sample `b` in step `t`."""
    period, tick = code.let(f"tl.load(timing_{name} + 1)", "period"), middle_code("t")
    stimulus = code.let(f"{tick} // {period}", "stimulus")
    address = f"feed_{name} + {stimulus} * feed_step_{name} + b * feed_sample_{name} + i"
    is_on = f"({tick} - {stimulus} * {period} < tl.load(timing_{name}))"
    return f"tl.load({address}, mask=inside & {is_on}, other=0)"


def _find_events(code: Writer, p: str) -> None:
    """Each neuron looks for itself among the events of this step and sample, by bisection."""
    code.add(f"""
        if event_samples_{p} > 0:
            bounds = event_starts_{p} + (t - first_step) * event_samples_{p} + b % event_samples_{p}
            found = tl.broadcast_to(tl.load(bounds), (BLOCK,))
            span = tl.load(bounds + 1) - tl.load(bounds)
            if span > 0:
                while span > 1:
                    middle = found + span // 2
                    found = tl.where(tl.load(event_neurons_{p} + middle) <= i, middle, found)
                    span -= span // 2
                is_named = tl.load(event_neurons_{p} + found) == i
                given = tl.load(event_values_{p} + found, mask=is_named, other=0)
    """)
