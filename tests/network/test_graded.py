"""Graded synapses: against closed forms, and on every backend, layout and kind of delay."""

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


def coupled(neuron, g, dt=0.01, initial=None, **options):
    net = st.Network(dt).double()
    net.add("a", neuron, size=2, initial=initial)
    options = {"connector": st.AllButSelf(), "synapse": st.GapJunction(), **options}
    net.connect("a", "a", weight=g, **options)
    return net


def test_two_coupled_cells_relax_in_their_sum_and_their_difference(backend):
    """The sum decays with τ, and the difference with τ/(1 + 2g)."""
    v = torch.tensor([-50.0, -70.0], dtype=F64)
    net = coupled(st.LI(10.0, rest=-65.0), 1.5)
    last = net.run(2.0, record=["a.v"], initial={"a.v": v})["a.v"][-1, 0] + 65
    assert float(last.sum()) == pytest.approx(10 * math.exp(-0.2), rel=2e-3)
    assert float(last[0] - last[1]) == pytest.approx(20 * math.exp(-0.8), rel=2e-3)


@pytest.mark.full_but("reference*")
@pytest.mark.parametrize("delay", [0.01, 0.05])
def test_no_current_flows_between_cells_at_rest(delay, backend):
    net = coupled(st.LI(rest=-65.0), 1.5, delay=delay)
    with st.carry(net) as state:
        first = net.run(0.1, record=["a.v"], batch=2)["a.v"]
        state.reset([1])
        net.add_synapses("a->a", [0], net.add_neurons("a"), weight=2.0)
        second = net.run(0.1, record=["a.v"])["a.v"]
    for v in (first, second):
        assert_close(v, torch.full_like(v, -65.0), atol=1e-12, rtol=0)


def test_carried_voltages_outlast_a_change_of_step(backend):
    net = coupled(st.LI(rest=-65.0), 1.5, delay=0.02)
    with st.carry(net):
        net.run(0.05)
        net.dt = 0.005
        v = net.run(0.05, record=["a.v"])["a.v"]
    assert_close(v, torch.full_like(v, -65.0), atol=1e-12, rtol=0)


def test_an_edited_conductance_takes_effect_under_carry(backend):
    net = coupled(st.LI(rest=-65.0), 1.5)
    with st.carry(net):
        net.run(0.02)
        net.projections["a->a"].weight.data.mul_(2)
        out = net.run(0.02, record=["a->a.g", "a.v"])
    assert out["a->a.g"].unique().tolist() == [3.0]
    assert_close(out["a.v"], torch.full_like(out["a.v"], -65.0), atol=1e-12, rtol=0)


def test_nmda_saturates_for_each_source(backend):
    """With no decay, n spikes of one source open 1 − exp(−n·α·τ_rise) of its channels."""
    net = pair(st.LI(), sources=3, synapse=st.NMDA(math.inf))
    spikes = torch.cat([pulses(60, 0, 1, 2, size=3), pulses(60, 0, size=3)], 1)
    spikes[:, 0, 1:] = 0
    g = net.run(60.0, {"in": spikes}, record=["in->out.g"])["in->out.g"][-1, :, 0]
    assert g.tolist() == pytest.approx([1 - math.exp(-3), 3 * (1 - math.exp(-1))])


def test_magnesium_blocks_it_at_rest():
    rises = []
    for magnesium in (0.0, 1.0):
        net = pair(st.LI(rest=-65.0), weight=1e-6, synapse=st.NMDA(magnesium=magnesium))
        rises.append(float(net.run(9.0, {"in": pulses(9, 0)}, record=["out.v"])["out.v"][-1]) + 65)
    assert rises[0] / rises[1] == pytest.approx(1 + math.exp(0.062 * 65) / 3.57, rel=1e-4)


class Rate(st.GradedSynapse):
    """A user's: rate units."""

    def __init__(self, gain=1.0):
        super().__init__()
        self.constant("gain", gain)

    def send(self, state):
        return {}, torch.relu(self.gain * state.pre.v)

    def step(self, state, arriving, v):
        return {}, st.Drive(jump=arriving)


@pytest.mark.full_but("reference")
def test_units_that_never_fire_pass_on_a_value_after_the_delay(backend):
    net = pair(forgetful(), weight=[[2.0], [-1.0]], targets=2)
    net.add("next", forgetful(), size=1)
    net.connect("out", "next", weight=0.5, delay=3.0, synapse=Rate())
    v = net.run(6.0, {"in": pulses(6, 0)}, record=["next.v"])["next.v"]
    assert v.flatten().tolist() == [0, 0, 0, 0, 1.0, 0]


def graded(kind, delays, weight):
    """NMDA from given spikes, and gap junctions from neurons, through one kind of connector."""

    def options():
        return CONNECTIONS[kind]() | {"delay": Uniform(1.0, 4.0) if delays else 2.0}

    net, _ = joined(
        st.LIF(threshold=0.5), weight=weight, synapse=st.NMDA(reversal=9.0), **options()
    )
    net.add("b", st.LIF(threshold=0.9), size=32)
    net.connect("in", "b", weight=0.6, connector=st.OneToOne())
    wiring = {k: v for k, v in options().items() if k != "targets"}
    sources = net.populations["b"][wiring.pop("span", slice(None))]
    net.connect(sources, "a", weight=Uniform(0.0, 0.1), synapse=st.GapJunction(), **wiring)
    net.connect("b", "b", weight=0.02, synapse=st.NMDA(reversal=2.0))
    return net


@pytest.mark.full_but("convolution")
@pytest.mark.parametrize("kind", CONNECTIONS)
def test_kernels_agree_on_every_connector(kind):
    inputs = {"in": random_spikes(20, 2, 32)}
    assert agree(graded(kind, False, 0.3), 20, inputs, backend="cpu")["a.spikes"].any()


@pytest.mark.full_but("triton-True")
@pytest.mark.parametrize("grows", [False, True])
def test_kernels_agree_with_delays_and_hand_their_state_on(grows, fused):
    net, _ = joined(
        st.LIF(threshold=0.3), 3, 4, weight=Uniform(0.3, 0.9), synapse=st.NMDA(reversal=9.0)
    )
    delays = {"delay": Uniform(1.0, 3.4), "weight": Uniform(0.0, 0.5)}
    net.connect("a", "a", synapse=st.GapJunction(), **delays)
    if grows:
        net.allow_growth()
    spikes = random_spikes(8, 2, 3, 0.4)
    expected = agree(net, 8, {"in": spikes}, backend=fused)
    assert expected["a.spikes"].any()
    found = outcome(net, [(fused, 5, {"in": spikes[:5]}), ("cpu", 3, {"in": spikes[5:]})])
    state = [key for key in expected if not key.endswith("spikes")]
    assert_same({k: found[k] for k in state}, {k: expected[k] for k in state})


def test_a_junctions_gradient_matches_finite_differences():
    start = {"v": torch.tensor([1.0, 0.0], dtype=F64)}

    def last(g):
        net = coupled(st.LI(), g, dt=1.0, initial=start)
        return net.run(5.0, record=["a.v"])["a.v"][-1, 0, 0]

    g = nn.Parameter(torch.tensor(0.5, dtype=F64))
    with st.backend("reference"):
        last(g).backward()
    assert float(g.grad) == pytest.approx(float(last(0.500001) - last(0.499999)) / 2e-6, rel=1e-6)


def broken(send):
    return type("Mine", (Rate,), {"send": send})()


MISTAKES = {
    "unstable at a step of 1 ms.*dt below 0.": lambda: coupled(st.LIF(10.0), 12.0, dt=1.0),
    "unstable at a step of 0.1 ms": lambda: coupled(st.Izhikevich(), 15.0, dt=0.1),
    "negative conductance": lambda: coupled(st.LIF(), -1.0),
    "'in' only emits spikes": lambda: pair(st.LIF(), synapse=st.GapJunction()),
    "carries no spikes": lambda: pair(st.LIF(), synapse=st.NMDA(), rule=st.PairSTDP()),
    "a value for each target": lambda: coupled(st.LI(), 1.0, synapse=Rate(torch.ones(2))),
    r"must return \(new values, the value": lambda: coupled(
        st.LI(), 1.0, synapse=broken(lambda self, state: state.pre.v)
    ),
    "sets 'v', but may set only": lambda: coupled(
        st.LI(), 1.0, synapse=broken(lambda self, state: ({"v": 0.0}, 1.0))
    ),
    "a layer does not have": lambda: st.LIF(synapse=st.NMDA())(torch.ones(2, 1)),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_broken_contract_gets_a_message(message, backend):
    with pytest.raises((TypeError, ValueError), match=message):
        MISTAKES[message]().run(1.0)
