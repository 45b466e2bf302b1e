"""Wang's (2002) decision circuit against Brian2, and the cost of short-term plasticity."""

import argparse
import time
from collections.abc import Callable, Mapping
from functools import partial
from statistics import median
from typing import Any

import torch
from common import parse_with_brian2, print_table, run_brian2, spread

import spiketorch as st

DURATION = 4000.0
GROUPS = {"left": 240, "right": 240, "other": 1120, "inh": 400}
# In Hz. The motion is to the left, with a coherence of 51.2%.
INPUT = {"left": 2400 + 40 * 1.512, "right": 2400 + 40 * 0.488, "other": 2400.0, "inh": 2400.0}
# τ and the refractory period in ms; the leak, external, AMPA, NMDA and GABA conductances in nS.
PYRAMIDAL = 20.0, 2.0, 25.0, 2.1, 0.05, 0.165, 1.3
INTERNEURON = 10.0, 1.0, 20.0, 1.62, 0.04, 0.13, 1.0
WITHIN, BETWEEN = 1.7, 1 - 0.15 * 0.7 / 0.85
# A spike releases under half of a weight. These factors bring the rate back to the static one.
SCALES = {"excitation": 2.43, "inhibition": 2.0}


def decision_circuit() -> st.Network:
    net, fast = st.Network(dt=0.1), partial(st.Conductance, average=True)
    for name, size in GROUPS.items():
        tau, refractory, leak, external, *_ = INTERNEURON if name == "inh" else PYRAMIDAL
        cell = st.LIF(tau, rest=-70.0, reset=-55.0, threshold=-50.0, refractory=refractory)
        net.add(name, cell, size=size)
        background = st.PoissonBackground(INPUT[name], weight=external / leak)
        net.inject(name, background, synapse=fast(2.0))
    for post in GROUPS:
        _, _, leak, _, ampa, nmda, gaba = INTERNEURON if post == "inh" else PYRAMIDAL
        connect = partial(net.connect, post=post, delay=0.5)
        connect("inh", weight=gaba / leak, synapse=fast(5.0, reversal=-70.0))
        for pre in ("left", "right", "other"):
            w = (WITHIN if pre == post else BETWEEN) if post in ("left", "right") else 1.0
            connect(pre, weight=w * ampa / leak, synapse=fast(2.0))
            connect(pre, weight=w * nmda / leak, synapse=st.NMDA(), name=f"{pre}->{post} NMDA")
    return net


def balanced(release: Callable[[int], st.Release] | None) -> st.Network:
    """Vogels and Abbott's network, with a `release` made for each projection's synapses."""
    torch.manual_seed(0)
    net = st.models.VogelsAbbott()
    for link in net.projections.values() if release else ():
        link.release = release(link.synapse_count)
        link.weight = link.weight * SCALES[link.name]
    return net


def dynamic(synapses: int, per_synapse: bool) -> st.Release:
    def around(mean: float) -> Any:
        return mean * (0.9 + 0.2 * torch.rand(synapses)) if per_synapse else mean

    return st.TsodyksMarkram(around(0.5), around(20.0), around(10.0))


def measure(nets: Mapping[str, st.Network], repeats: int) -> dict[str, Any]:
    """The networks take turns, so that all meet the same load."""
    results: dict[str, Any] = {label: {"seconds": []} for label in nets}
    for duration in (0.1, *[DURATION] * repeats):  # The first run compiles.
        for label, net in nets.items():
            torch.manual_seed(0)
            start = time.perf_counter()
            out = net.run(duration, record=[f"{name}.count" for name in net.populations])
            if duration == DURATION:
                results[label]["seconds"].append(time.perf_counter() - start)
                results[label]["counts"] = [float(count.mean()) for count in out.values()]
    return results


def report(title: str, results: Mapping[str, Any]) -> None:
    """Times are relative to the first of the `results`."""
    rows, first = [], median(next(iter(results.values()))["seconds"])
    for label, result in results.items():
        rates = ", ".join(f"{1000 * count / DURATION:.1f}" for count in result["counts"])
        pace = spread([1000 * seconds / DURATION for seconds in result["seconds"]], 3)
        ratio = median(result["seconds"]) / first
        rows.append([label, rates, pace, f"{ratio:.2f}×"])
    print_table([title, "Hz", "Wall s per simulated s", "Relative time"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["decision", "release"])
    args = parse_with_brian2(parser)
    torch.set_num_threads(1)
    if args.only != "release":
        results = measure({"spiketorch": decision_circuit()}, args.repeats)
        job = {"duration": DURATION, "input": list(INPUT.values())}
        results |= run_brian2(args, "brian2_decision.py", job)
        report("Simulator", results)
    if args.only != "decision":
        labels = "Shared constants", "Constants for each synapse"
        nets = {"Static": balanced(None)}
        for label, per_synapse in zip(labels, (False, True), strict=True):
            nets[label] = balanced(partial(dynamic, per_synapse=per_synapse))
        results = measure(nets, args.repeats)
        report("Synapses", results)


if __name__ == "__main__":
    main()
