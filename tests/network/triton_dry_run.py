"""Takes runs down Triton's path for a GPU, with launches that do nothing.

That needs a process with no interpreter. After each run it prints how many kernels were compiled.
"""

import itertools
import sys
from pathlib import Path

import torch
from circuits import random_spikes
from triton_cases import SCHEDULES, force, joined

import spiketorch as st

RUNS = [(1, 1, 1, ["a.v"]), (48, 16, 20, ["a.events", "a.count", "a.v", "in->a.weight"])]

if __name__ == "__main__":
    sys.path.append(str(Path(__file__).parents[1] / "gpu"))
    import stand_in

    device = stand_in.install(execute=False)
    for schedule, (size, batch, steps, record) in itertools.product(SCHEDULES, RUNS):
        force(schedule)
        options = {"weight": torch.rand(size, size), "delay": float(steps), "rule": st.PairSTDP()}
        net, _ = joined(st.LIF(tau=5.0 * steps), size, size, **options)
        with st.backend("triton"):
            net.run(steps, {"in": random_spikes(steps + 1, batch, size)[1:]}, record=record)
        print(len({launch.kernel.hash for launch in device.launches}))
