"""Graphs written by hand mean what NIR's equations say."""

import math

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.testing import assert_close

import spiketorch as st

nir = pytest.importorskip("nir")

pytestmark = pytest.mark.filterwarnings("ignore:this NIR graph")


@pytest.fixture(autouse=True)
def _without_compiling():
    with st.backend("reference"):
        yield


def load(*nodes, dt=1.0):
    graph = nir.NIRGraph.from_list(*nodes, type_check=False)
    return st.nir.load(graph, dt, dialect="nir", dtype=torch.float64)


def one(value):
    return np.full(1, float(value))


def held(steps):
    return torch.ones(steps, 1, 1, dtype=torch.float64)


def random(*shape):
    return torch.randn(shape, dtype=torch.float64)


def test_nir_has_no_node_beyond_those_tested_here():
    neurons = {"I", "IF", "LI", "LIF", "CubaLI", "CubaLIF", "Threshold"}
    linear = {"Affine", "Linear", "Scale", "Conv1d", "Conv2d", "AvgPool2d", "SumPool2d"}
    others = {"Delay", "Flatten", "Input", "Output", "NIRGraph"}
    assert set(vars(nir.ir)["__all_ir"]) == neurons | linear | others


@pytest.mark.parametrize("dt", [1.0, 0.25])
def test_integrators_follow_their_closed_forms(dt):
    steps = round(20 / dt)
    seconds = dt / 1000 * held(steps).cumsum(0)
    leaky = load(nir.LI(tau=one(0.01), r=one(3), v_leak=one(-1)), dt=dt)
    assert_close(leaky(held(steps)), -1 + 3 * (1 - torch.exp(-seconds / 0.01)))
    assert_close(load(nir.I(r=one(50)), dt=dt)(held(steps)), 50 * seconds)


def test_a_current_based_integrator_converges_to_its_closed_form():
    node = nir.CubaLI(tau_syn=one(0.004), tau_mem=one(0.01), r=one(3), v_leak=one(1), w_in=0.5)
    exact = 1 + 1.5 * (1 - (10 * math.exp(-1) - 4 * math.exp(-2.5)) / 6)
    coarse, fine = (float(load(node, dt=10 / n)(held(n))[-1].detach()) - exact for n in (20, 200))
    assert abs(fine) < 0.003
    assert coarse / fine == pytest.approx(10, rel=0.05)


FIRING = {"v_threshold": one(1), "v_reset": one(-1)}
LEAKY = {"r": one(2), "v_leak": one(0), **FIRING}


@pytest.mark.parametrize(
    ("node", "first", "period"),
    [
        (nir.IF(r=one(130), **FIRING), 1000 / 130, 2000 / 130),
        (nir.LIF(tau=one(0.01), **LEAKY), 10 * math.log(2), 10 * math.log(3)),
        (nir.CubaLIF(one(1e-6), one(0.01), **LEAKY), 10 * math.log(2), 10 * math.log(3)),
    ],
)
def test_neurons_fire_at_the_predicted_times(node, first, period):
    steps = load(node, dt=0.25)(held(100)).flatten().nonzero().flatten() + 1
    assert steps[0] == math.ceil(first / 0.25)
    assert steps[1] - steps[0] == math.ceil(period / 0.25)


@pytest.mark.parametrize("level", [0.0, 1.0, -2.0])
def test_reaching_a_threshold_is_not_exceeding_it(level):
    x = torch.tensor([level - 1e-6, level, level + 1e-6]).view(1, 3, 1)
    for node in (nir.Threshold(one(level)), nir.IF(r=one(1000), v_threshold=one(level))):
        assert st.nir.load(node)(x).flatten().tolist() == [0, 0, 1]


def test_an_integrator_that_was_meant_per_step_is_pointed_out():
    with pytest.warns(UserWarning, match="dialect='norse'") as caught:
        st.nir.load(nir.IF(r=one(1), v_threshold=one(1)))
    assert caught[0].filename == __file__


def test_linear_nodes():
    x, weight, bias, scale = random(4, 2, 2, 3), random(2, 5, 3), random(2, 5), random(2, 3)
    expected = (weight @ (scale * x)[..., None])[..., 0] + bias
    model = load(nir.Scale(scale.numpy()), nir.Affine(weight.numpy(), bias.numpy()))
    assert_close(model(x), expected)
    assert_close(load(nir.Linear(weight[0].numpy()))(x[:, :, 0]), x[:, :, 0] @ weight[0].T)


def test_convolutions_pools_and_flatten():
    x, weight, bias = random(1, 2, 4, 9, 8), random(6, 2, 3, 2), random(6)
    conv = nir.Conv2d(None, weight.numpy(), (2, 1), (1, 0), (1, 2), 2, bias.numpy())
    pools = nir.SumPool2d(2, 1, 2), nir.AvgPool2d(np.array([2, 3]), 2, 1)
    model = load(nir.Input([4, 9, 8]), conv, *pools, nir.Flatten(None, 1, 2))
    y = functional.conv2d(x[0], weight, bias, (2, 1), (1, 0), (1, 2), 2)
    y = functional.avg_pool2d(
        4 * functional.avg_pool2d(functional.pad(y, [2] * 4), 2, 1), (2, 3), 2, 1
    )
    assert_close(model(x)[0], y.flatten(2))
    line = load(nir.Conv1d(8, weight[..., 0].numpy(), 1, "same", 1, 1, bias.numpy()))
    expected = functional.conv1d(x[0, :, :2, 0], weight[..., 0], bias, padding=1)
    assert_close(line(x[:, :, :2, 0])[0], expected)


def test_a_delay_is_in_seconds():
    x = torch.zeros(9, 1, 3)
    x[1] = 1
    y = load(nir.Delay(np.array([0, 0.001, 0.0029])), dt=0.5)(x)
    assert y[:, 0].nonzero().tolist() == [[1, 0], [3, 1], [7, 2]]


def graph(edges, **nodes):
    nodes = {"i": nir.Input([1]), "o": nir.Output([1]), **nodes}
    return nir.NIRGraph(nodes, [tuple(edge) for edge in edges.split()])


def test_nested_graphs_and_branches_sum(tmp_path):
    inner = graph("ia ao io", a=nir.Scale(one(2)))
    nir.write(tmp_path / "g.nir", graph("ig gh ho go", g=inner, h=graph("ig go", g=inner)))
    x = torch.randn(3, 2, 1)
    assert_close(st.nir.load(tmp_path / "g.nir")(x), 12 * x)


@pytest.mark.parametrize(("delay", "steps"), [(0.0, 1), (0.001, 1), (0.003, 3)])
def test_a_cycle_takes_its_delay_and_at_least_one_step(delay, steps):
    nodes = {"a": nir.Scale(one(1)), "b": nir.Scale(one(0.5)), "d": nir.Delay(one(delay))}
    x, expected = torch.zeros(9, 1, 1), torch.zeros(9)
    x[0], expected[::steps] = 1, 0.5 ** torch.arange(9 // steps)
    assert_close(st.nir.load(graph("ia ad db ba ao", **nodes))(x).flatten(), expected)


def test_a_node_may_feed_itself():
    model = st.nir.load(graph("ia aa ao", a=nir.Scale(one(2))))
    assert model(torch.ones(3, 1, 1)).flatten().tolist() == [2, 6, 14]


def test_feedback_with_a_bias_is_a_recurrent_layer():
    nodes = {"c": nir.I(one(1000)), "w": nir.Affine(np.full((1, 1), 2.0), one(1))}
    model = st.nir.load(graph("ic cw wc co", **nodes))
    assert isinstance(model, nn.Sequential)
    assert isinstance(model[-1], st.Recurrent)
    assert model(torch.zeros(3, 1, 1)).flatten().tolist() == [1, 4, 13]


def test_loading_leaves_the_graph_and_the_random_stream_alone():
    node, before = nir.Linear(np.ones((2, 2))), torch.get_rng_state()
    load(node)[0].weight.data.zero_()
    assert node.weight.all()
    assert torch.equal(torch.get_rng_state(), before)
