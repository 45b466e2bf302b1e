"""On Apple's GPU a model takes the reference backend, and never asks for float64."""

import contextlib

import apple_gpu
import pytest
import torch
from torch import nn

import spiketorch as st
from spiketorch import models, once
from spiketorch.experiment.launching import status_of


@pytest.fixture
def mps():
    """The real device if one works, and otherwise its stand-in."""
    try:
        torch.zeros(1, device="mps")
    except (RuntimeError, AssertionError):
        return apple_gpu.imitated
    return contextlib.nullcontext


def spikes(*shape):
    return (torch.rand(shape) < 0.4).float()


def trained(model, device, x=None):
    x = (spikes(12, 3, 6) if x is None else x).to(device).requires_grad_()
    y = model.to(device)(x)
    y.sum().backward()
    return [y, x.grad, *model.parameters()]


def layers(device):
    neurons = st.LIF(nn.Parameter(torch.tensor(5.0)), refractory=2.0), st.LI(1e7)
    return trained(nn.Sequential(st.Linear(6, 5), *neurons), device)


def recurrent(device):
    return trained(st.Recurrent(st.LIF(5.0), 6), device)


def delays(device):
    return trained(nn.Sequential(st.Delay(2.0), st.DelayedLinear(6, 4, max_delay=3.0)), device)


def plastic(device):
    neuron = models.DiehlCook(neurons=4).populations["exc"].neuron
    layer = st.Plastic(nn.Linear(6, 4, bias=False), neuron, rule=st.PairSTDP())
    nn.init.uniform_(layer.connection.weight, 0.0, 1.0)
    return [layer.to(device)(spikes(12, 3, 6).to(device)), *layer.parameters(), *layer.buffers()]


def calibrated(device):
    model = nn.Sequential(nn.Linear(6, 5), st.LIF(5.0)).to(device)
    st.calibrate(model, spikes(40, 3, 6).to(device))
    return list(model.parameters())


def network(device):
    net = st.Network()
    net.add("in", st.Input(), 6)
    net.add("cells", st.LIF(5.0, refractory=2.0), 4)
    options = {"synapse": st.Conductance(2.0, reversal=3.0), "rule": st.TripletSTDP()}
    net.connect("in", "cells", weight=torch.rand(4, 6), delay=1 + 3 * torch.rand(4, 6), **options)
    net.connect("cells", "cells", weight=-0.1, connector=st.FixedProbability(0.5))
    record = ["cells.spikes", "cells.v", "cells.events"]
    out = net.to(device).run(12.0, {"in": spikes(12, 2, 6).to(device)}, record=record)
    assert device == "cpu" or out.backend == "reference"
    trains = st.SpikeTrains.from_raster(out["cells.spikes"])
    return [*out.values(), *net.parameters(), trains.times]


def single_spikes(device):
    layer = once.Conv2d(2, 5, 2, threshold=2.0, winners=once.Winners(2, 0)).to(device)
    return [layer(torch.rand(2, 2, 4, 4).to(device)), layer.weight]


def encoded(device):
    camera = st.encode.EventCamera(100.0, timed=True)
    return [camera(torch.rand(4, 1, 5, 5).to(device))]


@pytest.mark.full_but("encoded")
@pytest.mark.parametrize(
    "work", [delays, plastic, network, single_spikes, encoded, layers, recurrent, calibrated]
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_it_gives_the_results_of_the_cpu(work, mps):
    with st.backend("reference"):
        expected = work("cpu")
    torch.manual_seed(0)
    with mps():
        found = work("mps")
        assert found[0].device.type == "mps"
        found = [x.cpu() for x in found]
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-4)


def test_a_recipe_that_needs_float64_says_so(mps, capsys):
    with mps():
        assert status_of(lambda: torch.ones(3, device="mps").double()) == 1
    assert "use --device cpu" in capsys.readouterr().err


def test_the_device_refuses_float64_and_the_cpu_kernels(mps):
    with mps():
        x = torch.ones(2, 1, 3, device="mps")
        with pytest.raises(TypeError, match="float64"):
            (x + 1).double()
        with pytest.raises(RuntimeError, match="cpu"):
            x + torch.ones(3)
        with st.backend("cpu"), pytest.raises(st.BackendError, match="on mps"):
            st.LIF()(x)
