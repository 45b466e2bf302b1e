"""The PTX that Triton makes of our kernels gives the reference's results, in either order."""

import re

import cells
import pytest
import torch
from circuits import F64, assert_same, random_spikes
from ptx_executor import KernelFault
from test_once_backends import assert_agree, fire_and_learn, random_times
from torch.testing import assert_close
from triton_cases import NETWORKS, PROJECTIONS, SCHEDULES, force, outcome

import spiketorch as st
from spiketorch import once

F32 = torch.float32


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def in_both_orders(device):
    for device.reverse in (False, True):
        device.launches.clear()
        yield
        assert device.launches


def layer_agrees(device, layer, inputs, tolerance, chunks=None):
    expected = cells.outputs_and_gradients(layer, inputs, "reference")
    assert expected[0].any()
    for _ in in_both_orders(device):
        found = cells.outputs_and_gradients(layer, inputs, "triton", chunks)
        assert_close(found, expected, rtol=tolerance, atol=tolerance)


def lif_agrees(device, dtype, width):
    inputs = [torch.rand(7, 3, width).to(dtype)]
    layer_agrees(device, st.LIF(5.0, threshold=0.4), inputs, 1e-5 if dtype == F32 else 2e-2)


@pytest.mark.parametrize(
    ("dtype", "width"),
    [(F32, 400), slow(F32, 101), slow(torch.float16, 400), slow(torch.bfloat16, 400)],
    ids=str,
)
def test_a_lif_layer_and_its_gradient(emulate, dtype, width):
    emulate(lif_agrees, dtype, width)


def neuron_agrees(device, neuron, synapse):
    layer_agrees(device, *cells.make(neuron, synapse), 1e-8, chunks=[9, 15])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("neuron", "synapse"), [(name, cells.SYNAPSES[k % 3]) for k, name in enumerate(cells.NEURONS)]
)
def test_each_neuron_with_carried_state_and_learnable_constants(emulate, neuron, synapse):
    emulate(neuron_agrees, neuron, synapse)


def recurrent_agrees(device, width):
    layer = st.Recurrent(st.LIF(5.0, threshold=0.4), width).double()
    layer_agrees(device, layer, [torch.rand(6, 2, width, dtype=F64)], 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("width", [21, 100, 600])
def test_a_recurrent_layer(emulate, width):
    emulate(recurrent_agrees, width)


def network_case(name, batch, dtype):
    """The reference's outcome, and a function that gives the stand-in's."""
    net = NETWORKS[name]().to(dtype)
    inputs = {"in": random_spikes(12, batch, net.populations["in"].size, chance=0.25)}
    expected = outcome(net, [("reference", 12, inputs)])
    assert any(x.any() for key, x in expected.items() if re.fullmatch(r"(?!in\.).*\.spikes", key))
    return expected, lambda: outcome(net, [("triton", 12, inputs)])


def network_agrees(device, name, batch, dtype, schedule="persistent"):
    force(schedule)
    expected, run = network_case(name, batch, dtype)
    for _ in in_both_orders(device):
        assert_same(run(), expected, 1e-9 if dtype == F64 else 1e-3)


# A case is one line: a name in `triton_cases.NETWORKS`, the batch size and the float type.
NETWORK_CASES = [
    ("competing", 2, F64),
    slow("circuit", 2, F64),
    slow("circuit", 1, F32),
    slow("frozen_circuit", 3, F64),
    slow("frozen_groups", 2, F64),
    slow("recurrent", 1, F64),
    slow("recurrent", 3, F64),
    slow("adapting", 2, F64),
    slow("dynamic", 2, F64),
    slow("growing", 1, F64),
    slow("users_modules", 2, F64),
    slow("voltage_change", 2, F64),
    *(slow(name, 2, F64) for name in PROJECTIONS[::7]),
]


@pytest.mark.parametrize("schedule", [SCHEDULES[0], slow(SCHEDULES[1])])
@pytest.mark.parametrize(("name", "batch", "dtype"), NETWORK_CASES, ids=str)
def test_a_network(emulate, name, batch, dtype, schedule):
    emulate(network_agrees, name, batch, dtype, schedule)


def once_agrees(device, dtype):
    parts = {"winners": once.Winners(6, 1), "rule": once.OrderSTDP(0.3, -0.2), "weight_std": 0.2}
    layer = once.Conv2d(3, 70, (3, 2), (2, 1), (1, 2), threshold=4.0, **parts).to(dtype)
    readout = once.Readout(21, 3, threshold=2.0, duration=7, weight_std=0.1).to(dtype)
    maps, rows = random_times(2, 3, 5, 6, steps=5, dtype=dtype), random_times(4, 21, dtype=dtype)
    for _ in in_both_orders(device):
        assert_agree("triton", layer, fire_and_learn(maps))
        assert_agree("triton", readout, lambda twin: twin(rows, torch.tensor([0, 2, 1, 2])))


@pytest.mark.slow
def test_neurons_that_fire_once(emulate):
    emulate(once_agrees, F64)


def without_barriers(device, check, *arguments):
    removed = []

    def edit(ptx):
        ptx, count = re.subn(r"\b(bar|barrier)\.sync\b[^;]*;", "", ptx)
        removed.append(count)
        return ptx

    check(device, *arguments)
    device.edit = edit
    with pytest.raises((AssertionError, FloatingPointError, KernelFault)):
        check(device, *arguments)
    assert any(removed)


@pytest.mark.parametrize(
    "case",
    [(network_agrees, "competing", 2, F64), slow((recurrent_agrees, 100))],
    ids=["network", "layer"],
)
def test_the_same_kernels_without_their_barriers_fail(emulate, case):
    emulate(without_barriers, *case)
