"""The cortical microcircuit: time and memory to build and run, and rates and speed against NEST."""

import argparse
import os
import resource
import sys
import tempfile
import time
from statistics import median
from typing import Any

import numpy as np
import torch
from common import positive, print_table, require, run_peer, spread

import spiketorch as st
from spiketorch.models.microcircuit import POPULATIONS, PROBABILITIES, Cells, Microcircuit

SETTLE = 300.0  # ms

Runs = list[dict[str, Any]]


def run_ours(net: st.Network, duration: float) -> dict[str, Any]:
    """One run that records every spike, in the form that the peer reports."""
    with st.carry(net):
        net.run(SETTLE)
        start = time.perf_counter()
        out = net.run(duration, record=[f"{name}.events" for name in POPULATIONS])
        seconds = time.perf_counter() - start
    trains = [out.trains(name) for name in POPULATIONS]
    rates = [float(each.rates().mean()) for each in trains]
    return {"seconds": seconds, "rates": rates, "cvs": [float(x.cv().nanmean()) for x in trains]}


def measure_ours(args: argparse.Namespace) -> dict[str, Runs]:
    """Prints what building takes. Thread counts take turns, so that both meet the same load."""
    torch.set_num_threads(1)
    torch.manual_seed(0)
    start = time.perf_counter()
    net = Microcircuit(args.scale)
    built = time.perf_counter() - start
    net.run(0.1)
    compiled = time.perf_counter() - start - built
    results: dict[str, Runs] = {}
    for _ in range(args.repeats):
        for label, threads in {"1 thread": 1, "2 threads": 2}.items():
            torch.set_num_threads(threads)
            results.setdefault(f"spiketorch, {label}", []).append(run_ours(net, args.duration))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    neurons = sum(population.size for population in net.populations.values())
    synapses = sum(link.synapse_count for link in net.projections.values())
    measured = [f"{neurons:,}", f"{synapses:,}", f"{built:.1f}", f"{compiled:.1f}", f"{peak:.1f}"]
    print_table(
        ["Scale", "Neurons", "Synapses", "Build (s)", "First run (s)", "Peak GB"],
        [[f"{args.scale:g}", *measured]],
    )
    return results


def measure_nest(args: argparse.Namespace) -> dict[str, Runs]:
    print("Running NEST...", file=sys.stderr)
    job = dict(zip(Cells._fields, zip(*POPULATIONS.values(), strict=True), strict=True))
    job |= {"probabilities": PROBABILITIES, "scale": args.scale, "repeats": args.repeats}
    job |= {"settle": SETTLE, "duration": args.duration}
    peer = run_peer(args.nest_python, "nest_microcircuit.py", **job)
    return {f"NEST {peer['version']}, 1 thread": peer["runs"]}


def print_speed(results: dict[str, Runs], args: argparse.Namespace) -> None:
    paces = {k: [1000 * x["seconds"] / args.duration for x in runs] for k, runs in results.items()}
    rows, ours = [], median(next(iter(paces.values())))
    for label, pace in paces.items():
        rows.append([label, spread(pace, 3), f"{median(pace) / ours:.2f}×"])
    print_table(["Simulator", "Wall s per simulated s", "Relative time"], rows)


def print_activity(results: dict[str, Runs]) -> None:
    """Means over the runs on one thread."""
    rows, rates = [], []
    for key, quantity in {"rates": "Hz", "cvs": "CV"}.items():
        for label, runs in results.items():
            if label.endswith("1 thread"):
                means = np.mean([run[key] for run in runs], axis=0)
                rows.append([f"{label.split(',')[0]}, {quantity}", *(f"{x:.2f}" for x in means)])
                rates += [means] if key == "rates" else []
    print_table(["", *POPULATIONS], rows)
    if len(rates) == 2:
        gap = np.abs(rates[0] / rates[1] - 1).max()
        print(f"Largest gap in rate {gap:.1%}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=0.1, help="1 takes 8 GB")
    parser.add_argument("--duration", type=positive, default=5000, help="ms timed in each run")
    parser.add_argument("--repeats", type=positive, default=3)
    parser.add_argument("--nest-python", help="has NEST installed; without it, no peer runs")
    args = parser.parse_args()
    if args.nest_python:
        require(args.nest_python, "nest", "--nest-python")

    with tempfile.TemporaryDirectory() as empty_cache:
        os.environ["SPIKETORCH_CACHE"] = empty_cache
        try:
            results = measure_ours(args)
        except (MemoryError, ValueError) as error:
            sys.exit(f"--scale: {error}")
    results |= measure_nest(args) if args.nest_python else {}
    print_speed(results, args)
    print_activity(results)


if __name__ == "__main__":
    main()
