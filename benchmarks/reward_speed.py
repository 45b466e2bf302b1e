"""Credit assignment by three-factor STDP: speed against Brian2, on the same synapses and inputs."""

import argparse
import copy
import time
from typing import Any

import torch
from common import parse_with_brian2, positive, print_pace, run_brian2

from spiketorch.models import CreditAssignment
from spiketorch.recipes.reward.protocol import MINUTE, Protocol, Setup


def run_ours(untrained: CreditAssignment, protocol: Protocol, steps: int, repeats: int) -> Any:
    """Runs of copies, in the form that the peer reports."""
    seconds = []
    for _ in range(repeats):
        net = copy.deepcopy(untrained)
        net.run(0.0)  # compiles
        start = time.perf_counter()
        out = net.run(steps, protocol.inputs(0, steps), record=["exc.count"])
        seconds.append(time.perf_counter() - start)
    weights = {"exc->exc": float(net.projections["exc->exc"].weight.mean())}
    return {"seconds": seconds, "spikes": float(out["exc.count"].mean()), "weights": weights}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=positive, default=5, help="simulated")
    args = parse_with_brian2(parser)

    torch.set_num_threads(1)
    torch.manual_seed(0)
    steps = args.minutes * MINUTE
    setup = Setup(duration=steps)
    net, protocol = CreditAssignment(reward=setup.reward), Protocol.draw(setup)
    results = {"spiketorch": run_ours(net, protocol, steps, args.repeats)}
    synapses = {
        name: torch.stack([*link.edges(), link.weight.expand(link.synapse_count)]).numpy()
        for name, link in net.projections.items()
        if link.pre != "reward"
    }
    job = {name: values.numpy() for name, values in protocol._asdict().items()} | synapses
    job |= {"projections": list(synapses), "reward": setup.reward, "duration": steps}
    print_pace(results | run_brian2(args, "brian2_reward.py", job), steps / 1000)


if __name__ == "__main__":
    main()
