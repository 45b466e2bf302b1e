"""The Triton kernels compile for real GPUs, whether or not there is one."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from cells import NEURONS, SYNAPSES

pytest.importorskip("triton", "3.8")

# Between them these use every storage type, feedback, carried state and every synapse.
SAMPLE = ["LIF:jump:bf16:recurrent", "AdEx:conductances:fp64", "IF:current:fp16:wide"]
EVERY_PAIR = [f"{neuron}:{synapse}" for neuron in NEURONS for synapse in SYNAPSES]
EVERY_VARIANT = [
    f"{neuron}:conductances:{stored}:{variant}"
    for neuron in NEURONS
    for stored, variant in [("fp64", "recurrent"), ("bf16", "recurrent"), ("fp32", "wide")]
]


@pytest.mark.full
@pytest.mark.parametrize(
    "cases",
    [
        pytest.param(SAMPLE, id="sample"),
        pytest.param(EVERY_PAIR, id="pairs", marks=pytest.mark.slow),
        pytest.param(EVERY_VARIANT, id="variants", marks=pytest.mark.slow),
    ],
)
def test_kernels_compile_for_sm80_sm90_and_gfx942(cases, tmp_path):
    environment = {**os.environ, "TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, Path(__file__).with_name("compile_for_gpus.py"), *cases]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    sizes = [int(line.split()[-1]) for line in done.stdout.splitlines()]
    assert len(sizes) == len(cases) * 2 * 3
    assert min(sizes) > 1000
