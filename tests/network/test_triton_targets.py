"""The network's Triton kernels compile for real GPUs, whether or not there is one."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from triton_cases import CONNECTIONS, NETWORKS, PROJECTIONS

pytest.importorskip("triton", "3.8")

EVERY_KERNEL = {"normalize", "decay", "arrive", "reduce", "advance", "respond"}
EVERY_KERNEL |= {"commit_pre", "commit_post", "record", "persistent"}
DRIFT_KERNELS = {"drift", "commit_drift"}
SAMPLE = ["convolution-Eligible-delays:float64", "noisy:float32"]
OTHERS = [name for name in NETWORKS if name not in PROJECTIONS]


def without_the_interpreter(script, arguments, cache):
    environment = {**os.environ, "TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(cache)}
    command = [sys.executable, Path(__file__).with_name(script), *arguments]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return [line.split() for line in done.stdout.splitlines()]


def kernels_compiled(cases, cache):
    rows = without_the_interpreter("triton_compile.py", cases, cache)
    assert min(int(size) for *_, size in rows) > 1000
    advanced = [(case, target) for case, target, kernel, _ in rows if kernel == "advance"]
    assert advanced == [(case, k) for case in cases for k in ("sm_80", "sm_90", "gfx942")]
    return {kernel for _, _, kernel, _ in rows}


@pytest.mark.full
def test_the_kernels_of_spikes_and_neurons_compile_for_sm80_sm90_and_gfx942(tmp_path):
    assert kernels_compiled(SAMPLE, tmp_path) == EVERY_KERNEL


@pytest.mark.slow
def test_new_sizes_constants_and_recordings_compile_nothing(tmp_path):
    assert without_the_interpreter("triton_dry_run.py", [], tmp_path) == [
        ["1"],
        ["1"],
        ["5"],
        ["5"],
    ]


@pytest.mark.slow
@pytest.mark.parametrize("kind", CONNECTIONS)
def test_every_connection_delay_and_rule_compiles(kind, tmp_path):
    cases = [f"{name}:float64" for name in PROJECTIONS if name.startswith(f"{kind}-")]
    assert "respond" in kernels_compiled([*cases, f"{kind}-Eligible-delays:float32"], tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_other_tested_networks_compile(dtype, tmp_path):
    compiled = kernels_compiled([f"{name}:{dtype}" for name in OTHERS], tmp_path)
    assert compiled == EVERY_KERNEL | DRIFT_KERNELS | {"send", "emit"}
