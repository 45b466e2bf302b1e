"""The loops over a projection's synapses, for each way in which they can be laid out.

Rules, delivery and normalisation are written once against a `Site`, and so work on every layout.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from spiketorch_kernels.cpu import LANES
from spiketorch_kernels.cpu.network.writer import Writer
from spiketorch_kernels.network import Projection


@dataclass(frozen=True)
class Site:
    """One synapse, or a vector of them, from `axon` to `i`, with its weight at `place`."""

    suffix: str
    place: str
    left: str | None = None
    """How many synapses remain, in the last vector of a row."""
    present: str | None = None
    """A mask of the lanes that hold a synapse, where some may not."""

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
    c, size = projection.name, f"size_{projection.post.name}"
    if projection.layout == "one_to_one":
        code.add("i = axon")
        yield Site("_one", "axon")
    elif projection.layout == "indexed":
        with code.block(f"for n in range(out_start_{c}[axon], out_start_{c}[axon + 1])"):
            code.add(f"i = out_target_{c}[n] + 0")
            yield Site("_one", code.let(f"out_place_{c}[n]", "place"))
    else:
        others = "lanes_except(axon - i)" if projection.layout == "all_but_self" else None
        place = code.let(f"axon * {size}", "base") + " + i"
        whole = code.let(f"{size} & -{LANES}", "whole")
        with code.block(
            f"for n in range({only[1]})" if only else f"for i in range(0, {whole}, {LANES})"
        ):
            if only:
                code.add(f"i = {only[0]}[n] + 0")
                code.add(f"if i == {whole}: break")
            yield Site("", place, present=others)
        with code.block(f"if {whole} < {size}"):
            code.add(f"i = {whole}")
            inside = f"lanes_below({size} - i)"
            yield Site("", place, f"{size} - i", f"{inside} & {others}" if others else inside)


def incoming(code: Writer, projection: Projection) -> Iterator[Site]:
    """Loop over the synapses onto neuron `i`."""
    c = projection.name
    if projection.layout == "one_to_one":
        code.add("axon = i")
        yield Site("_one", "i")
    elif projection.layout == "indexed":
        with code.block(f"for n in range(in_start_{c}[i], in_start_{c}[i + 1])"):
            code.add(f"axon = in_axon_{c}[n] + 0")
            yield Site("_one", code.let(f"in_place_{c}[n]", "place"))
    else:
        with code.block(f"for axon in range(size_{projection.pre.name})"):
            if projection.layout == "all_but_self":
                code.add("if axon == i: continue")
            yield Site("_one", code.let(f"axon * size_{projection.post.name} + i", "place"))
