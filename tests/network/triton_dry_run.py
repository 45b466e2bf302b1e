"""Takes runs down Triton's path for a GPU, as far as the compiled kernel, without launching.

That needs a process with no interpreter. After each run it prints how many kernels were compiled.
"""

import torch
import triton
from circuits import random_spikes
from spiketorch_kernels.gpu import scan
from spiketorch_kernels.gpu.network.targets import TARGETS
from triton_cases import joined

import spiketorch as st


class AbsentGPU:
    def get_current_device(self):
        return 0

    def get_current_stream(self, device):
        return 0

    def get_current_target(self):
        return TARGETS["sm_80"]


if __name__ == "__main__":
    compiled, run = [], triton.JITFunction.run
    triton.runtime.driver.set_active(AbsentGPU())
    triton.JITFunction.run = lambda *args, **options: run(*args, **options | {"warmup": True})
    triton.knobs.runtime.jit_post_compile_hook = lambda **details: compiled.append(details)
    scan.is_interpreted = lambda: True  # Lets CPU tensors through.
    for size, batch, steps, record in [(1, 1, 1, []), (48, 16, 20, ["a.events", "a.count"])]:
        options = {"weight": torch.rand(size, size), "delay": float(steps), "rule": st.PairSTDP()}
        net, _ = joined(st.LIF(tau=5.0 * steps), size, size, **options)
        with st.backend("triton"):
            net.run(steps, {"in": random_spikes(steps + 1, batch, size)[1:]}, record=record)
        print(len(compiled))
