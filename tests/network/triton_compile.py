"""Compiles networks' kernels for named GPUs, which needs a process with no interpreter.

Arguments are cases like "circuit:float32". It prints one line for each binary.
"""

import re
import sys

import torch
from spiketorch_kernels.gpu.network.targets import TARGETS, compile_for
from triton_cases import NETWORKS

from spiketorch.network._engine.fused import Compiled

if __name__ == "__main__":
    for case in sys.argv[1:]:
        name, dtype = case.split(":")
        net = NETWORKS[name]().to(getattr(torch, dtype))
        compiled = Compiled(net._plans.current(net), "triton")
        compiled.refresh_constants()
        for target in TARGETS:
            program = compiled.program
            binaries = compile_for(program, program.grids, target)
            binaries |= compile_for(program, program.persistent, target)
            for kernel, binary in binaries.items():
                # The kernels are free of races only if element k is always thread k's.
                layouts = re.findall(r"sizePerThread = \[(.*?)\]", binary.asm["ttgir"])
                assert layouts == ["1"], (case, target, kernel, layouts)
                print(case, target, kernel, len(binary.kernel))
