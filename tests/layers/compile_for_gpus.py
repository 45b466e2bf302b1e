"""Compiles layers' Triton kernels for named GPUs, which needs a process with no interpreter.

Arguments are cases like "LIF:jump". It prints one line for each binary.
"""

import sys

import torch
import triton
from cells import make
from spiketorch_kernels.gpu import scan as gpu
from spiketorch_kernels.gpu import scan_source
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
    recurrent = variant == "recurrent"
    lowered = lower(make(neuron, synapse)[0], carried=recurrent, feedback=recurrent, recorded=())
    for direction in (passes.forward, passes.backward):
        program = direction(from_text(lowered.text))
        pointers, integers = scan_source.parameters(program)
        wide = "fp64" if stored == "fp64" else "fp32"
        signature = {k: f"*{stored if k.startswith('sequence') else wide}" for k in pointers}
        signature |= dict.fromkeys(integers, "i32") | {"BLOCK": "constexpr"}
        kernel = gpu.kernel(program, arithmetic_type(TYPES[stored]))
        for name, (target, binary) in TARGETS.items():
            compiled = triton.compile(ASTSource(kernel, signature, {"BLOCK": gpu.BLOCK}), target)
            print(direction.__name__, name, len(compiled.asm[binary]))


if __name__ == "__main__":
    for case in sys.argv[1:]:
        compile_case(*case.split(":"))
