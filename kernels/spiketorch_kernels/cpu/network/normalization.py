"""Writes the normalisation of a projection's weights."""

from __future__ import annotations

from contextlib import nullcontext

from spiketorch_kernels.cpu import LANES
from spiketorch_kernels.cpu.network.layouts import outgoing
from spiketorch_kernels.cpu.network.writer import Writer
from spiketorch_kernels.graph import Node
from spiketorch_kernels.network import Projection
from spiketorch_kernels.ticks import middle_code


def watches_changes(projection: Projection) -> bool:
    """Whether to sum only the weights that the rule has changed. At 6,400 targets, summing them
    all took an eighth of the time."""
    is_dense = projection.layout in ("dense", "all_but_self")
    has_other_writers = projection.drift is not None or projection.is_tied
    return is_dense and projection.norm_term is not None and not has_other_writers


def changed(projection: Projection) -> str:
    """The flag of the vector of targets that holds `i`."""
    return f"changed_{projection.name}[i >> {LANES.bit_length() - 1}]"


def start(code: Writer, projection: Projection) -> None:
    """Ahead of the time loop, find the tick at which it is next due."""
    if projection.norm_term is not None:
        c, before = projection.name, middle_code("clock + begin - 1")
        code.add(f"normalize_at_{c} = ({before} // normalize_every_{c} + 1) * normalize_every_{c}")


def rescale(code: Writer, projection: Projection) -> None:
    if projection.norm_term is None or projection.norm_factor is None:
        return
    c, weight, total = projection.name, projection.weight, projection.total
    each_axon = f"for axon in range(axons_{c})"

    def evaluate(node: Node, argument: str, suffix: str) -> str:
        return code.printer(lambda _: argument, suffix, "i").values([node])[0]

    if is_watched := watches_changes(projection):
        # The weights may have been edited since the last run.
        with code.block("if t == 0"), code.each_vector(projection.post):
            code.add(f"{changed(projection)} = 1")
    with code.block(f"if {middle_code('now')} >= normalize_at_{c}"):
        code.add(f"normalize_at_{c} += normalize_every_{c}")
        if projection.filters is not None:
            each_weight = f"for n in range(i, weights_{c}, filters_{c})"
            with code.block(f"for i in range(filters_{c})"):
                summed = code.let("real(0.0)", "summed")
                with code.block(each_weight):
                    term = evaluate(projection.norm_term, f"load_one({weight}, n)", "_one")
                    code.add(f"{summed} = {summed} + {term}")
                factor = evaluate(projection.norm_factor, summed, "_one")
                with code.block(each_weight):
                    code.add(f"store_one({weight}, n, load_one({weight}, n) * {factor})")
            return
        stale = (f"stale_{c}", "stale")
        code.add("stale = 0")
        with code.each_vector(projection.post):
            code.add(f"store({total}, i, real(0.0))")
            # A last, partial vector is never skipped by the loops below.
            is_due = f"if {changed(projection)} or i + {LANES} > last_{projection.post.name}"
            with code.block(is_due) if is_watched else nullcontext():
                code.add(f"stale_{c}[stale] = i\nstale += 1")
        with code.block(each_axon):
            for site in outgoing(code, projection, only=stale):
                term = site.masked(evaluate(projection.norm_term, site.load(weight), site.suffix))
                code.add(f"store{site.suffix}({total}, i, load{site.suffix}({total}, i) + {term})")
        code.add("candidates, stale = stale, 0")
        with code.block("for candidate in range(candidates)"):
            code.add(f"i = stale_{c}[candidate] + 0")
            factor = evaluate(projection.norm_factor, f"load({total}, i)", "")
            # Between normalisations few neurons learn; the rest are right to within rounding.
            is_off = code.let(f"real(16 * epsilon) < abs({factor} - real(1.0))")
            code.add(f"""
                store({total}, i, where({is_off}, {factor}, real(1.0)))
                if any_lane({is_off}):
                    stale_{c}[stale] = i
                    stale += 1
            """)
            if is_watched:
                code.add(f"else:\n    {changed(projection)} = 0")
        with code.block(each_axon):
            for site in outgoing(code, projection, only=stale):
                code.add(site.store(weight, f"{site.load(weight)} * load{site.suffix}({total}, i)"))
