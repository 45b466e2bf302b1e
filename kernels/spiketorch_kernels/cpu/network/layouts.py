"""The loops over a projection's synapses, for each way in which they can be laid out.

Rules, delivery and normalisation are written once against a `Site`, and so work on every layout.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

from spiketorch_kernels.cpu import LANES
from spiketorch_kernels.cpu.network.wiring import CACHE_LINE, lists_places, lists_synapses
from spiketorch_kernels.cpu.network.writer import Writer
from spiketorch_kernels.network import Projection

_WEIGHTS_AHEAD = 48


@dataclass(frozen=True)
class Site:
    """One synapse, or a vector of them, from `axon` to `i`, with its weight at `place`."""

    suffix: str
    place: str
    left: str | None = None
    """How many synapses remain, in the last vector of a row."""
    present: str | None = None
    """A mask of the lanes that hold a synapse, where some may not."""
    synapse: str | None = None
    """Its own number, where it shares its weight's `place` with others."""

    @property
    def own(self) -> Site:
        """For arrays with an entry for every synapse."""
        return replace(self, place=self.synapse) if self.synapse else self

    def load(self, array: str, offset: str = "") -> str:
        """Read an array that is laid out like the weights."""
        if self.left:
            return f"load_part({array}, {offset}{self.place}, {self.left})"
        return f"load{self.suffix}({array}, {offset}{self.place})"

    def store(self, array: str, value: str, offset: str = "") -> str:
        if self.left:
            return f"store_part({array}, {offset}{self.place}, {value}, {self.left})"
        return f"store{self.suffix}({array}, {offset}{self.place}, {value})"

    def masked(self, value: str) -> str:
        return f"where({self.present}, {value}, real(0.0))" if self.present else value


def outgoing(
    code: Writer, projection: Projection, only: tuple[str, str] | None = None
) -> Iterator[Site]:
    """Loop over the synapses of `axon`. The caller writes the loop's body once for each site.

    `only` is an array of first targets and its length: other vectors of targets may be skipped.
    """
    c, p = projection.name, projection.post.name
    if projection.layout == "one_to_one":
        with code.block(f"if first_{p} <= axon < last_{p}"):
            code.add("i = axon")
            yield Site("_one", "axon")
    elif projection.layout == "indexed":
        with code.block(f"for n in range(out_start_{c}[axon], out_stop_{c}[axon])"):
            code.add(f"i = int64(out_target_{c}[n])")
            yield listed_site(code, projection, "out")
    else:
        others = "lanes_except(axon - i)" if projection.layout == "all_but_self" else None
        place = code.let(f"axon * size_{p}", "base") + " + i"
        whole = code.let(f"last_{p} & -{LANES}", "whole")
        with code.block(
            f"for n in range({only[1]})" if only else f"for i in range(first_{p}, {whole}, {LANES})"
        ):
            if only:
                code.add(f"i = {only[0]}[n] + 0")
                code.add(f"if i == {whole}: break")
            yield Site("", place, present=others)
        with code.block(f"if {whole} < last_{p}"):
            code.add(f"i = {whole}")
            inside = f"lanes_below(last_{p} - i)"
            yield Site("", place, f"last_{p} - i", f"{inside} & {others}" if others else inside)


def fetch_ahead(code: Writer, projection: Projection, row: str, first_axon: str = "0") -> None:
    """While spike `event` of `row` is delivered, fetch the lists of the next spikes.

    Each list starts far from the last, so the processor would otherwise wait for memory.
    """
    c, fired = projection.name, f"fired_{projection.pre.name}"
    lists = [f"out_offset_{c}" if projection.schedules_ahead else f"out_target_{c}"]
    if not projection.shares_weight:
        lists.append(f"out_place_{c}" if lists_places(projection) else projection.weight)
    with code.block(f"if event + 1 < {row} + {fired}[{row}]"):
        code.add(f"prefetch(out_start_{c}, {first_axon} + {fired}[event + 2])")
    with code.block(f"if event < {row} + {fired}[{row}]"):
        following = code.let(f"{first_axon} + {fired}[event + 1]", "following")
        span = f"out_start_{c}[{following}], out_stop_{c}[{following}] + {CACHE_LINE - 1}"
        with code.block(f"for n in range({span}, {CACHE_LINE})"):
            for array in lists:
                code.add(f"prefetch({array}, n)")


def listed_site(code: Writer, projection: Projection, direction: str) -> Site:
    """Synapse `n` of the "out" or the "in" list."""
    c = projection.name
    is_listed = direction == "in" or lists_places(projection)
    place = code.let(f"{direction}_place_{c}[n] + 0", "place") if is_listed else "n"
    synapse = f"({direction}_synapse_{c}[n] + 0)" if lists_synapses(projection) else None
    return Site("_one", place, synapse=synapse)


def incoming(code: Writer, projection: Projection) -> Iterator[Site]:
    """Loop over the synapses onto neuron `i`."""
    c = projection.name
    if projection.layout == "one_to_one":
        code.add("axon = i")
        yield Site("_one", "i")
    elif projection.layout == "indexed":
        stop = code.let(f"in_start_{c}[i + 1]", "stop")
        with code.block(f"for n in range(in_start_{c}[i], {stop})"):
            # These weights are scattered, so the processor cannot guess the next.
            ahead = f"n + {_WEIGHTS_AHEAD} if n + {_WEIGHTS_AHEAD} < {stop} else n"
            code.add(f"prefetch({projection.weight}, in_place_{c}[{ahead}])")
            code.add(f"axon = int64(in_axon_{c}[n])")
            yield listed_site(code, projection, "in")
    else:
        with code.block(f"for axon in range(size_{projection.pre.name})"):
            if projection.layout == "all_but_self":
                code.add("if axon == i: continue")
            yield Site("_one", code.let(f"axon * size_{projection.post.name} + i", "place"))
