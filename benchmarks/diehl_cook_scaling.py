"""How the Diehl-Cook network's cost grows with images, neurons, delays and threads."""

import argparse
import time
from collections.abc import Sequence
from statistics import median

import psutil
import torch
from common import positive, print_table, spread
from diehl_cook_speed import one_call
from diehl_cook_workload import SHOW, call_per_image, digit_rates, new_network, time_training
from torch import Tensor

import spiketorch as st
from spiketorch.models import DiehlCook

SECTIONS = ["memory", "neurons", "delays", "training_threads", "threads"]


def memory(rates: Tensor, images: int) -> None:
    """Resident memory at five points of one long training run."""
    net, process = new_network(), psutil.Process()
    passes = max(1, round(images / len(rates) / 5))
    resident = []
    with st.carry(net):
        for _ in range(5):
            for _ in range(passes):
                call_per_image(net, rates)
            resident.append(process.memory_info().rss / 2**20)
    rows = [
        [f"{point * passes * len(rates):,}", f"{mib:.1f}", f"{mib - resident[0]:+.1f}"]
        for point, mib in enumerate(resident, 1)
    ]
    print_table(["Images trained", "Resident MiB", "Change"], rows)


def train_each(
    nets: Sequence[DiehlCook], rates: Tensor, repeats: int
) -> list[tuple[list[float], float]]:
    """Each network's ms and spikes per image. They take turns, so that all meet the same load."""
    rounds = [[time_training(net, rates) for net in nets] for _ in range(repeats)]
    return [
        ([1000 * seconds / len(rates) for seconds, _ in runs], runs[-1][1] / len(rates))
        for runs in zip(*rounds, strict=True)
    ]


def neurons(rates: Tensor, repeats: int) -> None:
    sizes = [400, 1000, 2000, 4000]
    results = train_each([new_network(size) for size in sizes], rates, repeats)
    rows = []
    for size, (ms, spikes) in zip(sizes, results, strict=True):
        ratio = median(ms) / median(results[0][0])
        rows.append([f"{size:,}", f"{spikes:.1f}", spread(ms), f"{ratio:.2f}×"])
    print_table(["Neurons", "Spikes per image", "ms per image", "Relative time"], rows)


def delays(rates: Tensor, repeats: int) -> None:
    longest = {"one step": 0.0, "per synapse, 0-20 ms": 20.0}
    results = train_each([new_network(max_delay=ms) for ms in longest.values()], rates, repeats)
    rows = [
        [name, f"{spikes:.1f}", spread(ms), f"{median(ms) / median(results[0][0]):.2f}×"]
        for name, (ms, spikes) in zip(longest, results, strict=True)
    ]
    print_table(["Input delays", "Spikes per image", "ms per image", "Relative time"], rows)


def training_threads(rates: Tensor, repeats: int) -> None:
    """One schedule of all the images, on a network that is large enough to divide."""
    net, counts = new_network(1600), [1, 2]

    def train(count: int) -> tuple[float, int]:
        torch.set_num_threads(count)
        seconds, spikes = time_training(net, rates, one_call)
        return 1000 * seconds / len(rates), spikes

    rounds = [[train(count) for count in counts] for _ in range(repeats)]
    torch.set_num_threads(1)
    rows = []
    for index, count in enumerate(counts):
        ms, spikes = zip(*(each[index] for each in rounds), strict=True)
        gain = median(each[0][0] / each[index][0] for each in rounds)
        rows.append([count, f"{spikes[-1]:,}", spread(ms), f"{gain:.2f}×"])
    print_table(["Training threads", "Spikes", "ms per image", "Speed-up"], rows)


def threads(rates: Tensor, repeats: int) -> None:
    """Inference on all the images as one batch, after training on them."""
    net = new_network()
    with st.carry(net):
        call_per_image(net, rates)
    net.eval()

    def infer(count: int) -> tuple[float, float]:
        torch.set_num_threads(count)
        torch.manual_seed(0)
        start = time.perf_counter()
        out = net.run(SHOW, {"pixels": rates}, record=["exc.count"])
        ms = 1000 * (time.perf_counter() - start)
        return ms / len(rates), float(out["exc.count"].sum()) / len(rates)

    counts = [1, 2]
    _warm_up, *rounds = [[infer(count) for count in counts] for _ in range(1 + repeats)]
    torch.set_num_threads(1)
    single = median(runs[0][0] for runs in rounds)
    rows = []
    for count, runs in zip(counts, zip(*rounds, strict=True), strict=True):
        ms, spikes = zip(*runs, strict=True)
        rows.append([count, f"{spikes[-1]:.1f}", spread(ms, 3), f"{single / median(ms):.2f}×"])
    print_table(["Inference threads", "Spikes per image", "ms per image", "Speed-up"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=SECTIONS)
    parser.add_argument("--images", type=positive, default=400, help="for each timing")
    parser.add_argument("--memory-images", type=positive, default=10_000)
    parser.add_argument("--repeats", type=positive, default=3)
    args = parser.parse_args()

    torch.set_num_threads(1)
    rates = digit_rates(args.images)
    with st.backend("cpu"):
        # First, since a leak could hide in memory that the larger networks had freed.
        if "memory" in args.only:
            memory(rates, args.memory_images)
        for section in (neurons, delays, training_threads, threads):
            if section.__name__ in args.only:
                section(rates, args.repeats)


if __name__ == "__main__":
    main()
