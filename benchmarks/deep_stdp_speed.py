"""The layers of `deep-stdp` against Spyker's, from the same weights; and their memory."""

import argparse
import copy
import json
import resource
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import numpy as np
import torch
from common import PEERS, positive, print_table, require, run_json, spread
from torch import Tensor

import spiketorch as st
from spiketorch import experiment as ex
from spiketorch.models import DeepSTDP

STAGES = ("train layer 1", "train layer 2", "features")
BATCH, STEPS, RATES = 64, 15, (0.004, -0.003)
MEMORY_CASES = [(15, 640), (1500, 640), (15, 6400)]  # steps and images


def digits(count: int) -> Tensor:
    pixels = st.data.load().train.inputs
    return pixels[torch.arange(count) % len(pixels)].view(-1, 1, 28, 28) / 255


def run_stage(net: DeepSTDP, stage: int, images: Tensor) -> tuple[float, Tensor]:
    """The seconds that a copy of `net` takes, and its change of weights or its features."""
    twin = copy.deepcopy(net).eval()
    if stage < 2:
        twin.layers[stage].train().rule = st.once.OrderSTDP(*RATES)
    start, features = time.perf_counter(), []
    for batch in images.split(BATCH):
        times = twin(batch, stage)
        if stage < 2:
            twin.layers[stage](times)
        else:
            features.append(times.clamp(max=STEPS).to(torch.uint8))
    seconds = time.perf_counter() - start
    if stage == 2:
        return seconds, torch.cat(features)
    return seconds, twin.layers[stage].weight - net.layers[stage].weight


def compare(label: str, net: DeepSTDP, args: argparse.Namespace) -> list[list[str]]:
    images = digits(BATCH * args.batches)
    results = [run_stage(net, stage, images)[1] for stage in range(3)]  # compiles
    ours = [[run_stage(net, stage, images)[0] for _ in range(args.repeats)] for stage in range(3)]
    job = dict(zip(("first_change", "second_change", "features"), results, strict=True))
    job |= {"first": net.layers[0].weight, "second": net.layers[1].weight, "images": images}
    job |= {"thresholds": [layer.threshold for layer in net.layers], "rates": RATES}
    job |= {"steps": STEPS, "batch": BATCH, "threads": args.threads, "repeats": args.repeats}
    print(f"Running Spyker on {label} weights", file=sys.stderr)
    with tempfile.TemporaryDirectory() as folder:
        np.savez(workload := Path(folder) / "workload.npz", **job)
        command = [args.spyker_python, PEERS / "spyker_deep_stdp.py", workload]
        peer = run_json(command, {"OMP_NUM_THREADS": str(args.threads)})
    print(f"That was Spyker {peer['version']}", file=sys.stderr)
    rows = []
    for stage, name in enumerate(STAGES):
        timings = [ours[stage], *(peer[mode]["seconds"][stage] for mode in ("dense", "sparse"))]
        ratios = [median(seconds) / median(ours[stage]) for seconds in timings[1:]]
        rows.append(
            [
                f"{label}, {name}",
                *(spread([1000 * each / len(images) for each in seconds]) for seconds in timings),
                ", ".join(f"{ratio:.1f}×" for ratio in ratios),
                ", ".join(f"{peer[mode]['agreement'][stage]:.3f}" for mode in ("dense", "sparse")),
            ]
        )
    return rows


def peak_memory(steps: int, count: int) -> float:
    """This process's peak in MB, once both layers have learned from `count` images."""
    torch.manual_seed(0)
    net, batches = DeepSTDP(steps=steps), digits(10 * BATCH).split(BATCH)
    for index in range(count // BATCH):
        net(batches[index % len(batches)])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6


def report_memory() -> None:
    command = [sys.executable, __file__, "--peak-of"]
    peak_memory(STEPS, BATCH)  # so that no measured process compiles
    peaks = [run_json([*command, *map(str, case)]) for case in MEMORY_CASES]
    rows = [[*case, f"{peak:.0f}"] for case, peak in zip(MEMORY_CASES, peaks, strict=True)]
    print_table(["Steps", "Images", "Peak resident MB"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--spyker-python", default=sys.executable, help="has Spyker installed")
    parser.add_argument("--run", type=Path, help="of deep-stdp; its weights are timed too")
    parser.add_argument("--skip", nargs="+", choices=["speed", "memory"], default=[])
    parser.add_argument("--threads", type=positive, default=1)
    parser.add_argument("--batches", type=positive, default=1, help=f"of {BATCH} images")
    parser.add_argument("--repeats", type=positive, default=3)
    parser.add_argument("--peak-of", type=positive, nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    torch.set_num_threads(args.threads)
    if args.peak_of:
        print(json.dumps(peak_memory(*args.peak_of)))
        return
    if "speed" not in args.skip:
        require(args.spyker_python, "spyker", "--spyker-python")
        torch.manual_seed(0)
        net = DeepSTDP(steps=STEPS).eval()
        rows = compare("starting", net, args)
        if args.run:
            saved, *_ = ex.load_checkpoint(args.run)["state"].values()
            net.load_state_dict(saved["network"])
            rows += compare("learned", net, args)
        times = [f"{name}, ms an image" for name in ("spiketorch", "Spyker dense", "Spyker sparse")]
        print_table(["Weights and stage", *times, "Ratios", "Agreement"], rows)
        print("Agreement: the correlation of the weights' changes, or the share of equal features.")
    if "memory" not in args.skip:
        report_memory()


if __name__ == "__main__":
    main()
