"""The Vogels-Abbott network's cost against its size and delays, and the wait for a result."""

import argparse
import json
import resource
import sys
import tempfile
import time
from statistics import median

import torch
from common import ONE_THREAD, print_table, run_json, spread
from torch.distributions import Uniform

import spiketorch as st
from spiketorch.models import VogelsAbbott

SECTIONS = ["size", "delays", "launch"]


def timed_run(net: st.Network, duration: float) -> tuple[float, torch.Tensor]:
    """Seconds and spike counts, once the first synchronous volley is over."""
    with st.carry(net):
        net.run(200.0)
        start = time.perf_counter()
        counts = net.run(duration, record="cells.count")["cells.count"][0]
        return time.perf_counter() - start, counts


def one_size(scale: int) -> None:
    """Runs in a process of its own, whose peak memory is so that of one size."""
    start = time.perf_counter()
    net = VogelsAbbott(scale)
    built, duration = time.perf_counter() - start, max(500.0, 10_000 / scale)
    seconds, counts = timed_run(net, duration)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    synapses = sum(link.synapse_count for link in net.projections.values())
    rate = 1000 * float(counts.mean()) / duration
    print(json.dumps([len(counts), synapses, rate, built, 1000 * seconds / duration, peak]))


def size() -> None:
    rows = []
    for scale in (1, 16, 256):
        command = [sys.executable, __file__, "--one-size", str(scale)]
        neurons, synapses, rate, built, pace, peak = run_json(command, ONE_THREAD)
        measured = [f"{rate:.1f}", f"{built:.2f}", f"{pace:.3f}", f"{peak:.2f}"]
        rows.append([f"×{scale}", f"{neurons:,}", f"{synapses:,}", *measured])
    header = ["Scale", "Neurons", "Synapses", "Hz", "Build (s)", "Wall s per simulated s"]
    print_table([*header, "Peak GB"], rows)


def delays() -> None:
    kinds = {"0.8 ms": 0.8, "per synapse, 0.8-10 ms": Uniform(0.8, 10.0)}
    nets, costs = {}, {name: [] for name in kinds}
    for name, delay in kinds.items():
        torch.manual_seed(0)
        nets[name] = VogelsAbbott(delay=delay)
    for _ in range(5):
        for name, net in nets.items():
            seconds, counts = timed_run(net, 5000.0)
            events = sum(
                counts[link.edges()[0]].double().sum() for link in net.projections.values()
            )
            costs[name].append(1e9 * seconds / float(events))
    rows = []
    for name, ns in costs.items():
        ratio = median(ns) / median(costs["0.8 ms"])
        rows.append([name, spread(ns), f"{ratio:.2f}×"])
    print_table(["Delays", "ns per synaptic event", "Relative time"], rows)


def launch() -> None:
    """From starting Python to the spike counts of one simulated second."""
    builders = {"vogels-abbott": "VogelsAbbott()", "brunel": "Brunel()"}
    builders["brunel-stdp"] = "Brunel(stdp=True)"
    rows = []
    for name, builder in builders.items():
        script = f"""
import spiketorch as st
net = st.models.{builder}
out = net.run(1000.0, record=[f"{{name}}.count" for name in net.populations])
print(sum(int(counts.sum()) for counts in out.values()))
"""
        seconds = []
        with tempfile.TemporaryDirectory() as cache:
            for _ in ("cold", "warm"):
                start = time.perf_counter()
                run_json([sys.executable, "-c", script], ONE_THREAD | {"SPIKETORCH_CACHE": cache})
                seconds.append(f"{time.perf_counter() - start:.1f}")
        rows.append([name, *seconds])
    print_table(["Network", "Empty kernel cache (s)", "Warm cache (s)"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=SECTIONS)
    parser.add_argument("--one-size", type=int, help=argparse.SUPPRESS)
    args = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    if args.one_size:
        one_size(args.one_size)
        return
    for section in (size, delays, launch):
        if section.__name__ in args.only:
            section()


if __name__ == "__main__":
    main()
