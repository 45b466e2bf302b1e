"""The resident memory of circuit A while it learns from image patches for 1e8 steps."""

import argparse
import sys

import psutil
import torch
from common import positive, print_table

import spiketorch as st
from spiketorch.models import BalancedCircuitA

STIMULI_A_RUN = 1000
STEPS_A_STIMULUS = 500
ALLOWED_GROWTH = 20  # MB; a leak of one byte a step would add 90


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--neurons", type=positive, default=16)
    parser.add_argument("--steps", type=positive, default=10**8)
    args = parser.parse_args()

    torch.set_num_threads(1)
    torch.manual_seed(0)
    patches = st.data.Patches(st.data.load_photographs().values())
    net = BalancedCircuitA(args.neurons, lr_exc=5e-4)
    steps_a_run, process = STIMULI_A_RUN * STEPS_A_STIMULUS, psutil.Process()
    runs_a_tenth, peaks = -(-args.steps // (10 * steps_a_run)), []
    with st.carry(net):
        for _ in range(10):
            resident = []
            for _ in range(runs_a_tenth):
                stimuli = st.Schedule(patches.rates(patches.sample(STIMULI_A_RUN)), hold=50.0)
                net.run(stimuli.duration, {"inputs": stimuli}, record=["cells.count"])
                resident.append(process.memory_info().rss / 1e6)
            peaks.append(max(resident))
    rows = [[f"{n * runs_a_tenth * steps_a_run:,}", f"{mb:.1f}"] for n, mb in enumerate(peaks, 1)]
    print_table(["Steps", "Most resident MB since the last row"], rows)
    growth = max(peaks) - peaks[0]
    if growth > ALLOWED_GROWTH:
        sys.exit(f"Memory grew by {growth:.1f} MB, so something leaks.")


if __name__ == "__main__":
    main()
