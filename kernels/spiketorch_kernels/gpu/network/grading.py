"""Prints the step of a graded synapse's sources."""

from __future__ import annotations

from spiketorch_kernels.gpu.network import spikes
from spiketorch_kernels.gpu.network.draws import Counter
from spiketorch_kernels.gpu.network.writer import Tasks, Writer, raster, slot
from spiketorch_kernels.network import phases
from spiketorch_kernels.network.writer import Arguments


def send(code: Writer, phase: phases.Send) -> Tasks:
    """Each source has one thread. Its neuron's variables are as the last stage left them."""
    population, (origin, _) = phase.population, phase.spikes

    def read(name: str) -> str:
        if name != population.origin_fired:
            return f"tl.load({code.variable(name)} + at, mask=inside, other=0)"
        p = Arguments(code, origin.name)
        return f"tl.load({raster(p, slot(p), 'b', 'i')}, mask=inside, other=0).to({code.real})"

    code.block_of(code.post.size)
    code.load_constants(phase.nodes)
    code.add(f"t = start\nat = b * {code.post.size} + i")
    *values, sent = code.values(phase.nodes, read, Counter("i"))
    for name, value in zip(phase.updates, values, strict=True):
        code.add(f"tl.store({code.variable(name)} + at, {value}, mask=inside)")
    code.add(f"sent = {code.zeros} + {sent}\nfired = inside & (sent != 0)")
    spikes.publish(code, "sent")
    spikes.clear_next_lists(code)
    return lambda shape: shape.batch * shape.blocks(population.size)
