"""Writes a network's time loop, with the parts of a step in the order of the model contract."""

from __future__ import annotations

from spiketorch_kernels.cpu.network import (
    drift,
    neurons,
    normalization,
    probes,
    projections,
    sources,
)
from spiketorch_kernels.cpu.network.writer import Writer
from spiketorch_kernels.network import Network


def write(network: Network) -> Writer:
    """The body of a kernel that runs steps `begin` to `end` of a run."""
    code = Writer(network)
    if network.learning:
        _time_loop(code)
        for projection in network.projections:
            drift.settle_if_interrupted(code, projection)
        return code
    code.add("piece = claim(table) * grain")
    with code.block("while piece < batch"):
        code.add("last = piece + grain if piece + grain < batch else batch")
        with code.block("for b in range(piece, last)"):
            _time_loop(code)
        code.add("piece = claim(table) * grain")
    return code


def _time_loop(code: Writer) -> None:
    network = code.network
    cells = [population for population in network.populations if population.kind == "neuron"]
    for population in network.populations:
        sources.start(code, population)
    for projection in network.projections:
        normalization.start(code, projection)
    with code.block("for t in range(begin, end)"):
        code.add("now = clock + t")
        for population in cells:
            if population.learning:
                for name, factor in population.learned.items():
                    code.decay(name, factor, "0", population)

        for projection in network.projections:
            code.add(f"# {projection.name}: arrivals")
            normalization.rescale(code, projection)
            with code.each_sample():
                for name, trace in projection.traces.items():
                    owner = projection.post if trace.side == "post" else None
                    code.decay(name, trace.decay, "b", owner, drift.scale_floor(projection, name))
                projections.deliver(code, projection)
            projections.commit(code, projection, "pre")

        with code.each_sample():
            for population in network.populations:
                code.add(f"# {population.name}: integrate and fire")
                (neurons.advance if population.kind == "neuron" else sources.emit)(code, population)
        for population in cells:
            neurons.commit(code, population, population.advance)

        code.add("# postsynaptic parts of the rules")
        for projection in network.projections:
            with code.each_sample():
                projections.respond(code, projection)
            projections.commit(code, projection, "post")
            drift.advance(code, projection)

        code.add("# reset")
        with code.each_sample():
            for population in cells:
                neurons.reset(code, population)
        for population in cells:
            neurons.commit(code, population, population.on_spike)

        code.add("# record")
        with code.each_sample():
            probes.emit(code)
