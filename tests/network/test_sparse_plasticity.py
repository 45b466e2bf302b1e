"""Rules on sparse, sliced and convolutional projections."""

import pytest
import torch
from circuits import F64, compare, random_spikes
from torch.distributions import Uniform
from torch.nn.functional import unfold
from torch.testing import assert_close

import spiketorch as st


class Eligible(st.Rule):
    """Has a trace on every side."""

    def __init__(self):
        super().__init__()
        self.constant("tau", 10.0, above=0, single=True)
        for name, side in {"x": "pre", "y": "post", "e": "synapse"}.items():
            self.trace(name, side, tau="tau")

    def on_pre(self, state):
        return {"x": state.x + 1, "e": state.e + state.w, "w": state.w - 0.002 * state.y}

    def on_post(self, state):
        return {"y": state.y + 1, "e": state.e / 2, "w": state.w + 0.002 * state.e * state.x}


KINDS = {
    "sparse": lambda: {"connector": st.FixedProbability(0.3)},
    "unsorted": lambda: {
        "connector": st.EdgeList(torch.randint(32, (200,)), torch.randint(27, (200,)))
    },
    "kernel": lambda: {"connector": st.Kernel(st.Grid(4, 4, cells=2), st.Grid(3, 3, cells=3), 3)},
    "sliced": lambda: {"span": slice(3, 20)},
    "convolution": lambda: {"connector": st.Convolution((2, 4, 4), 3, 2)},
}
RULES = [
    st.PairSTDP,
    st.MultiplicativeSTDP,
    st.TripletSTDP,
    st.PowerLawSTDP,
    st.ExponentialSTDP,
    st.PrePostSTDP,
    Eligible,
]
QUICK = [
    ("sparse", st.TripletSTDP, False),
    ("unsorted", Eligible, True),
    ("convolution", Eligible, True),
]
CASES = [
    pytest.param(
        kind, rule, delays, marks=() if (kind, rule, delays) in QUICK else pytest.mark.slow
    )
    for kind in KINDS
    for rule in RULES
    for delays in (False, True)
]


def joined(neuron, sources=32, targets=27, span=slice(None), **options):
    net = st.Network().double()
    source, target = net.add("in", st.Input(), size=sources), net.add("a", neuron, size=targets)
    return net, net.connect(source[span], target[span], **options)


@pytest.mark.full
@pytest.mark.parametrize(("kind", "rule", "delays"), CASES)
def test_backends_agree_on_every_kind_and_rule(kind, rule, delays):
    options = {"rule": rule(), "normalize": st.Normalize(1.5, every=9.0), **KINDS[kind]()}
    delay = Uniform(1.0, 4.0) if delays else 2.0
    net, link = joined(st.LIF(), weight=Uniform(0.1, 0.5), delay=delay, **options)
    for batch in (1, 3):
        result = compare(net, random_spikes(50, batch, 32))
        assert result["a.spikes"].any()
        assert not torch.equal(result[f"projections.{link.name}.weight"], link.weight)


def taught(sources, targets, **options):
    """A rule with no bounds, on neurons that fire exactly one step after their teacher."""
    rule = st.PairSTDP(lr_pre=0.02, lr_post=0.01, w_min=-1e3, w_max=1e3)
    net, link = joined(st.LIF(threshold=1e6), sources, targets, rule=rule, weight=0.0, **options)
    net.add("teacher", st.Input(), size=targets)
    net.connect("teacher", "a", weight=1e7, connector=st.OneToOne())
    return net, link


def pair_sum(pre, post, delay):
    """Each synapse's change by a direct sum over pairs, from rasters [steps, synapses]."""
    steps = torch.arange(len(pre), dtype=F64)
    lag = (steps[:, None] + 1 - steps)[..., None] - delay  # [post spike, pre spike, synapse]
    change = torch.where(lag >= 0, 0.01, -0.02).double() * torch.exp(-lag.abs() / 20)
    return (change * post[:, None] * pre[None]).sum((0, 1))


def trains(size):
    """Silent at the end, so that every spike arrives."""
    return torch.cat([random_spikes(40, 1, size), torch.zeros(8, 1, size)])


@pytest.mark.full_but("reference")
def test_sparse_stdp_is_the_sum_over_spike_pairs(backend):
    net, link = taught(7, 6, connector=st.FixedProbability(0.5), delay=Uniform(1.0, 6.0))
    pre, post = trains(7), trains(6)
    net.run(48.0, {"in": pre, "teacher": post})
    source, target = link.edges()
    expected = pair_sum(pre[:, 0, source], post[:, 0, target], link.delay.round())
    assert_close(link.weight, expected, rtol=1e-5, atol=1e-8)


@pytest.mark.full_but("reference")
def test_a_shared_weight_learns_the_sum_over_its_positions(backend):
    net, link = taught(32, 27, connector=st.Convolution((2, 4, 4), 3, 2))
    pre, post = trains(32), trains(27)
    net.run(48.0, {"in": pre, "teacher": post})
    patches, maps = unfold(pre.view(48, 2, 4, 4), 2)[:, None], post.view(48, 3, 1, 9)
    both = (each.flatten(1) for each in torch.broadcast_tensors(patches, maps))
    expected = pair_sum(*both, 1).view(3, 2, 2, 2, 9).sum(-1)
    assert_close(link.weight, expected, rtol=1e-5, atol=1e-8)


@pytest.mark.full_but("reference")
def test_normalisation_scales_each_filter_of_a_convolution(backend):
    options = {"connector": st.Convolution((2, 4, 4), 3, 2), "weight": Uniform(0.0, 1.0)}
    net, link = joined(st.LIF(), normalize=st.Normalize(2.0, every=5.0), **options)
    expected = 2 * link.weight / link.weight.sum((1, 2, 3), keepdim=True)
    net.run(1.0)
    assert_close(link.weight, expected)
