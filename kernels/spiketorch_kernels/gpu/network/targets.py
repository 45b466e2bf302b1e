"""Compiles a network's kernels for a named GPU, which need not be present.

That takes a process in which Triton's interpreter is off.
"""

from __future__ import annotations

from typing import Any

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource
from triton.runtime.jit import mangle_type

from spiketorch_kernels.gpu.network.simulation import Program, Schedule, Simulation
from spiketorch_kernels.network.description import Run

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}


def compile_for(program: Program, schedule: Schedule, target: str) -> dict[str, Any]:
    """Each kernel of one of the program's schedules, by name. Its constants must be set."""
    projections = program.network.projections
    weight = torch.empty(1, dtype=program.dtype, device=program.device)
    run = Run(steps=1, dt=1.0, generator=torch.Generator(), every=1, group=None)
    run.weights = {name: weight for c in projections for name in (c.weight, *c.tables)}
    run.normalize_every = {c.name: 1 for c in projections}
    arguments = Simulation(program, schedule, batch=1).binding(run).arguments
    compiled = {}
    for name, kernel in schedule.kernels.items():
        signature = dict(
            zip(kernel.parameters, map(mangle_type, kernel.example(arguments)), strict=True)
        )
        options = {"num_warps": kernel.warps(TARGETS[target].warp_size)}
        source = ASTSource(kernel.function, signature)
        compiled[name] = triton.compile(source, TARGETS[target], options)
    return compiled
