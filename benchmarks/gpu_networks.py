"""What the host does for a network on a GPU, against the whole run on one CPU thread.

python benchmarks/gpu_networks.py

No GPU is needed or measured. The kernels are compiled for one, and go through Triton's launcher to
a stand-in driver that does nothing, so the host's time is a floor under any GPU's. PyTorch's own
operations, each of which would be a launch or a copy, are counted apart, and here run on the CPU.
"""

import argparse
import copy
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

os.environ["TRITON_INTERPRET"] = "0"
sys.path.append(str(Path(__file__).parents[1] / "tests" / "gpu"))

import stand_in
import torch
from common import positive, print_table
from torch.utils._python_dispatch import TorchDispatchMode

import spiketorch as st
from spiketorch.models import Brunel, DiehlCook, VogelsAbbott

WARM_UPS = 3
"""They compile, and settle the length of a chunk."""


class Operations(TorchDispatchMode):
    """Counts those that would reach a device: not views, and not bare allocations."""

    count = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        is_copied_from_host = "lift_fresh" in func.__name__
        self.count += is_copied_from_host or not (func.is_view or "empty" in func.__name__)
        return func(*args, **(kwargs or {}))


def jobs() -> dict[str, tuple[st.Network, Callable[[st.Network], object]]]:
    image = st.data.load("mnist-5k").train.inputs[:1].float() / 4
    shown = {"pixels": st.Schedule(image[None], hold=350.0, rest=150.0)}
    return {
        "Diehl-Cook 400, a training image": (
            DiehlCook(400),
            lambda net: net.run(500.0, shown, record=["exc.count"]),
        ),
        "Diehl-Cook 400, an image in `eval()`": (
            DiehlCook(400).eval(),
            lambda net: net.run(350.0, {"pixels": image}, record=["exc.count"]),
        ),
        "Vogels-Abbott, 500 ms": (VogelsAbbott(), lambda net: net.run(500.0)),
        "Brunel 10,000 with STDP, 100 ms": (Brunel(10_000, stdp=True), lambda net: net.run(100.0)),
    }


def milliseconds(net: st.Network, job: Callable[[st.Network], object], backend: str) -> float:
    with st.backend(backend):
        started = time.perf_counter()
        job(net)
        return 1000 * (time.perf_counter() - started)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=positive, default=21)
    repeats = parser.parse_args().repeats
    torch.set_num_threads(1)
    torch.manual_seed(0)
    device, rows = stand_in.install(execute=False), []
    for title, (net, job) in jobs().items():
        twin, pairs = copy.deepcopy(net), []
        with st.carry(net), st.carry(twin):
            for _ in range(WARM_UPS + repeats):
                pairs.append((milliseconds(net, job, "triton"), milliseconds(twin, job, "cpu")))
                device.launches.clear()
            with st.backend("triton"), Operations() as operations:
                job(net)
        host, cpu = map(median, zip(*pairs[WARM_UPS:], strict=True))
        counts = f"{len(device.launches):,}", operations.count
        rows.append([title, *counts, f"{host:.2f}", f"{cpu:.2f}", f"{host / cpu:.2f}"])
    header = ["Job", "Launches", "PyTorch operations", "Host, ms", "Whole CPU run, ms", "Ratio"]
    print_table(header, rows)


if __name__ == "__main__":
    main()
