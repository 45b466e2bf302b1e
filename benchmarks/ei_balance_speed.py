"""Circuit A learning from image patches: speed against Brian2, on the same stimuli and weights."""

import argparse
import copy
import sys
import time
from statistics import median
from typing import Any

import torch
from common import BRIAN2_BUILDS, positive, print_table, require, run_peer, spread, verdict

import spiketorch as st
from spiketorch.models import BalancedCircuitA

HOLD = 50.0  # ms
LR_EXC = 5e-4
TARGET = 10  # times as fast as Brian2


def run_ours(untrained: BalancedCircuitA, stimuli: st.Schedule, repeats: int) -> dict[str, Any]:
    """Runs of copies, in the form that the peer reports."""
    seconds = []
    for _ in range(repeats):
        net = copy.deepcopy(untrained)
        net.run(0.0)  # compiles
        torch.manual_seed(0)
        start = time.perf_counter()
        out = net.run(stimuli.duration, {"inputs": stimuli}, record=["cells.count"])
        seconds.append(time.perf_counter() - start)
    weights = {k: float(c.weight.sum()) / c.synapse_count for k, c in net.projections.items()}
    return {"seconds": seconds, "spikes": float(out["cells.count"].mean()), "weights": weights}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--neurons", type=positive, default=49)
    parser.add_argument("--seconds", type=positive, default=200, help="simulated")
    parser.add_argument("--brian2-python", help="has Brian2 installed; without it, no peer runs")
    parser.add_argument("--brian2-builds", nargs="+", choices=BRIAN2_BUILDS, default=BRIAN2_BUILDS)
    parser.add_argument("--repeats", type=positive, default=3)
    args = parser.parse_args()
    if args.neurons < 2:
        parser.error("--neurons must be at least 2, for them to inhibit one another")
    if args.brian2_python:
        require(args.brian2_python, "brian2", "--brian2-python")

    torch.set_num_threads(1)
    torch.manual_seed(0)
    patches = st.data.Patches(st.data.load_photographs().values())
    rates = patches.rates(patches.sample(round(1000 * args.seconds / HOLD)))
    net = BalancedCircuitA(args.neurons, lr_exc=LR_EXC)
    results = {"spiketorch": run_ours(net, st.Schedule(rates, hold=HOLD), args.repeats)}
    job = {"rates": rates.numpy(), "weight": net.input_weight.numpy(), "lr_exc": LR_EXC}
    for build in args.brian2_builds if args.brian2_python else ():
        print(f"Running Brian2's {build} build...", file=sys.stderr)
        peer = run_peer(
            args.brian2_python, "brian2_ei_balance.py", **job, build=build, repeats=args.repeats
        )
        results[f"Brian2 {peer['version']}, {build} build"] = peer

    rows, ours = [], median(results["spiketorch"]["seconds"])
    for label, result in results.items():
        ratio = median(result["seconds"]) / ours
        rows.append(
            [
                label,
                f"{result['spikes'] / args.seconds:.2f}",
                *(f"{result['weights'][name]:.4f}" for name in net.projections),
                spread([1000 * seconds / args.seconds for seconds in result["seconds"]]),
                f"{ratio:.1f}×",
                verdict(f"≥ {TARGET}×", ratio >= TARGET) if label != "spiketorch" else "",
            ]
        )
    weights = [f"Mean `{name}`" for name in net.projections]
    pace = ["Wall ms per simulated s", "Relative time", "Target"]
    print_table(["Simulator", "Hz", *weights, *pace], rows)


if __name__ == "__main__":
    main()
