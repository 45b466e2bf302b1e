"""The rules that learn at the end of a presentation, and the one that acts between cycles."""

import copy
import math
import pickle

import pytest
import torch
from circuits import F64, assert_same, random_spikes, taught
from modulated import CONNECTIONS
from torch.distributions import Uniform
from torch.testing import assert_close
from triton_cases import agree, outcome

import spiketorch as st

LENGTH = 8  # steps of a presentation
RULES = {
    "psp": lambda **k: st.PSPMatching(reference=4.0, w_max=3.0, **k),
    "inhibitory": lambda **k: st.LevyDesmond(w_min=-0.8, **k),
    "hebbian": lambda **k: st.RateHebbian(lr=1e-6, settle=2.0, **k),
}
SLOW = pytest.mark.slow


def presented(rule, size=5, **options):
    options.setdefault("weight", torch.rand(size, size, dtype=F64) - 0.5)
    net = taught(rule, size=size, **options)
    net.add("end", st.Input(), size=1)
    net.connect("end", "out", weight=1.0, synapse=st.Modulator())
    return net


def presentations(count, batch=1, size=5, sources=None):
    end = torch.zeros(count * LENGTH, batch, 1, dtype=F64)
    end[LENGTH - 2 :: LENGTH] = 1
    teacher = random_spikes(len(end), batch, size, 0.12)
    return {"in": random_spikes(len(end), batch, sources or size), "teacher": teacher, "end": end}


def by_the_formula(name, w, pre, post):
    """The change from one presentation's arrivals and spikes, [steps, size] at dt = 1."""
    t, fired = torch.arange(LENGTH, dtype=F64), post.any(0).bool()[:, None]
    if name == "psp":
        x = (torch.exp((t - 4) / 5) * (t <= 4)) @ pre
        left = (LENGTH - post.argmax(0)[:, None].double()) * fired
        return 0.1 * left / left.max().clamp(min=1) * (x - w) * (w >= 0)
    if name == "inhibitory":
        a = -w
        return -torch.where(fired, -0.1 * a, 0.1 * (0.8 - a) * pre.any(0)) * (w <= 0)
    return 1e-6 * torch.outer(1000 * post[2:].mean(0), 1000 * pre[2:].mean(0))


@pytest.mark.parametrize("name", RULES)
@pytest.mark.parametrize(("batch", "reduction"), [(1, "mean"), (3, "mean"), (3, "sum")])
def test_presentations_in_one_run_follow_the_formula(name, batch, reduction):
    net, inputs = presented(RULES[name](reduction=reduction)), presentations(6, batch)
    link = net.projections["in->out"]
    if name == "hebbian":
        link.weight.abs_()
    start = w = link.weight.clone()
    with st.backend("reference"):
        net.run(6.0 * LENGTH, inputs)
    pre, post = (torch.cat([0 * inputs[k][:1], inputs[k][:-1]]) for k in ("in", "teacher"))
    for a, b in zip(pre.split(LENGTH), post.split(LENGTH), strict=True):
        change = sum(by_the_formula(name, w, a[:, k], b[:, k]) for k in range(batch))
        w = w + change / (batch if reduction == "mean" else 1)
    assert (w - start).abs().max() > 0.05
    assert_close(link.weight, w, atol=1e-12, rtol=0)


CASES = [
    pytest.param(name, fused, marks=() if (name, fused) == ("psp", "cpu") else SLOW)
    for name in RULES
    for fused in ("cpu", "triton")
]


@pytest.mark.full
@pytest.mark.parametrize(("name", "fused"), CASES, indirect=["fused"])
def test_backends_agree(name, fused):
    normalize = st.Normalize(1.0, every=float(LENGTH)) if name == "hebbian" else None
    net = presented(RULES[name](), normalize=normalize)
    for count, batch in [(2, 2)] if fused == "triton" else [(6, 1), (6, 3)]:
        result = agree(net, count * LENGTH, presentations(count, batch), backend=fused)
        learned = result["projections.in->out.weight"]
        assert not torch.equal(learned, net.projections["in->out"].weight)


@SLOW
@pytest.mark.parametrize(
    ("name", "kind"), [("psp", "sparse"), ("inhibitory", "dense"), ("hebbian", "convolution")]
)
def test_backends_agree_with_other_layouts_and_delays(name, kind, fused):
    from test_sparse_plasticity import joined

    options = CONNECTIONS[kind]() | {"weight": Uniform(-0.3, 0.9), "delay": Uniform(1.0, 4.0)}
    net, link = joined(st.SRM0(), rule=RULES[name](), **options)
    net.add("end", st.Input(), size=1)
    net.connect("end", "a", weight=1.0, synapse=st.Modulator())
    inputs = presentations(2, 2, sources=32)
    del inputs["teacher"]
    result = agree(net, 2 * LENGTH, inputs, backend=fused)
    assert not torch.equal(result[f"projections.{link.name}.weight"], link.weight)


@pytest.mark.parametrize("name", RULES)
def test_nothing_is_learned_in_eval_or_without_a_pulse_and_pieces_equal_one_run(name):
    net, inputs = presented(RULES[name]()), presentations(2)
    key, start = "projections.in->out.weight", net.projections["in->out"].weight
    frozen = outcome(copy.deepcopy(net).eval(), [("reference", 16, inputs)])
    unended = outcome(net, [("reference", 16, inputs | {"end": 0 * inputs["end"]})])
    assert torch.equal(frozen[key], start)
    assert torch.equal(unended[key], start)
    cuts = [(0, 3), (3, 16)]
    pieces = [("reference", b - a, {k: v[a:b] for k, v in inputs.items()}) for a, b in cuts]
    whole = outcome(pickle.loads(pickle.dumps(net)), [("reference", 16, inputs)])
    assert not torch.equal(whole[key], start)
    assert torch.equal(outcome(net, pieces)[key], whole[key])


def test_skipping_ties_changes_only_pairs_in_one_step():
    inputs = {"in": st.SpikeTimes([5.0, 3.0], [0, 1]), "teacher": st.SpikeTimes([5.0], [0])}
    changes = {}
    for skips in (False, True):
        net = taught(st.PairSTDP(skips_ties=skips), size=2)
        with st.backend("reference"):
            net.run(10.0, inputs)
        changes[skips] = (net.projections["in->out"].weight[0] - 0.5).tolist()
    assert changes[False] == pytest.approx([0.01, 0.01 * math.exp(-0.1)])
    assert changes[True] == pytest.approx([0, 0.01 * math.exp(-0.1)])


@SLOW
def test_backends_agree_on_skipped_ties(fused):
    net = taught(st.PairSTDP(skips_ties=True), size=5)
    inputs = {name: random_spikes(12, 2, 5, 0.4) for name in ("in", "teacher")}
    assert (agree(net, 12, inputs, backend=fused)["projections.in->out.weight"] != 0.5).any()


def recurrent(connector=None, weight=None):
    net = st.Network().double()
    net.add("a", st.SRM0(), size=4)
    weight = Uniform(0.2, 0.6) if weight is None else weight
    return net, net.connect("a", "a", weight=weight, delay=2.0, connector=connector)


def cycle(batch=1):
    """Neurons 0 and 1 fire together twice, 2 a step after them, and 3 never."""
    spikes = torch.zeros(10, batch, 4)
    spikes[[2, 6], :, :2] = spikes[3, :, 2] = 1
    return spikes


def as_matrix(link, values):
    source, target = link.edges()
    values = values if values.ndim == 1 else values[target, source]
    return torch.zeros(4, 4, dtype=F64).index_put((target, source), values)


PAIRS = torch.cartesian_prod(torch.arange(4), torch.arange(4)).flip(0).roll(5, 0).T


@pytest.mark.parametrize("connector", [None, st.AllButSelf(), st.EdgeList(*PAIRS)], ids=repr)
@pytest.mark.parametrize(("reduction", "times"), [("mean", 1), ("sum", 2)])
def test_synchrony_binds_a_pair_both_ways_and_weakens_idle_ones(connector, reduction, times):
    net, link = recurrent(connector)
    before = as_matrix(link, link.weight)
    st.SynchronyLearning(7.0, reduction=reduction)(net, "a->a", cycle(batch=2))
    change = torch.zeros(4, 4, dtype=F64)
    change[0, 1] = change[1, 0] = 0.2
    change[3, :3] = change[:3, 3] = -0.01
    assert_close(as_matrix(link, link.weight), before + times * change)
    assert_close(as_matrix(link, link.delay), (2 + 5 * (change > 0).double()) * (before > 0))


def test_a_bound_pair_oscillates_at_the_learned_delay():
    net, _ = recurrent(st.AllButSelf(), torch.full((4, 4), 0.1))
    kick = {"a.h": torch.tensor([1.5, 1.5, 0, 0])}
    with st.backend("reference"):
        first = net.run(60.0, initial=kick, record=["a.spikes"])["a.spikes"]
        st.SynchronyLearning(25.0, lr_up=2.0, w_max=1.2)(net, "a->a", first)
        second = net.run(60.0, initial=kick, record=["a.spikes"])["a.spikes"]
    assert first[:, 0, 0].nonzero().flatten().tolist() == [0]
    assert second[:, 0, 0].nonzero().flatten().tolist() == [0, 25, 50]


def test_synchrony_changes_nothing_in_eval_or_when_it_refuses():
    net, _ = recurrent()
    net.add("b", st.SRM0(), size=4)
    net.connect("a", "b", weight=torch.rand(4, 4))
    net.connect("b", "b", weight=0.5)
    before, rule = copy.deepcopy(net.state_dict()), st.SynchronyLearning(7.0)
    for name, spikes, message in [
        ("a", cycle(), "no projection named 'a'"),
        ("a->b", cycle(), "joins two populations"),
        ("b->b", cycle(), "share weights"),
        ("a->a", cycle()[:, 0], r"must be \[steps, batch, 4\]"),
        ("a->a", cycle() * math.nan, "NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            rule(net, name, spikes)
    with pytest.raises(ValueError, match="under one step"):
        st.SynchronyLearning(0.2)(net, "a->a", cycle())
    rule.eval()(net, "a->a", cycle())
    rule.train()(net.eval(), "a->a", cycle())
    assert_same(net.state_dict(), before, 0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: st.PSPMatching(lr=-0.1), "lr must be at least 0"),
        (lambda: st.PSPMatching(tau=0.0), "tau must be above 0"),
        (lambda: st.LevyDesmond(w_min=1.0), "w_min must be at most 0"),
        (lambda: st.LevyDesmond(w_min=-math.inf), "w_min must be finite"),
        (lambda: st.RateHebbian(settle=math.nan), "settle must be a number"),
        (lambda: st.SynchronyLearning(5.0, w_min=2.0), "is above w_max"),
    ],
)
def test_bad_constants_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
