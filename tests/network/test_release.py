"""Release models: against closed forms, and on every backend, layout and kind of delay."""

import copy
import math

import pytest
import torch
from circuits import F64, assert_same, forgetful, pair, pulses, random_spikes
from modulated import CONNECTIONS
from test_sparse_plasticity import joined
from torch import nn
from torch.distributions import Uniform
from torch.testing import assert_close
from triton_cases import agree, outcome

import spiketorch as st


def delivered(release, spikes, dt=1.0, **options):
    net = pair(forgetful(), dt=dt, release=release, **options)
    v = net.run(len(spikes) * dt, {"in": spikes}, record=["out.v"])["out.v"]
    return v[v != 0].tolist()


@pytest.mark.full_but("reference")
def test_with_no_recovery_each_spike_halves_the_next(backend):
    release = st.TsodyksMarkram(0.5, math.inf)
    assert delivered(release, pulses(9, 0, 3, 4)) == [0.5, 0.25, 0.125]
    assert delivered(release, 3 * pulses(3, 0)) == [0.875]  # three spikes in one step
    assert delivered(st.TsodyksMarkram(0.5, 0.0), pulses(9, 0, 1)) == [0.5, 0.5]


@pytest.mark.full_but("reference*")
@pytest.mark.parametrize("dt", [1.0, 0.25])
def test_a_regular_train_settles_at_the_closed_form(dt, backend):
    use, period, tau_d, tau_f = 0.1, 5.0, 12.0, 20.0
    steps = round(period / dt)
    spikes = pulses(60 * steps, *range(0, 60 * steps, steps))
    u = use / (1 - (1 - use) * math.exp(-period / tau_f))
    x = -math.expm1(-period / tau_d) / (1 - (1 - u) * math.exp(-period / tau_d))
    found = delivered(st.TsodyksMarkram(use, tau_d, tau_f), spikes, dt)
    assert (found[0], found[-1]) == pytest.approx((use, u * x), abs=1e-8)


@pytest.mark.full_but("reference")
def test_it_starts_from_rest_goes_on_in_eval_and_keeps_samples_apart(backend):
    net = pair(forgetful(), release=st.TsodyksMarkram(0.5, math.inf)).eval()
    spikes = torch.cat([pulses(4, 0, 1), pulses(4, 1)], 1)
    for _ in range(2):
        out = net.run(4.0, {"in": spikes}, record=["out.v", "in->out.release.x"])
        assert out["out.v"][2, :, 0].tolist() == [0.25, 0.5]
        assert out["in->out.release.x"][-1, :, 0].tolist() == [0.25, 0.5]


def test_float32_still_resolves_an_interval_after_twenty_million_steps():
    net = pair(forgetful(), release=st.TsodyksMarkram(1.0, 3.0)).float()
    with st.carry(net):
        net.run(2e7)
        v = net.run(4.0, {"in": pulses(4, 0, 1)}, record=["out.v"])["out.v"].flatten()
    assert v[1:3].tolist() == pytest.approx([1.0, -math.expm1(-1 / 3)])


def releasing(kind, by_synapse, delays, rule=None, weight=None):
    options = CONNECTIONS[kind]() | {"delay": Uniform(1.0, 4.0) if delays else 2.0}
    release = st.TsodyksMarkram(0.4, 6.0, 4.0)
    weight = weight or Uniform(0.3, 1.0)
    net, link = joined(st.LIF(threshold=0.6), weight=weight, release=release, rule=rule, **options)
    if by_synapse:
        link.use = torch.rand(link._shape, dtype=F64)
        link.tau_facilitation = 5 * torch.rand(link._shape, dtype=F64).round()
    return net


def counted_spikes(steps, batch):
    return {"in": random_spikes(steps, batch, 32, 0.15) * torch.randint(1, 4, (steps, batch, 32))}


@pytest.mark.full_but("True-sparse")
@pytest.mark.parametrize("kind", CONNECTIONS)
@pytest.mark.parametrize("by_synapse", [False, True])
def test_kernels_agree_on_every_connector(kind, by_synapse):
    net = releasing(kind, by_synapse, delays=False, weight=0.7)
    assert agree(net, 20, counted_spikes(20, 2), backend="cpu")["a.spikes"].any()


@pytest.mark.full_but("cpu-convolution-True", "triton-convolution-True")
@pytest.mark.parametrize("by_synapse", [False, True])
@pytest.mark.parametrize("kind", ["dense", "convolution"])
def test_kernels_agree_under_a_rule_and_with_delays(kind, by_synapse, fused):
    net = releasing(kind, by_synapse, delays=kind == "dense", rule=st.PairSTDP())
    inputs = {"in": counted_spikes(8, 2)["in"] * (torch.arange(32) % 3 == 0)}
    expected = agree(net, 8, inputs, backend=fused)
    assert not torch.equal(expected["projections.in->a.weight"], net.projections["in->a"].weight)
    pieces = [(fused, 4, {"in": inputs["in"][:4]}), ("reference", 4, {"in": inputs["in"][4:]})]
    assert_close(outcome(net, pieces)["in->a.release.x"], expected["in->a.release.x"])


def test_threads_that_share_one_sample_change_nothing():
    net, _ = joined(st.LIF(threshold=0.5), 32, 96, weight=Uniform(0.0, 0.3))
    wiring = {"connector": st.FixedProbability(0.2), "delay": 3.0, "weight": Uniform(0.0, 0.3)}
    net.connect("a", "a", release=st.TsodyksMarkram(0.5, 20.0, 5.0), **wiring)
    pieces = [("cpu", 30, {"in": random_spikes(30, 1, 32)})] * 2
    expected = outcome(net, pieces)
    torch.set_num_threads(2)
    assert_same(outcome(net, pieces, group=3), expected, 0)


@pytest.mark.full_but("reference", "triton")
@pytest.mark.parametrize("name", ["reference", "cpu", "triton"])
def test_stochastic_release_draws_for_each_synapse(name):
    net = pair(forgetful(), sources=4, targets=250, release=st.StochasticRelease(0.3))
    pieces = [(name, steps, {"in": torch.ones(steps, 2, 4, dtype=F64)}) for steps in (1, 2)]
    v = outcome(net, pieces, record=["out.v"])["out.v 1"]
    assert float(v.mean()) == pytest.approx(4 * 0.3, abs=0.1)
    assert float(v.var(2).mean()) == pytest.approx(4 * 0.3 * 0.7, abs=0.12)
    assert not torch.equal(v[0, 0], v[0, 1])
    assert not torch.equal(v[0], v[1])


def test_it_is_differentiable_in_its_constants():
    use = nn.Parameter(torch.tensor(0.3, dtype=F64))
    net = pair(forgetful(), release=st.TsodyksMarkram(use, math.inf))
    with st.backend("reference"):
        net.run(4.0, {"in": pulses(4, 0, 1)}, record=["out.v"])["out.v"].sum().backward()
    assert float(use.grad) == pytest.approx(2 - 2 * 0.3)  # of U + U·(1 − U)


@pytest.mark.full_but("reference")
def test_growth_keeps_each_synapses_own_constants_and_state(backend):
    use = torch.tensor([[0.5, 0.25]], dtype=F64)
    net = pair(forgetful(), sources=2, release=st.TsodyksMarkram(use, math.inf))
    with st.carry(net):
        net.run(2.0, {"in": pulses(2, 0, size=2)})
        net.remove_neurons("in", [0])
        (new,) = net.add_neurons("out")
        with pytest.raises(ValueError, match=r"need release=.*use"):
            net.add_synapses("in->out", 0, new, weight=1.0)
        net.add_synapses("in->out", 0, new, weight=1.0, release={"use": 0.125})
        v = net.run(2.0, {"in": pulses(2, 0)}, record=["out.v"])["out.v"]
    assert v[1, 0].tolist() == [0.25 * 0.75, 0.125]
    built = pair(forgetful(), sources=2, release=st.TsodyksMarkram())
    built.load_state_dict(copy.deepcopy(net.state_dict()))
    assert built.projections["in->out"].use.tolist() == [0.25, 0.125]


@pytest.mark.full_but("reference")
def test_a_new_source_with_shared_constants_is_at_rest(backend):
    net = pair(forgetful(), release=st.TsodyksMarkram(0.5, math.inf))
    with st.carry(net):
        net.run(2.0, {"in": pulses(2, 0)})
        net.add_synapses("in->out", net.add_neurons("in"), 0, weight=10.0)
        v = net.run(2.0, {"in": pulses(2, 0, size=2)}, record=["out.v"])["out.v"]
    assert float(v[1]) == 0.25 + 5.0


def model(on_arrival):
    return type("Mine", (st.Release,), {"on_arrival": on_arrival})()


MISTAKES = {
    r"must return \(new values, factor": lambda: model(lambda self, state: {}),
    "sets 'x', but may set only: nothing": lambda: model(lambda self, state: ({"x": 1.0}, 1.0)),
    "must define on_arrival": st.Release,
    r"give one number, or \[1, 1\]": lambda: st.TsodyksMarkram(torch.rand(3)),
    "must be like st.TsodyksMarkram": st.PairSTDP,
    "at most 1": lambda: st.TsodyksMarkram(1.5),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_broken_contract_gets_a_message(message):
    with pytest.raises((TypeError, ValueError, NotImplementedError), match=message):
        pair(st.LIF(), release=MISTAKES[message]()).run(1.0)
