"""Registers and spills of the network's Triton kernels, for three GPUs. No GPU is needed.

python benchmarks/gpu_resources.py
"""

import argparse
import os
import re
import subprocess
import tempfile
from pathlib import Path
from typing import Any

os.environ["TRITON_INTERPRET"] = "0"

import triton
from common import print_table
from spiketorch_kernels.gpu.network.targets import TARGETS, compile_for

from spiketorch.models import Brunel, DiehlCook, VogelsAbbott
from spiketorch.network._engine.fused import Compiled

# Sizes are run-time arguments, so tiny networks serve. The flag picks the persistent kernel.
NETWORKS = {
    ("Vogels-Abbott", False): lambda: VogelsAbbott(0.1),
    ("Brunel with STDP", False): lambda: Brunel(1000, stdp=True),
    ("Diehl-Cook, training", False): lambda: DiehlCook(10),
    ("Diehl-Cook, training", True): lambda: DiehlCook(10),
    ("Diehl-Cook, `eval()`", True): lambda: DiehlCook(10).eval(),
}


def number(pattern: str, text: str) -> int:
    found = re.search(pattern, text)
    if found is None:
        raise SystemExit(f"the compiler's report has no {pattern!r}:\n{text}")
    return int(found[1])


def nvidia(kernel: Any) -> tuple[int, int]:
    """Registers a thread, and bytes that it spills, from the ptxas that Triton ships."""
    ptx = kernel.asm["ptx"]
    architecture = number(r"\.target sm_(\d+)", ptx)
    name = f"sm_{architecture}{'a' if architecture >= 90 else ''}"
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(ptx, "utf-8")
        command = [triton.knobs.nvidia.ptxas.path, "-v", f"--gpu-name={name}", "kernel.ptx"]
        report = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True)
    text = report.stderr
    return number(r"Used (\d+) registers", text), number(r"(\d+) bytes spill stores", text)


def cell(kernel: Any, target: str) -> str:
    if TARGETS[target].backend == "cuda":
        return "{} / {}".format(*nvidia(kernel))
    fields = ("vgpr_count", "vgpr_spill_count", "sgpr_count", "sgpr_spill_count")
    counts = (number(rf"\.{field}:\s+(\d+)", kernel.asm["amdgcn"]) for field in fields)
    return "{} / {}; {} / {}".format(*counts)


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    rows = []
    for (title, is_small), build in NETWORKS.items():
        net = build()
        compiled = Compiled(net._plans.current(net), "triton")
        compiled.refresh_constants()
        program = compiled.program
        schedule = program.persistent if is_small else program.grids
        kernels = {target: compile_for(program, schedule, target) for target in TARGETS}
        for name in kernels["sm_80"]:
            rows.append([title, f"`{name}`", *(cell(kernels[k][name], k) for k in TARGETS)])
    print(f"Triton {triton.__version__}, float32.")
    print("NVIDIA: registers / bytes spilled. AMD: vector registers / spilled; scalar / spilled.\n")
    print_table(["Network", "Kernel", *TARGETS], rows)


if __name__ == "__main__":
    main()
