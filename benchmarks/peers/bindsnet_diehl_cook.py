"""Time the training of BindsNET's `DiehlAndCook2015` (Hazan et al., 2018).

Run by `diehl_cook_speed.py`. Reads `rates` [images, 784] in Hz, `weight` [neurons, 784] and
`repeats` from an .npz file and prints one line of JSON.
"""

import json
import sys
import time
from importlib.metadata import version

import numpy as np
import torch
from bindsnet.encoding import poisson
from bindsnet.models import DiehlAndCook2015
from bindsnet.network.monitors import Monitor

DT, SHOW, REST = 0.5, 350, 150


def train(rates: torch.Tensor, weight: torch.Tensor) -> tuple[float, int]:
    """Train a new network on every image; return the seconds taken and the excitatory spikes."""
    neurons, inputs = weight.shape
    torch.manual_seed(0)
    network = DiehlAndCook2015(inputs, n_neurons=neurons, dt=DT, norm=78.0)
    plastic = network.connections["X", "Ae"]
    plastic.pipeline[0].value.copy_(weight.T)
    plastic.normalize()  # BindsNET normalises after each run, so the first image needs this.
    monitor = Monitor(network.layers["Ae"], ["s"], time=round((SHOW + REST) / DT))
    network.add_monitor(monitor, "exc")
    silence = torch.zeros(round(REST / DT), inputs, dtype=torch.uint8)

    network.run({"X": silence}, time=REST)  # Warm-up, untimed.
    spikes = 0
    start = time.perf_counter()
    for image in rates:
        raster = torch.cat([poisson(image, time=SHOW, dt=DT), silence])
        network.run({"X": raster}, time=SHOW + REST)
        spikes += int(monitor.get("s").sum())
    return time.perf_counter() - start, spikes


def main() -> None:
    workload = np.load(sys.argv[1])
    rates, weight = torch.from_numpy(workload["rates"]), torch.from_numpy(workload["weight"])
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    with torch.inference_mode():
        runs = [train(rates, weight) for _ in range(workload["repeats"])]
    seconds, spikes = zip(*runs, strict=True)
    print(json.dumps({"version": version("bindsnet"), "seconds": seconds, "spikes": spikes[-1]}))


if __name__ == "__main__":
    main()
