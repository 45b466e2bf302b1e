"""Check the GPU's kernels against the CPU's, and time both.

The exit status is 0 if all agree, 1 if any differs or fails, and 2 if there is no GPU to check.
"""

import argparse
import copy
import math
import sys
import time
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from spiketorch._core import backend, toolchain
from spiketorch.cli.gpu_workloads import WORKLOADS, Workload

# As a share of a result's largest value. Rounding in float32 would move a few of a large
# workload's spikes, so that type is compared on the small one.
_TOLERANCES = {torch.float64: 1e-8, torch.float32: 1e-3}
_REPEATS = 5
_ROW = "{:35}{:>9}{:>9}{:>11}  {}"


def main(args: Sequence[str]) -> int:
    argparse.ArgumentParser("spiketorch check-gpu", description=__doc__).parse_args(args)
    has_gpu = torch.cuda.is_available()
    if not has_gpu and backend.device_obstacle("triton", "cpu", ""):
        print(
            f"error: PyTorch {torch.__version__} finds no CUDA or ROCm GPU, so there is nothing to "
            "check. If this machine has one, install its driver and a PyTorch built for it.",
            file=sys.stderr,
        )
        return 2
    if problem := backend.device_obstacle("triton", "cuda", "") or toolchain.failure_to_start(
        "triton"
    ):
        print(f"error: The triton backend cannot run {problem}.", file=sys.stderr)
        return 1
    if has_gpu:
        threads = torch.get_num_threads()
        print(f"{torch.cuda.get_device_name()} against the CPU (threads: {threads})")
    else:
        print("No GPU: its kernels are emulated on small workloads, and their times mean nothing.")
    return check("cuda" if has_gpu else "cpu", is_large=has_gpu)


def check(device: str, is_large: bool) -> int:
    """Print a row for each workload, and return the exit status."""
    print(f"Times are the best of {_REPEATS} runs in float32, without compiling.\n")
    print(_ROW.format("workload", "CPU, ms", "GPU, ms", "CPU / GPU", "results"), flush=True)
    problems = []
    for name, make in WORKLOADS.items():
        cells = ["-", "-", "-", "FAILED"]
        try:
            small, full = _seeded(make, False), _seeded(make, is_large)
            found = _difference(full, device, torch.float64)
            if found := found or _difference(small, device, torch.float32):
                problems.append(f"{name}: {found}")
                cells[-1] = "DIFFER"
            else:
                cpu, gpu = _milliseconds(full, "cpu", "cpu"), _milliseconds(full, "triton", device)
                cells = [f"{cpu:.2f}", f"{gpu:.2f}", f"{cpu / gpu:.2f}", "agree"]
        except Exception as error:  # Whatever a driver raises is a finding, and others may pass.
            problems.append(f"{name}: {type(error).__name__}: {error}")
        print(_ROW.format(name, *cells), flush=True)
    if not problems:
        print("\nThe GPU's kernels agree with the CPU's.")
        return 0
    advice = (
        "error: The GPU's kernels did not pass. Use the CPU or st.backend('reference'), and report "
        "this output with that of `spiketorch info`."
    )
    print("", *problems, advice, sep="\n", file=sys.stderr)
    return 1


def _seeded(make: Callable[[bool], Workload], is_large: bool) -> Workload:
    torch.manual_seed(0)
    return make(is_large)


def _placed(workload: Workload, device: str, dtype: torch.dtype) -> Workload:
    inputs = (x.to(device, dtype if x.is_floating_point() else x.dtype) for x in workload.inputs)
    return Workload(copy.deepcopy(workload.model).to(device, dtype), tuple(inputs), workload.run)


def _results(workload: Workload, name: str, device: str, dtype: torch.dtype) -> dict[str, Tensor]:
    model, inputs, run = _placed(workload, device, dtype)
    with backend.backend(name):
        results = run(model, *inputs) | model.state_dict()
    return {key: x.to("cpu", torch.float64) for key, x in results.items() if torch.is_tensor(x)}


def _difference(workload: Workload, device: str, dtype: torch.dtype) -> str | None:
    """The first result that the backends disagree on, in words."""
    expected = _results(workload, "cpu", "cpu", dtype)
    found = _results(workload, "triton", device, dtype)
    if not expected["spikes"].nan_to_num(posinf=0).any():
        raise RuntimeError("no neuron fired on the CPU, so agreement would show nothing")
    for key, wanted in expected.items():
        largest = float(wanted.nan_to_num(posinf=0).abs().max()) if wanted.numel() else 0.0
        wrong = ~found[key].isclose(wanted, rtol=0, atol=_TOLERANCES[dtype] * largest)
        if wrong.any():
            gap = float((found[key] - wanted)[wrong].abs().max())
            return (
                f"in {dtype}, {int(wrong.sum()):,} of {wrong.numel():,} values of '{key}' differ, "
                f"by up to {gap:.3g}"
            )
    return None


def _milliseconds(workload: Workload, name: str, device: str) -> float:
    model, inputs, run = _placed(workload, device, torch.float32)
    best = math.inf
    with backend.backend(name):
        for repeat in range(1 + _REPEATS):
            started = time.perf_counter()
            run(model, *inputs)
            if device == "cuda":
                torch.cuda.synchronize()
            if repeat:  # The first compiles.
                best = min(best, time.perf_counter() - started)
    return 1e3 * best
