"""What the tests of PyTorch habits share."""

import copy
from importlib.util import find_spec

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import spiketorch as st

F64 = torch.float64
SIZE = 5

_IS_INTERPRETED = find_spec("triton") and not torch.cuda.is_available()
TRITON = pytest.param("triton", marks=pytest.mark.skipif(not _IS_INTERPRETED, reason="on the CPU"))
every_backend = pytest.mark.parametrize("name", ["reference", "cpu", TRITON])
every_fused = pytest.mark.parametrize("fused", ["cpu", TRITON])


def drive(steps=30, batch=2):
    generator = torch.Generator().manual_seed(steps)
    return torch.rand(steps, batch, SIZE, dtype=F64, generator=generator)


def spikes(steps=40, batch=1):
    return (drive(steps, batch) < 0.3).to(F64)


def network(cell=None, dt=1.0, **link):
    """`in` → `out`, in float64, callable as a layer."""
    net = st.Network(dt, input="in", output="out").double()
    net.add("in", st.Input(), SIZE)
    net.add("out", st.LIF() if cell is None else cell, SIZE)
    weight = torch.linspace(0.1, 0.7, SIZE**2, dtype=F64).view(SIZE, SIZE)
    return net, net.connect("in", "out", **{"weight": weight, **link})


def on_reference(model, *inputs):
    with st.backend("reference"):
        return model(*inputs)


def assert_equals_a_copy_on_the_reference(model, x):
    """A copy has no plan, trace or kernel."""
    twin = copy.deepcopy(model)
    assert_close(model(x), on_reference(twin, x), rtol=0, atol=1e-9)
    assert_close(model.state_dict(), twin.state_dict(), rtol=0, atol=1e-9)


class Exp(nn.Module):
    def forward(self, raw):
        return raw.exp()

    def right_inverse(self, value):
        return value.log()
