"""Prints how a population publishes its spikes: a raster, a list, and the recordings."""

from __future__ import annotations

from spiketorch_kernels.gpu.network.writer import Writer, list_count, list_entries, raster, slot
from spiketorch_kernels.network.description import Network, Population
from spiketorch_kernels.network.ticks import middle_code


def is_listed(network: Network, population: Population) -> bool:
    """Whether any kernel walks through its spikes."""
    return any(p.origin is population for p in network.populations) or any(
        c.pre is population or (c.post is population and c.on_post) for c in network.projections
    )


def publish(code: Writer, amplitude: str = "") -> None:
    """Neurons `i` of sample `b` have `fired` in step `t`.

    An atomic counter hands out the places in a list, which has room for every neuron of every
    sample. Lists are read only by later stages.
    """
    network, population, p = code.network, code.population, code.post
    stored = amplitude or "fired.to(tl.int8)"
    if is_listed(network, population) or population.learning:
        code.add(f"""
            here = {slot(p)}
            tl.store({raster(p, "here", "b", "i")}, {stored}, mask=inside)
        """)
    code.add(f"entry = b * {p.size} + i")
    if is_listed(network, population):
        code.add(f"""
            counter = {list_count(p, "here")} + 0 * offsets
            rank = tl.atomic_add(counter, 1, mask=fired, sem="relaxed")
            tl.store({list_entries(p, "here")} + rank, entry.to(tl.int32), mask=fired)
        """)
    binned = "i"
    if population.channels > 1:
        binned = f"i % {p.channels} * ({p.size} // {p.channels}) + i // {p.channels}"
    # Recordings are rows of a run-time table, so a new one compiles nothing.
    code.add(f"""
        for probe in range({p.bin_count}):
            bins = tl.load({p.bins} + 4 * probe).to(tl.pointer_type({code.real}))
            kept = tl.load({p.bins} + 4 * probe + 3)
            bins += ({middle_code("t")} // tl.load({p.bins} + 4 * probe + 1) * batch + b) * kept
            binned = {binned} - tl.load({p.bins} + 4 * probe + 2)
            is_binned = fired & (binned >= 0) & (binned < kept)
            tl.atomic_add(bins + binned, {amplitude or f"fired.to({code.real})"}, mask=is_binned, sem="relaxed")
        if {p.listens} != 0:
            row = tl.atomic_add({p.events} + 0 * offsets, 1, mask=fired, sem="relaxed")
            tl.store({p.events} + 1 + row, (t - first_step) * batch * {p.size} + entry, mask=fired)
    """)  # noqa: E501


def clear_next_lists(code: Writer) -> None:
    """The ring is so long that these are neither being filled nor still to be delivered."""
    if is_listed(code.network, code.population):
        group = code.argument("longest_group")
        code.add(f"""
            if task == 0:
                for skipped in range(0, {group}, BLOCK):
                    ahead = skipped + offsets
                    emptied = {slot(code.post, "start + steps + ahead")}
                    tl.store({list_count(code.post, "emptied")}, 0, mask=ahead < {group})
        """)
