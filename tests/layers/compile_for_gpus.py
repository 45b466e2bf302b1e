"""Compiles layers' Triton kernels for named GPUs, which needs a process with no interpreter.

Arguments are cases like "LIF:jump". It prints one line for each binary.
"""

import sys

import torch
import triton
from cells import make
from spiketorch_kernels.gpu import scan as gpu
from spiketorch_kernels.operators.execute import arithmetic_type
from spiketorch_kernels.scan import passes
from spiketorch_kernels.scan.recurrence import from_text
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from spiketorch.neurons._scan.to_recurrence import lower

TARGETS = {
    "sm_80": (GPUTarget("cuda", 80, 32), "cubin"),
    "sm_90": (GPUTarget("cuda", 90, 32), "cubin"),
    "gfx942": (GPUTarget("hip", "gfx942", 64), "hsaco"),
}
TYPES = {
    "fp16": torch.float16,
    "bf16": torch.bfloat16,
    "fp32": torch.float32,
    "fp64": torch.float64,
}


def compile_case(neuron, synapse, stored="fp32", variant="plain"):
    """A "recurrent" layer is one kernel. Of a "wide" one, this takes the step of the last loop."""
    recurrent = variant != "plain"
    lowered = lower(make(neuron, synapse)[0], carried=recurrent, feedback=recurrent, recorded=())
    wide = "fp64" if stored == "fp64" else "fp32"
    for direction in (passes.forward, passes.backward):
        scan = direction(from_text(lowered.text))
        loops = [each for each in scan.passes if each.direction != "once"]
        kernel = gpu.Kernel(scan, TYPES[stored], loops[-1] if variant == "wide" else None)
        types = {
            name: kind.replace("int", "i")
            if kind
            else f"*{stored if 'sequence_' in name else wide}"
            for name, kind in kernel.signature.types(arithmetic_type(TYPES[stored])).items()
        }
        source = ASTSource(kernel.function(kernel.block, variant != "recurrent"), types)
        for name, (target, binary) in TARGETS.items():
            compiled = triton.compile(source, target, {"num_warps": kernel.warps})
            print(direction.__name__, name, len(compiled.asm[binary]))


if __name__ == "__main__":
    for case in sys.argv[1:]:
        compile_case(*case.split(":"))
