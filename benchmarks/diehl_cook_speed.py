"""Diehl-Cook training on one thread: spiketorch against Brian2 and BindsNET."""

import argparse
import sys
from statistics import median
from typing import NamedTuple

import torch
from common import BRIAN2_BUILDS, positive, print_table, require, run_peer, spread
from diehl_cook_workload import (
    REST,
    SHOW,
    Loop,
    call_per_image,
    digit_rates,
    new_network,
    time_training,
)
from torch import Tensor

import spiketorch as st
from spiketorch.models import DiehlCook


class Timing(NamedTuple):
    name: str
    images: int
    seconds: list[float]
    spikes: int

    @property
    def ms_per_image(self) -> list[float]:
        return [1000 * seconds / self.images for seconds in self.seconds]


def one_call(net: DiehlCook, rates: Tensor) -> int:
    stimuli = st.Schedule(rates[:, None], hold=SHOW, rest=REST)
    out = net.run(len(rates) * (SHOW + REST), {"pixels": stimuli}, record=["exc.count"])
    return int(out["exc.count"].sum())


def with_repeats(net: DiehlCook, rates: Tensor) -> int:
    return sum(int(net.present(turns).counts.sum()) for turns in rates[:, None].split(50))


def report(timings: list[Timing]) -> None:
    """Print every timing as a multiple of the first."""
    rows = []
    for timing in timings:
        ratio = median(timing.ms_per_image) / median(timings[0].ms_per_image)
        ms = spread(timing.ms_per_image, 1 if ratio > 5 else 3)
        spikes = f"{timing.spikes / timing.images:.1f}"
        rows.append([timing.name, timing.images, spikes, ms, f"{ratio:,.2f}×"])
    header = ["Simulator", "Images", "Spikes per image", "ms per image", "Relative time"]
    print_table(header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--brian2-python", default=sys.executable, help="has Brian2 installed")
    parser.add_argument("--bindsnet-python", default=sys.executable, help="has BindsNET installed")
    parser.add_argument("--skip", nargs="+", choices=["brian2", "bindsnet"], default=[])
    parser.add_argument("--images", type=positive, default=200)
    parser.add_argument("--bindsnet-images", type=positive, default=3)
    parser.add_argument("--repeats", type=positive, default=3)
    args = parser.parse_args()
    peers = {
        "brian2": ("Brian2 {} C++ standalone, {} build", args.brian2_python, args.images),
        "bindsnet": ("BindsNET {}", args.bindsnet_python, args.bindsnet_images),
    }
    peers = {module: peer for module, peer in peers.items() if module not in args.skip}
    for module, (_, python, _) in peers.items():
        require(python, module, f"--{module}-python")

    torch.set_num_threads(1)
    net = new_network()
    rates = digit_rates(max(args.images, args.bindsnet_images))
    loops: dict[str, Loop] = {
        "one `run` for all images": one_call,
        "the recipe's loop, which repeats weak images": with_repeats,
        "one `run` an image": call_per_image,
    }
    timings = []
    for name, loop in loops.items():
        runs = [time_training(net, rates[: args.images], loop) for _ in range(args.repeats)]
        seconds, spikes = zip(*runs, strict=True)
        timings.append(Timing(f"spiketorch, {name}", args.images, list(seconds), spikes[-1]))

    for module, (name, python, images) in peers.items():
        for build in BRIAN2_BUILDS if module == "brian2" else [""]:
            print(f"Running {module} {build}", file=sys.stderr)
            job = {"rates": rates[:images].numpy(), "weight": net.input_weight.numpy()}
            peer = run_peer(
                python, f"{module}_diehl_cook.py", **job, build=build, repeats=args.repeats
            )
            label = name.format(peer["version"], build)
            timings.append(Timing(label, images, peer["seconds"], peer["spikes"]))
    report(timings)


if __name__ == "__main__":
    main()
