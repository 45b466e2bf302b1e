"""The Vogels-Abbott and Brunel networks: speed against Brian2, on the same synapses."""

import argparse
import copy
import sys
import time
from collections.abc import Callable
from statistics import median
from typing import Any, NamedTuple

import torch
from common import BRIAN2_BUILDS, positive, print_table, require, run_peer, spread

import spiketorch as st
from spiketorch.models import Brunel, VogelsAbbott


class Model(NamedTuple):
    build: Callable[[], st.Network]
    duration: float
    """In ms."""


MODELS = {
    "vogels-abbott": Model(VogelsAbbott, 10_000.0),
    "brunel": Model(Brunel, 1000.0),
    "brunel-stdp": Model(lambda: Brunel(stdp=True), 2000.0),
}


def run_ours(net: st.Network, duration: float) -> dict[str, Any]:
    """One run of a copy, in the form that the peer reports."""
    net, record = copy.deepcopy(net), [f"{name}.count" for name in net.populations]
    net.run(0.1, group=1)  # compiles, for threads too, and builds the lists of synapses
    torch.manual_seed(0)
    start = time.perf_counter()
    counts = torch.cat(list(net.run(duration, record=record).values()), dim=1)[0].tolist()
    result = {"seconds": [time.perf_counter() - start], "counts": counts}
    for link in net.projections.values():
        if link.rule is not None:
            result["weights"] = [float(link.weight.mean()), float(link.weight.std())]
    return result


def measure_ours(net: st.Network, duration: float, args: argparse.Namespace) -> dict[str, Any]:
    """Thread counts take turns, so that all meet the same load."""
    threads = {"1 thread": 1, "2 threads": 2} if args.device == "cpu" else {args.device: 1}
    results: dict[str, Any] = {}
    for _ in range(args.repeats):
        for label, count in threads.items():
            torch.set_num_threads(count)
            result = run_ours(net, duration)
            results.setdefault(f"spiketorch, {label}", result | {"seconds": []})
            results[f"spiketorch, {label}"]["seconds"] += result["seconds"]
    return results


def measure_brian2(
    name: str, net: st.Network, duration: float, args: argparse.Namespace
) -> dict[str, Any]:
    synapses = {
        f"{link.name}_{side}": neurons.int().cpu().numpy()
        for link in net.projections.values()
        for side, neurons in zip(("pre", "post"), link.edges(), strict=True)
    }
    results = {}
    for build in args.brian2_builds if args.brian2_python else ():
        print(f"Running {name} in Brian2's {build} build...", file=sys.stderr)
        job = {"model": name, "duration": duration, "build": build, "repeats": args.brian2_repeats}
        peer = run_peer(args.brian2_python, "brian2_simulators.py", **job, **synapses)
        results[f"Brian2 {peer['version']}, {build} build"] = peer
    return results


def speed_rows(name: str, duration: float, results: dict[str, Any]) -> list[list[str]]:
    rows, ours = [], median(next(iter(results.values()))["seconds"])
    for label, result in results.items():
        ratio = median(result["seconds"]) / ours
        rate = 1000 * sum(result["counts"]) / len(result["counts"]) / duration
        pace = spread([1000 * seconds / duration for seconds in result["seconds"]], 3)
        rows.append([name, label, f"{rate:.1f}", pace, f"{ratio:.2f}×"])
    return rows


def agreement_rows(name: str, results: dict[str, Any]) -> list[list[str]]:
    rows, ours = [], next(iter(results.values()))
    for label, peer in results.items():
        if label.startswith("Brian2") and name == "vogels-abbott":
            r = float(torch.tensor([ours["counts"], peer["counts"]]).double().corrcoef()[0, 1])
            rows.append([label, "Vogels-Abbott rates by neuron", f"r = {r:.3f}"])
        if label.startswith("Brian2") and "weights" in peer:
            for what, a, b in zip(("mean", "SD"), ours["weights"], peer["weights"], strict=True):
                rows.append([label, f"{what} of Brunel weights, mV", f"{a:.5f} : {b:.5f}"])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--brian2-python", help="has Brian2 installed; without it, no peer runs")
    parser.add_argument("--brian2-builds", nargs="+", choices=BRIAN2_BUILDS, default=BRIAN2_BUILDS)
    parser.add_argument("--repeats", type=positive, default=3)
    parser.add_argument("--brian2-repeats", type=positive, default=1)
    args = parser.parse_args()
    if args.brian2_python:
        require(args.brian2_python, "brian2", "--brian2-python")
    if args.device.startswith("cuda") and not torch.cuda.is_available():
        sys.exit("--device: torch finds no GPU.")

    speed, agreement = [], []
    for name in args.only:
        torch.manual_seed(0)
        net, duration = MODELS[name].build().to(args.device), MODELS[name].duration
        results = measure_ours(net, duration, args) | measure_brian2(name, net, duration, args)
        speed += speed_rows(name, duration, results)
        agreement += agreement_rows(name, results)
    header = ["Network", "Simulator", "Hz", "Wall s per simulated s", "Relative time"]
    print_table(header, speed)
    if agreement:
        print_table(["Against", "Quantity", "spiketorch : Brian2"], agreement)


if __name__ == "__main__":
    main()
