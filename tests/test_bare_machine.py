"""Training needs no GPU, no Triton and no C++ compiler."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import sys
sys.modules["triton"] = None
import torch
import spiketorch as st

layer, x = st.LIF(), torch.rand(5, 2, 3, requires_grad=True)
layer(x).sum().backward()
assert layer.last_backend == "cpu" and x.grad.any()

net = st.Network()
net.add("in", st.Poisson(), 3)
net.add("out", st.LIF(), 2)
link = net.connect("in", "out", weight=0.5, rule=st.PairSTDP())
assert net.run(50.0, {"in": 500.0}).backend == "cpu" and (link.weight != 0.5).any()
"""


@pytest.mark.slow
def test_both_kinds_of_learning_compile_with_no_program_on_the_path(tmp_path):
    bare = {"PATH": "", "CC": "none", "CXX": "none", "CUDA_VISIBLE_DEVICES": ""}
    env = {**os.environ, **bare, "SPIKETORCH_CACHE": str(tmp_path)}
    subprocess.run([sys.executable, "-c", SCRIPT], env=env, check=True)
    assert any(tmp_path.iterdir())
