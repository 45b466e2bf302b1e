"""Prints the normalisation of a projection's weights."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import nullcontext

from spiketorch_kernels.cpu import LANES
from spiketorch_kernels.cpu.network.layouts import Site, each_axon, matrix_row, outgoing
from spiketorch_kernels.cpu.network.writer import Writer
from spiketorch_kernels.expr.graph import Node
from spiketorch_kernels.network import phases
from spiketorch_kernels.network.description import Projection
from spiketorch_kernels.network.ticks import middle_code


def watches_changes(projection: Projection) -> bool:
    """Whether to sum only the weights that the rule has changed. At 6,400 targets, summing them
    all took an eighth of the time."""
    has_other_writers = projection.drift is not None or projection.is_tied
    return projection.lies_as_matrix and projection.norm_term is not None and not has_other_writers


def changed(code: Writer) -> str:
    """The flag of the vector of targets that holds `i`."""
    return f"{code.own.changed}[i >> {LANES.bit_length() - 1}]"


def _evaluated(code: Writer, node: Node | None, argument: str, suffix: str) -> str:
    assert node is not None
    return code.printer(lambda _: argument, suffix, "i").values([node])[0]


def rescale(code: Writer, phase: phases.Normalize) -> None:
    every, due = code.own.normalize_every, code.fresh("due")
    code.setup.add(f"{due} = ({middle_code('clock + since - 1')} // {every} + 1) * {every}")
    if watches_changes(phase.projection):
        # The weights may have been edited since the last run.
        with code.block("if t == 0"), code.each_vector():
            code.add(f"{changed(code)} = 1")
    with code.block(f"if {middle_code('now')} >= {due}"):
        code.add(f"{due} += {every}")
        (_by_target if phase.projection.filters is None else _by_filter)(code)


def _by_filter(code: Writer) -> None:
    projection, c = code.projection, code.own
    each_weight = f"for n in range(i, {c.weights}, {c.filters})"
    with code.block(f"for i in range({c.filters})"):
        summed = code.let("real(0.0)", "summed")
        with code.block(each_weight):
            term = _evaluated(code, projection.norm_term, f"load_one({c.weight}, n)", "_one")
            code.add(f"{summed} = {summed} + {term}")
        factor = _evaluated(code, projection.norm_factor, summed, "_one")
        with code.block(each_weight):
            code.add(f"store_one({c.weight}, n, load_one({c.weight}, n) * {factor})")


def _stale_sites(code: Writer) -> Iterator[Site]:
    """All weights, or of a matrix those onto the first `stale` vectors of targets in that list."""
    if code.projection.lies_as_matrix:
        with code.block(f"for axon in range({code.pre.size})"):
            yield from matrix_row(code, only=(code.own.stale, "stale"))
    else:
        with each_axon(code):
            yield from outgoing(code)


def _by_target(code: Writer) -> None:
    projection, c, total = code.projection, code.own, code.own.total
    is_watched = watches_changes(projection)
    code.add("stale = 0")
    with code.each_vector():
        code.add(f"store({total}, i, real(0.0))")
        # A last, partial vector is never skipped by the loops below.
        is_due = f"if {changed(code)} or i + {LANES} > {code.post.last}"
        with code.block(is_due) if is_watched else nullcontext():
            code.add(f"{c.stale}[stale] = i\nstale += 1")
    for site in _stale_sites(code):
        term = site.masked(_evaluated(code, projection.norm_term, site.load(c.weight), site.suffix))
        code.add(f"store{site.suffix}({total}, i, load{site.suffix}({total}, i) + {term})")
    code.add("candidates, stale = stale, 0")
    with code.block("for candidate in range(candidates)"):
        code.add(f"i = {c.stale}[candidate] + 0")
        factor = _evaluated(code, projection.norm_factor, f"load({total}, i)", "")
        # Between normalisations few neurons learn; the rest are right to within rounding.
        is_off = code.let(f"real(16 * epsilon) < abs({factor} - real(1.0))", "is_off")
        code.add(f"""
            store({total}, i, where({is_off}, {factor}, real(1.0)))
            if any_lane({is_off}):
                {c.stale}[stale] = i
                stale += 1
        """)
        if is_watched:
            code.add(f"else:\n    {changed(code)} = 0")
    for site in _stale_sites(code):
        code.add(site.store(c.weight, f"{site.load(c.weight)} * load{site.suffix}({total}, i)"))
