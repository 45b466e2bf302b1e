"""Circuit A learning from image patches: speed against Brian2, on the same stimuli and weights."""

import argparse
import copy
import time
from typing import Any

import torch
from common import parse_with_brian2, positive, print_pace, run_brian2

import spiketorch as st
from spiketorch.models import BalancedCircuitA

HOLD = 50.0  # ms
LR_EXC = 5e-4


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
    args = parse_with_brian2(parser)
    if args.neurons < 2:
        parser.error("--neurons must be at least 2, for them to inhibit one another")

    torch.set_num_threads(1)
    torch.manual_seed(0)
    patches = st.data.Patches(st.data.load_photographs().values())
    rates = patches.rates(patches.sample(round(1000 * args.seconds / HOLD)))
    net = BalancedCircuitA(args.neurons, lr_exc=LR_EXC)
    results = {"spiketorch": run_ours(net, st.Schedule(rates, hold=HOLD), args.repeats)}
    job = {"rates": rates.numpy(), "weight": net.input_weight.numpy(), "lr_exc": LR_EXC}
    print_pace(results | run_brian2(args, "brian2_ei_balance.py", job), args.seconds)


if __name__ == "__main__":
    main()
