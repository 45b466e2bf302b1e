"""Writes how a population publishes its spikes: a raster, a list, and the recordings."""

from __future__ import annotations

from spiketorch_kernels.gpu.network.writer import Writer, raster, slot
from spiketorch_kernels.network import Network, Population
from spiketorch_kernels.ticks import middle_code


def is_listed(network: Network, population: Population) -> bool:
    """Whether any kernel walks through its spikes."""
    return population.history > 0 or any(
        c.post is population and c.on_post for c in network.projections
    )


def publish(code: Writer, network: Network, population: Population, amplitude: str = "") -> None:
    """Neurons `i` of sample `b` have `fired` in step `t`.

    An atomic counter hands out the places in a list, which has room for every neuron of every
    sample. Lists are read only by later launches.
    """
    p = population.name
    stored = amplitude or "fired.to(tl.int8)"
    if is_listed(network, population) or population.learning:
        code.add(f"""
            here = {slot(population)}
            tl.store({raster(population, "here", "b", "i")}, {stored}, mask=inside)
        """)
    code.add(f"entry = b * size_{p} + i")
    if is_listed(network, population):
        code.add(f"""
            rank = tl.atomic_add(count_{p} + here + 0 * offsets, 1, mask=fired, sem="relaxed")
            tl.store(fired_{p} + here * batch * size_{p} + rank, entry.to(tl.int32), mask=fired)
        """)
    # Recordings are rows of a run-time table, so a new one compiles nothing.
    code.add(f"""
        for probe in range(bin_count_{p}):
            bins = tl.load(bins_{p} + 2 * probe).to(tl.pointer_type({code.real}))
            bins += {middle_code("t")} // tl.load(bins_{p} + 2 * probe + 1) * batch * size_{p}
            tl.atomic_add(bins + entry, {amplitude or f"fired.to({code.real})"}, mask=fired, sem="relaxed")
        if listens_{p} != 0:
            row = tl.atomic_add(events_{p} + 0 * offsets, 1, mask=fired, sem="relaxed")
            tl.store(events_{p} + 1 + row, (t - first_step) * batch * size_{p} + entry, mask=fired)
    """)  # noqa: E501


def clear_next_lists(code: Writer, network: Network, population: Population) -> None:
    """The ring is so long that these are neither being filled nor still to be delivered."""
    if is_listed(network, population):
        code.add(f"""
            if task == 0:
                for skipped in range(0, longest_group, BLOCK):
                    ahead = skipped + offsets
                    emptied = {slot(population, "start + steps + ahead")}
                    tl.store(count_{population.name} + emptied, 0, mask=ahead < longest_group)
        """)
