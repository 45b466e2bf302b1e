"""How the layer benchmarks measure time and memory, and the flags that say where."""

import argparse
import gc
import time
from collections.abc import Callable, Mapping
from itertools import accumulate
from random import Random
from statistics import median

import torch
from common import positive
from peers.lif_layers import versions
from torch.profiler import ProfilerActivity, profile

TURN_SECONDS = 0.05


def make_parser(description: str | None, rounds: int) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu")
    parser.add_argument(
        "--threads", type=positive, default=torch.get_num_threads(), help="default: all cores"
    )
    parser.add_argument(
        "--rounds", type=positive, default=rounds, help=f"turns for each contender ({rounds})"
    )
    return parser


def set_up(parser: argparse.ArgumentParser) -> argparse.Namespace:
    """Parse and apply the flags, and print the conditions of the run."""
    args = parser.parse_args()
    if args.device == "cuda" and not torch.cuda.is_available():
        parser.error("--device cuda: torch finds no GPU")
    torch.set_num_threads(args.threads)
    where = torch.cuda.get_device_name() if args.device == "cuda" else "CPU"
    print(f"{where}, threads: {args.threads}; torch {torch.__version__}, {versions()}\n")
    args.device = torch.device(args.device)
    return args


def _clock(device: torch.device) -> float:
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return time.perf_counter()


def turn(job: Callable[[], object], device: torch.device) -> float:
    """The median ms of as many calls as fill `TURN_SECONDS`, after one that is not timed."""
    job()
    times: list[float] = []
    while sum(times) < TURN_SECONDS:
        start = _clock(device)
        job()
        times.append(_clock(device) - start)
    return 1000 * median(times)


def interleave(turns: Mapping[str, Callable[[], float]], rounds: int) -> dict[str, float]:
    """Each contender's median turn. They take turns in a new order each round."""
    times: dict[str, list[float]] = {name: [] for name in turns}
    order = Random(0)
    for _ in range(rounds):
        for name in order.sample(list(turns), len(turns)):
            times[name].append(turns[name]())
    return {name: median(values) for name, values in times.items()}


def peak_mib(job: Callable[[], object], device: torch.device) -> float:
    """The most tensor memory alive during a warm call, beyond what was alive before it."""
    job()
    gc.collect()
    if device.type == "cuda":
        torch.cuda.synchronize(device)
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        job()
        torch.cuda.synchronize(device)
        return (torch.cuda.max_memory_allocated(device) - before) / 2**20
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as recording:
        job()
        gc.collect()
    events = [e for e in recording.profiler.kineto_results.events() if e.name() == "[memory]"]
    events.sort(key=lambda event: event.start_ns())
    alive = list(accumulate(event.nbytes() for event in events))
    if not alive or alive[-1] != 0:
        raise RuntimeError("the job's allocations and releases do not balance, so no peak is known")
    return max(alive) / 2**20
