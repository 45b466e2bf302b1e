"""What `st.Plastic` computes: against networks, closed forms, SpikingJelly and other backends."""

import copy
import math

import pytest
import torch
from plastic_cases import F64, KINDS, complete, convolution, input_for, linear, outcome, spikes
from torch import nn
from torch.testing import assert_close

import spiketorch as st

EXACT = {"atol": 1e-9, "rtol": 0}
UPDATES = ["step", "call", "grad"]


class Sharp(st.Rule):
    """A user's rule, which reads the target's voltage."""

    def __init__(self, **options):
        super().__init__(**options)
        self.trace("seen", "pre", tau=0)

    def on_pre(self, state):
        return {"w": state.w + 0.01 * (state.post.v - 0.4), "seen": 1.0}

    def on_post(self, state):
        return {"w": state.w + 0.02 * (state.seen - state.w)}


def matching_network(layer, x):
    layer, connector, size = copy.deepcopy(layer), None, len(layer.connection.weight)
    rivals = {"connector": st.AllButSelf(), "weight": -layer.inhibition}
    if isinstance(filters := layer.connection, nn.Conv2d):
        connector = st.Convolution(x.shape[2:], size, filters.kernel_size, padding=filters.padding)
        others = -layer.inhibition * (1 - torch.eye(size, dtype=F64))[..., None, None]
        rivals = {"connector": st.Convolution(connector.output_shape, size, 1), "weight": others}
        size = connector.size
    net = st.Network(input="in", output="out").double()
    net.add("in", st.Input(), size=x[0, 0].numel())
    net.add("out", layer.neuron, size=size)
    parts = {"rule": layer.rule, "normalize": layer.normalize, "connector": connector}
    net.connect("in", "out", weight=layer.connection.weight.detach(), **parts)
    net.connect("out", "out", **rivals)
    return net


@pytest.mark.full_but("Sharp-1-linear")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("batch", [1, 3])
@pytest.mark.parametrize("rule", [st.PairSTDP, Sharp])
def test_it_is_the_matching_network_one_step_sooner(kind, batch, rule):
    layer = KINDS[kind](
        st.HomeostaticLIF(tau_theta=math.inf),
        rule(),
        inhibition=0.03,
        normalize=st.Normalize(2.5, every=1.0),
    )
    x = input_for(layer, 20, batch)
    net, before = matching_network(layer, x), layer.connection.weight.clone()
    with st.backend("reference"):
        expected = net(torch.cat([x, x[:1] * 0]).flatten(2))[1:]
    assert torch.equal(layer(x).flatten(2), expected)
    assert layer.last_backend == "cpu"
    assert 0.05 < expected.mean() < 0.6
    assert not torch.equal(layer.connection.weight, before)
    assert_close(layer.connection.weight, net.projections["in->out"].weight, **EXACT)
    assert_close(layer.neuron.theta.flatten(), net.populations["out"].theta, **EXACT)


WINDOWS = {
    "strided": lambda: nn.Conv2d(2, 35, 3, stride=(2, 1), padding=(0, 2)),
    "grouped": lambda: nn.Conv2d(4, 6, 2, groups=2, dilation=(2, 1)),
    "uneven": lambda: st.Conv2d(2, 3, 2, padding="same"),
    "circular": lambda: nn.Conv2d(2, 32, 3, padding=1, padding_mode="circular"),
}


@pytest.mark.full_but("reference*")
@pytest.mark.parametrize("window", WINDOWS)
def test_frozen_it_is_its_connection_and_then_its_neuron(window, backend):
    layer = convolution(connection=WINDOWS[window]()).eval()
    layer.neuron.threshold = torch.linspace(0.5, 2, layer.connection.out_channels).view(-1, 1, 1)
    x, before = input_for(layer), copy.deepcopy(layer.state_dict())
    x[x == 0] = 0.05  # It need not be spikes now.
    with torch.no_grad():
        expected = layer.neuron(st.OverTime(layer.connection)(x))
        assert torch.equal(output := layer(x), expected)
    assert output.is_contiguous()
    assert 0.05 < expected.mean() < 0.95
    assert_close(layer.state_dict(), before, atol=0, rtol=0)


@pytest.mark.full_but("reference*")
@pytest.mark.parametrize("window", WINDOWS)
def test_a_convolutions_summed_update_is_a_correlation(window, backend):
    """With x the presynaptic trace and y the postsynaptic one, Δw = Σ a₊·post·x − a₋·pre·y."""
    rule = st.PairSTDP(w_min=-math.inf, w_max=math.inf, reduction="sum")
    layer = convolution(rule=rule, connection=WINDOWS[window](), update="call")
    x, plain = input_for(layer), copy.deepcopy(layer.connection)
    with torch.no_grad():
        fired = layer(x)
    pre, post, pairs = 0, 0 * fired[0], 0
    for sent, own in zip(x, fired, strict=True):
        pre, post = pre * math.exp(-1 / 20) + sent, post * math.exp(-1 / 20)
        pairs += (0.01 * plain(pre) * own - 0.0105 * plain(sent) * post).sum()
        post = post + own
    (change,) = torch.autograd.grad(pairs, plain.weight)
    assert change.abs().max() > 0.01
    assert_close(layer.connection.weight, plain.weight + change, **EXACT)


@pytest.mark.full_but("cpu-grad-convolution")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("update", UPDATES)
def test_backends_agree(kind, update, fused):
    layer = complete(kind, update)
    pieces = input_for(layer, 7, 2).split(4)
    expected = outcome(layer, "reference", pieces)
    assert 0.05 < expected["spikes"].mean() < 0.5
    assert_close(outcome(layer, fused, pieces), expected, **EXACT)


@pytest.mark.full_but("cpu-call")
@pytest.mark.parametrize("update", ["step", "call"])
def test_backends_agree_on_strides_and_groups(update, fused):
    filters = nn.Conv2d(4, 6, 2, stride=(1, 2), padding=1, groups=2, dilation=(2, 1), bias=False)
    layer = convolution(rule=Sharp(), connection=filters, update=update)
    pieces = [input_for(layer, 4, 2)]
    assert_close(outcome(layer, fused, pieces), outcome(layer, "reference", pieces), **EXACT)


@pytest.mark.full_but("cpu-call-convolution", "triton-call-linear", "triton-step-linear")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("update", ["step", "call"])
def test_backends_agree_on_a_reward(kind, update, fused):
    layer = KINDS[kind](rule=st.ThreeFactorSTDP(tau_c=12.0, tau_m=5.0), update=update)
    pieces, reward = [input_for(layer, 5, 2)], torch.tensor([0.01, -0.02], dtype=F64)
    expected = outcome(layer, "reference", pieces, reward)
    assert not torch.equal(expected["connection.weight"], layer.connection.weight)
    assert_close(outcome(layer, fused, pieces, reward), expected, **EXACT)


@pytest.mark.full
def test_a_late_reward_strengthens_what_fired_and_no_reward_changes_nothing():
    layer = linear(rule=st.ThreeFactorSTDP(a_minus=0.0))
    x, before = input_for(layer), layer.connection.weight.clone()
    with st.carry(layer):
        layer(x)
        assert torch.equal(layer.connection.weight, before)
        layer(torch.zeros_like(x[:2]), reward=0.001)
    assert (layer.connection.weight >= before).all()
    assert (layer.connection.weight > before).any()


@pytest.mark.full
@pytest.mark.parametrize("kind", KINDS)
def test_pieces_that_are_carried_equal_the_whole(kind):
    layer = complete(kind, "step")
    x = input_for(layer)
    assert_close(outcome(layer, "cpu", x.split(1)), outcome(layer, "cpu", [x]), **EXACT)


@pytest.mark.full_but("convolution")
@pytest.mark.parametrize("kind", KINDS)
def test_a_held_call_fires_as_a_frozen_layer_does(kind):
    layer = complete(kind, "call")
    layer.normalize = None
    x, frozen = input_for(layer), copy.deepcopy(layer).eval()
    with torch.no_grad():
        fired = layer(x)
        assert torch.equal(fired, frozen(x))
    # Each spike raises θ by 0.05, and it decays with 50 ms from zero.
    assert_close(layer.neuron.theta, 0.05 * fired.sum(0).mean(0), **EXACT)
    theta = layer.neuron.theta.clone()
    with torch.no_grad():
        fired = layer(x)
    expected = theta * math.exp(-len(x) / 50) + 0.05 * fired.sum(0).mean(0)
    assert_close(layer.neuron.theta, expected, **EXACT)


@pytest.mark.parametrize("update", ["call", "grad"])
def test_held_weights_are_normalised_as_a_call_begins_if_that_is_due(update):
    rule = st.PairSTDP(lr_pre=0.0, lr_post=0.0)
    layer = linear(rule=rule, normalize=st.Normalize(3.0, every=10.0), update=update)
    x, sums = input_for(layer, 4), []
    with st.carry(layer), torch.no_grad():
        for _ in range(4):
            layer.connection.weight *= 0.5
            layer(x)
            sums.append(float(layer.connection.weight[0].sum()))
    assert sums == pytest.approx([3.0, 1.5, 3.0, 1.5])  # Steps 0 and 10 are in calls 0 and 2.


@pytest.mark.full_but("sum-linear")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("reduction", ["mean", "sum"])
def test_eight_copies_of_a_sample_on_any_threads(kind, reduction):
    rule = st.PairSTDP(w_min=-math.inf, w_max=math.inf, reduction=reduction)
    layer = KINDS[kind](rule=rule, update="grad")
    x = input_for(layer, batch=1)
    one = outcome(layer, "cpu", [x])["grad"]
    for threads in (1, 3):
        torch.set_num_threads(threads)
        eight = outcome(layer, "cpu", [x.repeat_interleave(8, 1)])["grad"]
        assert_close(eight, one * (8 if reduction == "sum" else 1), **EXACT)


@pytest.mark.full_but("linear")
@pytest.mark.parametrize("kind", KINDS)
def test_one_step_of_descent_is_the_call_s_update(kind):
    by_call = KINDS[kind](rule=st.PairSTDP(lr_pre=0.05, lr_post=0.05, w_max=0.4), update="call")
    by_grad, x = copy.deepcopy(by_call), input_for(by_call)
    by_grad.update, before = "grad", by_call.connection.weight.clone()
    by_call(x)
    by_grad(x)
    assert torch.equal(by_grad.connection.weight, before)
    torch.optim.SGD(by_grad.parameters(), lr=1.0).step()
    assert_close(by_grad.connection.weight, by_call.connection.weight, **EXACT)
    assert by_call.connection.weight.max() == 0.4


class Jelly(st.Rule):
    """`STDPLearner`'s: traces keep 1 − 1/τ a step, and a tie counts for both parts."""

    def __init__(self):
        super().__init__(w_min=-math.inf, w_max=math.inf, reduction="sum")
        self.constant("tau", -1 / math.log(1 - 1 / 8), single=True)
        self.trace("x", "pre", tau="tau")
        self.trace("now", "pre", tau=0)
        self.trace("y", "post", tau="tau")

    def on_pre(self, state):
        return {"w": state.w - 0.02 * state.w * state.y, "x": state.x + 1, "now": 1.0}

    def on_post(self, state):
        return {"w": state.w + state.w * (0.01 * state.x - 0.02 * state.now), "y": state.y + 1}


@pytest.mark.full_but("linear")
@pytest.mark.parametrize("kind", KINDS)
def test_it_learns_what_spikingjelly_does(kind):
    from spikingjelly.activation_based import layer as layers
    from spikingjelly.activation_based import learning, neuron

    ours = KINDS[kind](st.IF(), Jelly(), update="grad")
    theirs = layers.Linear(12, 37, bias=False, step_mode="m")
    if kind == "convolution":
        theirs = layers.Conv2d(2, 3, (2, 3), padding=1, bias=False, step_mode="m")
    theirs.double().load_state_dict(ours.connection.state_dict())
    cells, x = neuron.IFNode(step_mode="m"), input_for(ours)
    factors = {"f_pre": lambda w: 0.02 * w, "f_post": lambda w: 0.01 * w}
    learner = learning.STDPLearner("m", theirs, cells, tau_pre=8.0, tau_post=8.0, **factors)
    with torch.no_grad():
        assert torch.equal(ours(x), cells(theirs(x)))
    learner.step()
    assert_close(ours.connection.weight.grad, theirs.weight.grad, **EXACT)


def test_a_neuron_that_never_fires_gives_its_voltage():
    layer = linear(st.LI(), Sharp())
    x, before = input_for(layer), layer.connection.weight.clone()
    assert_close(layer(x[:1]), x[:1] @ before.T)
    assert not torch.equal(layer.connection.weight, before)


@pytest.mark.full_but("False")
@pytest.mark.parametrize("in_layer", [False, True])
def test_a_convolution_with_billions_of_synapses_lists_none(in_layer):
    x = spikes(2, 1, 64, 160, 160, chance=1e-3).float()
    filters = nn.Conv2d(64, 64, 7, padding=3, bias=False)
    nn.init.uniform_(filters.weight, 0.0, 0.2)
    before = filters.weight.detach().clone()
    expected = (filters(x[0]) >= 1).float()
    if in_layer:
        first = st.Plastic(filters, st.LIF(), rule=st.PairSTDP())(x)[0]
    else:
        net, wiring = (
            st.Network(input="in", output="out"),
            st.Convolution(x.shape[2:], 64, 7, padding=3),
        )
        net.add("in", st.Input(), size=wiring.size)
        net.add("out", st.LIF(), size=wiring.size)
        link = net.connect("in", "out", weight=filters.weight, connector=wiring, rule=st.PairSTDP())
        assert link.synapse_count > 5e9
        first = net(x.flatten(2))[1].view_as(expected)
    assert expected.any()
    assert (first != expected).sum() <= 2  # by rounding
    assert not torch.equal(filters.weight, before)
