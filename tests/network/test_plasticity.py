"""Rules against their equations; batches, bounds, normalisation and freezing."""

import copy
import math

import pytest
import torch
from circuits import F64, assert_same, pair, plastic_circuit, pulses, random_spikes, taught
from torch.testing import assert_close

import spiketorch as st

pytestmark = pytest.mark.usefixtures("backend")


def learn(net, arrivals, posts, steps=80):
    """The weight after spikes that arrive, and targets that fire, on the given steps."""
    inputs = {
        "in": pulses(steps, *(t - 1 for t in arrivals)),
        "teacher": pulses(steps, *(t - 1 for t in posts)),
    }
    net.run(float(steps), inputs)
    return net.projections["in->out"].weight.item()


def decayed(ms, tau=20.0):
    return math.exp(-ms / tau)


@pytest.mark.full_but("reference")
def test_pair_stdp_is_the_sum_over_all_pairs():
    arrivals, posts = [3, 10, 11, 40, 70], [5, 11, 30, 31]
    gain = sum(decayed(post - pre, 15) for pre in arrivals for post in posts if pre <= post)
    loss = sum(decayed(pre - post, 25) for pre in arrivals for post in posts if pre > post)
    net = taught(st.PairSTDP(lr_pre=0.02, lr_post=0.01, tau_x=15.0, tau_y=25.0))
    assert learn(net, arrivals, posts) == pytest.approx(0.5 + 0.01 * gain - 0.02 * loss, abs=1e-14)


@pytest.mark.full_but("reference")
def test_a_rule_sees_the_arrival_not_the_emission():
    net = taught(st.PairSTDP(), delay=5.0)
    assert learn(net, [10], [12]) == pytest.approx(0.5 - 0.0105 * decayed(2), abs=1e-14)


@pytest.mark.full_but("reference")
def test_triplet_stdp_reads_the_slow_trace_before_setting_it():
    expected = 0.5 + 0.01 * decayed(11) * decayed(15, 40) - 1e-4 * (decayed(4) + decayed(10))
    assert learn(taught(st.TripletSTDP()), [2, 9, 30], [5, 20]) == pytest.approx(
        expected, abs=1e-14
    )


@pytest.mark.full_but("reference")
def test_power_law_stdp():
    x = decayed(8) + decayed(3)
    expected = 0.3 + 0.01 * (x - 0.4) * 0.7**0.2
    assert learn(taught(st.PowerLawSTDP(), 0.3), [2, 7], [10]) == pytest.approx(expected, abs=1e-14)


@pytest.mark.full_but("reference")
def test_exponential_stdp():
    expected = 0.3 + 0.01 * (decayed(8) * math.exp(-0.9) - 0.4 * math.exp(-2.1))
    net = taught(st.ExponentialSTDP(beta=3.0), 0.3)
    assert learn(net, [2], [10]) == pytest.approx(expected, abs=1e-14)


@pytest.mark.full_but("reference")
def test_pre_and_post_stdp():
    w = 0.3 + 0.01 * (decayed(8) - 0.4) * 0.7**0.2
    expected = w - 1e-4 * decayed(5) * w**0.2
    assert learn(taught(st.PrePostSTDP(), 0.3), [2, 15], [10]) == pytest.approx(expected, abs=1e-14)


@pytest.mark.full_but("reference*")
@pytest.mark.parametrize("rule", [st.PowerLawSTDP, st.PrePostSTDP])
def test_a_weight_above_its_bound_does_not_make_a_power_nan(rule):
    assert learn(taught(rule(), 1.5), [], [10]) == 1.0


@pytest.mark.full_but("reference")
def test_bounds_hold():
    def rule():
        return st.PairSTDP(lr_pre=9.0, lr_post=9.0, w_min=0.2, w_max=0.7)

    assert learn(taught(rule()), [5], [6]) == 0.7
    assert learn(taught(rule()), [6], [5]) == 0.2


@pytest.mark.full_but("reference*")
@pytest.mark.parametrize(("reduction", "factor"), [("mean", 1), ("sum", 8)])
def test_eight_copies_of_a_sample_reduce_as_asked(reduction, factor):
    def change(copies):
        net = taught(st.PairSTDP(lr_pre=1e-3, lr_post=1e-3, reduction=reduction), size=3)
        torch.manual_seed(0)
        inputs = {
            name: random_spikes(20, 1, 3, chance=0.4).expand(-1, copies, -1)
            for name in ("in", "teacher")
        }
        net.run(20.0, inputs)
        return net.projections["in->out"].weight - 0.5

    assert change(1).abs().min() > 0
    assert_close(change(8), factor * change(1), atol=1e-13, rtol=0)


@pytest.mark.full_but("reference")
def test_a_batch_is_bounded_after_it_is_reduced():
    net = taught(st.PairSTDP(lr_post=0.8, tau_x=math.inf))
    only_first = torch.tensor([1.0, 0.0])[:, None]
    net.run(5.0, {"in": pulses(5, 0) * only_first, "teacher": pulses(5, 2) * only_first})
    assert net.projections["in->out"].weight.item() == pytest.approx(0.9)


@pytest.mark.full_but("reference*")
@pytest.mark.parametrize("order", [1, 2])
def test_normalisation_reaches_the_total_and_spares_a_zero_row(order):
    weight = torch.randn(37, 5, dtype=F64)
    weight[3] = 0
    normalize = st.Normalize(78.0, every=10.0, order=order)
    net = pair(st.LI(), weight=weight, sources=5, targets=37, normalize=normalize)
    net.run(1.0)
    expected = 78 * torch.nn.functional.normalize(weight, p=order, dim=1)
    assert_close(net.projections["in->out"].weight, expected, atol=1e-12, rtol=0)


@pytest.mark.full_but("reference")
def test_normalisation_keeps_to_the_carried_clock():
    net = pair(st.LI(), normalize=st.Normalize(2.0, every=10.0))
    weight = net.projections["in->out"].weight
    with st.carry(net):
        net.run(4.0)
        weight.fill_(5.0)
        recorded = net.run(8.0, record="in->out.weight")["in->out.weight"]
    assert recorded.flatten().tolist() == [5] * 6 + [2] * 2


@pytest.mark.full_but("reference")
def test_absent_self_connections_stay_exactly_zero():
    net = st.Network().double()
    net.add("cells", st.LIF(rest=2.0, reset=0.0), size=18, initial={"v": torch.rand(18)})
    link = net.connect(
        "cells",
        "cells",
        weight=0.01,
        connector=st.AllButSelf(),
        rule=st.PairSTDP(w_min=0.001),
        normalize=st.Normalize(0.2, every=7.0),
    )
    for batch in (1, 3):
        net.run(60.0, batch=batch)
    assert link.weight.diagonal().abs().max() == 0
    assert link.weight[~torch.eye(18, dtype=torch.bool)].std() > 1e-3


@pytest.mark.full_but("reference")
def test_eval_freezes_all_that_is_learned_and_train_resumes_it():
    net, inputs = plastic_circuit(), {"in": random_spikes(100, 2, 12)}
    before = copy.deepcopy(net.state_dict())
    out = net.eval().run(50.0, inputs, record=["exc.count", "in->exc.y1"])
    assert out["exc.count"].sum() > 0
    assert out["in->exc.y1"].max() > 0.99
    assert_same(net.state_dict(), before, tolerance=0)
    net.train().run(50.0, inputs)
    changed = {key for key, value in net.state_dict().items() if not value.equal(before[key])}
    assert changed == {"projections.in->exc.weight", "populations.exc.neuron.theta"}


@pytest.mark.full_but("reference")
def test_learning_holds_no_autograd_history_and_updates_a_parameter_in_place():
    net = taught(st.PairSTDP(), size=3)
    weight = net.projections["in->out"].weight = torch.nn.Parameter(torch.rand(3, 3, dtype=F64))
    before = weight.detach().clone()
    inputs = {name: random_spikes(30, 2, 3).requires_grad_() for name in ("in", "teacher")}
    with st.carry(net) as state:
        out = net.run(30.0, inputs, record=["out.v", "in->out.x", "in->out.weight"])
        assert not any(value.requires_grad for value in out.values())
        assert state.state_dict()["modules"][""]["in->out.x"].max() > 0
    assert not weight.equal(before)
    assert weight.equal(out["in->out.weight"][-1])


@pytest.mark.full_but("reference")
def test_connect_copies_a_plain_weight():
    given = torch.full((1, 1), 0.5, dtype=F64)
    assert learn(taught(st.PairSTDP(), given), [3], [5]) > 0.5
    assert given.item() == 0.5


def test_normalisation_finds_the_few_neurons_that_learned_among_many():
    spikes = (torch.rand(60, 1, 12) < 0.3).double()
    threshold = torch.full((102,), 1e9).index_fill(0, torch.tensor([40, 101]), 1.0)
    start, weights = torch.rand(102, 12, dtype=torch.float64), []
    for name in ("cpu", "reference"):
        net = st.Network().double()
        net.add("in", st.Input(), size=12)
        net.add("out", st.LIF(threshold=threshold), size=102)
        options = {"rule": st.PowerLawSTDP(), "normalize": st.Normalize(2.0, every=7.0)}
        link = net.connect("in", "out", weight=start, **options)
        with st.backend(name), st.carry(net):
            net.run(30.0, {"in": spikes[:30]})
            link.weight[3] *= 1.5
            net.run(30.0, {"in": spikes[30:]})
        weights.append(link.weight)
    torch.testing.assert_close(*weights, rtol=0, atol=1e-12)
    moved = (weights[0] - 2 * start / start.sum(1, keepdim=True)).abs().amax(1) > 1e-6
    assert moved.nonzero().flatten().tolist() == [40, 101]
