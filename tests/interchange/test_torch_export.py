"""Inference models pass `torch.export`, with a free batch size, and survive a file."""

import subprocess
import sys

import pytest
import torch
from torch import nn
from torch.export import Dim
from torch.testing import assert_close

import spiketorch as st


def learned(*values):
    return nn.Parameter(torch.tensor(values))


# For each, a maker and the scale of input at which it fires.
LAYERS = {
    "IF": (st.IF, 1.0),
    "LIF": (lambda: st.LIF(learned(4.0, 5.0, 6.0), refractory=2.0), 1.0),
    "LI": (st.LI, 1.0),
    "AdaptiveLIF": (st.AdaptiveLIF, 1.0),
    "QIF": (st.QIF, 30.0),
    "AdEx": (st.AdEx, 30.0),
    "Izhikevich": (st.Izhikevich, 30.0),
    "HodgkinHuxley": (lambda: st.HodgkinHuxley(dt=0.05), 15.0),
    "SRM0": (st.SRM0, 3.0),
    "Current": (lambda: st.LIF(synapse=st.Current(5.0)), 3.0),
    "Conductance": (lambda: st.LIF(synapse=st.Conductance(5.0, reversal=5.0)), 1.0),
    "Recurrent": (lambda: st.Recurrent(st.LIF(), 3), 1.0),
    "Delay": (lambda: st.Delay(2.0), 1.0),
    "Delay for each channel": (lambda: st.Delay(torch.tensor([0.0, 1.0, 3.0])), 1.0),
    "Delay learned": (lambda: st.Delay(learned(0.5, 1.0, 2.5), max_delay=3.0), 1.0),
    "DelayedLinear": (lambda: st.DelayedLinear(3, 2, torch.tensor([0.0, 1.0, 3.0])), 1.0),
    "DelayedLinear shared": (lambda: st.DelayedLinear(3, 2, 2.0), 1.0),
    "DelayedLinear learned": (lambda: st.DelayedLinear(3, 2, max_delay=3.0), 1.0),
    "OverTime": (lambda: st.OverTime(nn.Linear(3, 2), nn.BatchNorm1d(2)), 1.0),
    "SpikeCount": (lambda: nn.Sequential(st.LIF(), st.SpikeCount()), 0.5),
    "FirstSpike": (lambda: nn.Sequential(st.LIF(), st.FirstSpike()), 1.0),
    "Voltage mean": (lambda: st.Voltage("mean"), 1.0),
    "Voltage max": (lambda: st.Voltage("max"), 1.0),
    "Voltage last": (lambda: st.Voltage("last"), 1.0),
}
QUICK = "Recurrent", "Delay for each channel"


def through_a_file(model, example, free, folder):
    shapes = torch.export.ShapesCollection()
    shapes[example] = free
    program = torch.export.export(model.eval(), (example,), dynamic_shapes=shapes)
    torch.export.save(program, folder / "model.pt2")
    return torch.export.load(folder / "model.pt2").module()


@pytest.mark.parametrize(
    "name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in LAYERS]
)
def test_a_layer_is_exported_for_any_length_and_batch(name, tmp_path):
    make, scale = LAYERS[name]
    layer, free = make(), {0: Dim("steps"), 1: Dim("batch")}
    loaded = through_a_file(layer, torch.rand(9, 4, 3), free, tmp_path)
    for steps, batch in [(20, 7), (13, 1)]:
        x = scale * torch.rand(steps, batch, 3)
        assert layer(x).std() > 0
        assert_close(loaded(x), layer(x))


@pytest.mark.parametrize(
    "name", ["SpikingMLP", pytest.param("SpikingConvNet", marks=pytest.mark.slow)]
)
def test_a_classifier_is_exported_for_any_batch(name, tmp_path):
    model = getattr(st.models, name)()
    loaded = through_a_file(model, torch.rand(4, 784), {0: Dim("batch")}, tmp_path)
    for batch in (7, 1):
        x = 100 * torch.rand(batch, 784)
        assert (model(x) != model(0 * x)).any()
        assert_close(loaded(x), model(x))


@pytest.mark.parametrize("strict", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_network_is_refused_with_the_reason(strict):
    net = st.Network(input="in", output="out")
    net.add("in", st.Input(), 3)
    net.add("out", st.LIF(), 2)
    net.connect("in", "out", weight=0.5)
    with pytest.raises(Exception, match=r"st\.Network cannot pass torch\.export"):
        torch.export.export(net.eval(), (torch.ones(5, 2, 3),), strict=strict)


@pytest.mark.slow
def test_a_strictly_exported_program_runs_in_another_process(tmp_path):
    layers = st.DelayedLinear(3, 4, max_delay=2.0), st.Recurrent(st.LIF(), 4), st.Delay(1.0)
    model, x = nn.Sequential(*layers, st.LI(), st.Voltage()).eval(), 3 * torch.rand(9, 2, 3)
    torch.export.save(torch.export.export(model, (x,), strict=True), tmp_path / "model.pt2")
    torch.save((x, model(x)), tmp_path / "case.pt")
    script = (
        "import torch, spiketorch; x, y = torch.load('case.pt'); assert y.any();"
        "torch.testing.assert_close(torch.export.load('model.pt2').module()(x), y)"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
