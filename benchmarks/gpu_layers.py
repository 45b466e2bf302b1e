"""What can be known of layers on a GPU without one: the host's time, and the kernels' needs.

python benchmarks/gpu_layers.py

Triton compiles for sm_80 and binds its arguments as it would for a real device. A stand-in driver
then takes the launches, which cost nothing. So do `Recurrent`'s matrix products, which a GPU
would make. Torch's other operations, such as copies and sums, run on the CPU and are counted.
"""

import argparse
import os
import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from statistics import median
from typing import Any
from unittest.mock import patch

os.environ["TRITON_INTERPRET"] = "0"
sys.path.append(str(Path(__file__).parents[1] / "tests" / "gpu"))

import stand_in
import torch
import triton
from common import positive, print_table
from gpu_resources import nvidia
from spiketorch_kernels.operators import products
from torch import nn

import spiketorch as st

# Inputs are tiny, so that the CPU's call is little but its own fixed cost.
LAYERS: dict[str, tuple[Callable[[], nn.Module], tuple[int, ...], torch.dtype]] = {
    "`LIF`": (st.LIF, (2, 2, 8), torch.float32),
    "`LIF`, unaligned": (st.LIF, (2, 1, 15), torch.float32),
    "`LIF`, float16": (st.LIF, (2, 2, 8), torch.float16),
    "`ParametricLIF`": (st.ParametricLIF, (2, 2, 8), torch.float32),
    "`AdEx`": (st.AdEx, (2, 2, 8), torch.float32),
    "`Recurrent`, 128 LIF": (lambda: st.Recurrent(st.LIF(), 128), (2, 1, 128), torch.float32),
    "`Recurrent`, 512 LIF": (lambda: st.Recurrent(st.LIF(), 512), (25, 1, 512), torch.float32),
}


def microseconds(call: Callable[[], object]) -> float:
    """The median of the calls that fill 20 ms."""
    times, end = [], time.perf_counter() + 0.02
    while (start := time.perf_counter()) < end:
        call()
        times.append(time.perf_counter() - start)
    return 1e6 * median(times)


@contextmanager
def free_products() -> Iterator[None]:
    with (
        patch.object(torch, "mm", lambda *_, out: out),
        patch.object(products, "backward", lambda _, __, weight, ___: [torch.empty_like(weight)]),
    ):
        yield


def bytes_moved(kernels: list[Any], in_loops: bool) -> int:
    """For a neuron and step: each load and store of a column in Triton's IR."""
    indent = " {6}" if in_loops else " {4}"
    access = rf"^{indent}(?:%\S+ = )?tt\.(?:load|store) .*: tensor<\d+x!tt\.ptr<b?f(\d+)>>"
    found = [re.findall(access, kernel.asm["ttir"], re.MULTILINE) for kernel in kernels]
    if not all(found):
        raise SystemExit("Triton's IR has changed its form: no loads or stores were found in it")
    return sum(int(bits) // 8 for each in found for bits in each)


def needs(launches: list[Any]) -> tuple[int, int, int]:
    """Bytes moved, and the most registers and spilled bytes, of one direction's kernels."""
    ran = [launch.kernel for launch in launches]
    kernels = list(dict.fromkeys(ran))
    registers, spills = map(max, zip(*map(nvidia, kernels), strict=True))
    stepped = [kernel for kernel in kernels if ran.count(kernel) > 2]
    return bytes_moved(stepped or kernels, in_loops=not stepped), registers, spills


def measure(title: str, device: Any, turns: int) -> list[str]:
    build, shape, dtype = LAYERS[title]
    layer, x = build(), torch.rand(shape).to(dtype).requires_grad_()
    gradient, wanted = torch.rand_like(x), [x, *layer.parameters()]

    def call() -> object:
        return torch.autograd.grad(layer(x), wanted, gradient)

    device.launches.clear()
    with st.backend("triton"):
        y, forward = layer(x), len(device.launches)
        y.backward(gradient)
    directions = needs(device.launches[:forward]), needs(device.launches[forward:])
    launches = len(device.launches)
    with st.backend("cpu"):
        call()

    times: dict[str, list[float]] = {"triton": [], "cpu": []}
    for _ in range(turns):
        for backend, seen in times.items():
            with st.backend(backend), free_products() if backend == "triton" else nullcontext():
                seen.append(microseconds(call))
            device.launches.clear()
    host, cpu = map(median, times.values())
    # Of neighbouring turns, since a machine's pace drifts.
    ratio = median(ours / theirs for ours, theirs in zip(*times.values(), strict=True))
    pairs = [f"{a} / {b}" for a, b in zip(*directions, strict=True)]
    return [title, *pairs, str(launches), f"{host:.0f}", f"{cpu:.0f}", f"{ratio:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=positive, default=15)
    turns = parser.parse_args().turns
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # No kernel runs, so results hold whatever their memory held.
    device = stand_in.install(execute=False)
    rows = [measure(title, device, turns) for title in LAYERS]
    print(
        f"Triton {triton.__version__}, sm_80. Pairs are forward / backward; times are for both.\n"
    )
    resources = ["Bytes an element", "Registers", "Bytes spilled"]
    print_table(["Layer", *resources, "Launches", "Host µs", "CPU call µs", "Ratio"], rows)


if __name__ == "__main__":
    main()
