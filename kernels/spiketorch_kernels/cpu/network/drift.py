"""Writes a rule's drift: the change of every weight in every step.

Where the drift is a per-synapse trace c times a rate r of the target, a single sample runs it
lazily. Between a synapse's own spikes c is its stored value times the trace's scale, so each
target sums r·scale in `summed`, and a synapse catches up by c·(`summed` − `applied`) when it is
next used. While r keeps its sign the weight moves one way, so one clipping equals one a step.
"""

from __future__ import annotations

from functools import partial, reduce
from typing import NamedTuple

from spiketorch_kernels import graph
from spiketorch_kernels.cpu import LANES
from spiketorch_kernels.cpu.network.layouts import Site, outgoing
from spiketorch_kernels.cpu.network.rules import RuleReader, bounded
from spiketorch_kernels.cpu.network.writer import SCALE_FLOOR, Writer, batch_share
from spiketorch_kernels.graph import Node
from spiketorch_kernels.network import Projection
from spiketorch_kernels.ticks import begins_code

# These two bound how much smaller than `summed` a term may be, and so the float32 error.
_LAZY_SCALE_FLOOR = 0.5
_LONGEST_SUM = 1024


class _Factors(NamedTuple):
    """The drift as a product, by what each factor depends on."""

    pre: Node
    post: Node
    synapse: Node


def _factors(projection: Projection) -> _Factors:
    def side(name: str) -> str:
        trace = projection.traces.get(name)
        return trace.side if trace else "synapse" if name == projection.weight else "post"

    parts: dict[str, list[Node]] = {name: [] for name in _Factors._fields}
    waiting = [projection.drift or graph.ZERO]
    while waiting:
        node = waiting.pop()
        sides = {side(name) for name in graph.names([node], "variable")} or {"post"}
        if any(each.op in graph.RANDOM_OPS for each in graph.walk([node])):
            sides.add("synapse")
        if node.op == "mul" and len(sides) > 1:
            waiting += node.args
        else:
            parts[sides.pop() if len(sides) == 1 else "synapse"].append(node)
    return _Factors(*(reduce(partial(graph.apply, "mul"), p, graph.ONE) for p in parts.values()))


def lazy_trace(projection: Projection) -> str | None:
    """The name of c, if the drift may be lazy."""
    if projection.drift is None or projection.filters or projection.norm_term is not None:
        return None
    if projection.is_tied:
        return None
    pre, _, synapse = _factors(projection)
    unclipped = projection.bound or graph.ZERO
    while unclipped.op in ("at_least", "at_most") and unclipped.args[1].is_fixed:
        unclipped = unclipped.args[0]
    is_trace = synapse.op == "variable" and synapse.name in projection.traces
    return synapse.name if is_trace and pre is graph.ONE and unclipped.op == "variable" else None


def scale_floor(projection: Projection, trace: str) -> float:
    return _LAZY_SCALE_FLOOR if trace == lazy_trace(projection) else SCALE_FLOOR


def advance(code: Writer, projection: Projection) -> None:
    if projection.drift is None:
        return
    trace = lazy_trace(projection)
    if trace is None:
        _visit_synapses(code, projection)
        return
    with code.block("if batch == 1"):
        _sum_rates(code, projection, trace)
    with code.block("else"):
        _visit_synapses(code, projection)


def _move(code: Writer, projection: Projection, site: Site, change: str) -> None:
    weight, index = projection.weight, code.network.projections.index(projection)
    old, change = code.let(site.load(weight)), code.let(site.masked(change))
    moved = code.let(f"{bounded(code, projection, site, old)} + {change}")
    new = code.let(f"where({change} != real(0.0), {bounded(code, projection, site, moved)}, {old})")
    code.add(site.store(weight, new))
    code.add(f"if rarely(any_lane({new} != {new})): spoiled[0] = {index}")


def _visit_synapses(code: Writer, projection: Projection) -> None:
    """Skip the samples and sources whose own factor is zero."""
    assert projection.drift is not None
    c, pending = projection.name, f"pending_{projection.weight}"
    factors, is_direct = _factors(projection), "False" if projection.filters else "batch == 1"
    waits = code.let("False", "waits")
    with code.each_sample():
        rule = RuleReader(code, projection, [projection.drift])
        if not factors.post.is_fixed:
            is_open = code.let("False", "is_open")
            with code.each_vector(projection.post):
                (gate,) = rule.values([factors.post], Site("", "i"), {})
                code.add(f"if any_lane({gate} != real(0.0)): {is_open} = True")
            code.add(f"if not {is_open}: continue")
        code.add(f"{waits} = not ({is_direct})")
        with code.block(f"for axon in range(axons_{c})"):
            if factors.pre is not graph.ONE:
                (gate,) = rule.values([factors.pre], Site("_one", "axon"), {})
                code.add(f"if not any_lane({gate} != real(0.0)): continue")
            for site in outgoing(code, projection):
                (change,) = rule.values([projection.drift], site, {})
                with code.block(f"if {waits}"):
                    code.add(site.store(pending, f"{site.load(pending)} + {site.masked(change)}"))
                if not projection.filters:
                    with code.block("else"):
                        _move(code, projection, site, change)
    with code.block(f"if {waits}"), code.block(f"for n in range(0, weights_{c}, {LANES})"):
        site = Site("", "n", left=f"weights_{c} - n")
        _move(
            code, projection, site, f"{site.load(pending)} * {batch_share(projection.sums_batch)}"
        )
        code.add(site.store(pending, "real(0.0)"))


def _sum_rates(code: Writer, projection: Projection, trace: str) -> None:
    c, rate = projection.name, _factors(projection).post
    code.add("b = 0")
    rule, scale = RuleReader(code, projection, [rate]), code.scale(trace, "0")
    is_due = code.let("False", "is_due")
    with code.each_vector(projection.post):
        (value,) = rule.values([rate], Site("", "i"), {})
        term, summed = code.let(f"{value} * {scale}"), code.let(f"load(summed_{c}, i)")
        turns = " | ".join(
            f"(({low} < real(0.0)) & (real(0.0) < {high}))"
            for low, high in ((term, summed), (summed, term))
        )
        code.add(f"""
            store(rate_{c}, i, {term})
            if any_lane({turns}): {is_due} = True
        """)
    # First if a rate changes its sign; then if the weights are about to be read, or c rescaled.
    with code.block("for phase in range(2)"):
        with code.block(f"if {is_due}"):
            _settle(code, projection)
        code.add("if phase: break")
        with code.each_vector(projection.post):
            code.add(f"store(summed_{c}, i, load(summed_{c}, i) + load(rate_{c}, i))")
        decay = code.hoisted.name(projection.traces[trace].decay)
        reasons = (
            f"scale_{trace}[0] * {decay} < {_LAZY_SCALE_FLOOR}",
            "t >= steps - 2",
            f"now & {_LONGEST_SUM - 1} == 0",
            f"records_{projection.weight} != 0 and {begins_code('t + 1', 'every')}",
        )
        code.add(f"{is_due} = " + " or ".join(f"({reason})" for reason in reasons))


def catch_up(code: Writer, projection: Projection, site: Site) -> None:
    """Call this before a synapse is read or changed. In a batch, nothing is ever owed."""
    if trace := lazy_trace(projection):
        applied = f"applied_{projection.name}"
        summed = code.let(f"load{site.suffix}(summed_{projection.name}, i)")
        _move(code, projection, site, f"{site.load(trace)} * ({summed} - {site.load(applied)})")
        code.add(site.store(applied, summed))


def _settle(code: Writer, projection: Projection) -> None:
    """Bring every weight up to date, and start the sums anew."""
    c = projection.name
    with code.block(f"for axon in range(axons_{c})"):
        for site in outgoing(code, projection):
            catch_up(code, projection, site)
            code.add(site.store(f"applied_{c}", "real(0.0)"))
    with code.each_vector(projection.post):
        code.add(f"store(summed_{c}, i, real(0.0))")


def settle_if_interrupted(code: Writer, projection: Projection) -> None:
    """A run that ends early launches the kernel once more, for no steps."""
    if lazy_trace(projection):
        with code.block("if begin == end"):
            _settle(code, projection)
