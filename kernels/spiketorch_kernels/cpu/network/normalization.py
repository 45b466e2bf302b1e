"""Writes the normalisation of a projection's weights."""

from __future__ import annotations

from spiketorch_kernels.cpu.network.layouts import outgoing
from spiketorch_kernels.cpu.network.writer import Writer
from spiketorch_kernels.graph import Node
from spiketorch_kernels.network import Projection


def rescale(code: Writer, projection: Projection) -> None:
    if projection.norm_term is None or projection.norm_factor is None:
        return
    c, weight, total = projection.name, projection.weight, projection.total
    each_axon = f"for axon in range(axons_{c})"

    def evaluate(node: Node, argument: str, suffix: str) -> str:
        return code.printer(lambda _: argument, suffix, "i").values([node])[0]

    with code.block(f"if now % normalize_every_{c} == 0"):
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
        with code.each_vector(projection.post):
            code.add(f"store({total}, i, real(0.0))")
        with code.block(each_axon):
            for site in outgoing(code, projection):
                term = site.masked(evaluate(projection.norm_term, site.load(weight), site.suffix))
                code.add(f"store{site.suffix}({total}, i, load{site.suffix}({total}, i) + {term})")
        code.add("stale = 0")
        with code.each_vector(projection.post):
            factor = evaluate(projection.norm_factor, f"load({total}, i)", "")
            # Between normalisations few neurons learn; the rest are right to within rounding.
            is_off = code.let(f"real(16 * epsilon) < abs({factor} - real(1.0))")
            code.add(f"""
                store({total}, i, where({is_off}, {factor}, real(1.0)))
                if any_lane({is_off}):
                    stale_{c}[stale] = i
                    stale += 1
            """)
        with code.block(each_axon):
            for site in outgoing(code, projection, only=(f"stale_{c}", "stale")):
                code.add(site.store(weight, f"{site.load(weight)} * load{site.suffix}({total}, i)"))
