"""Projections and delays."""

import pytest
import torch
from circuits import F64, forgetful, pair, pulses, random_spikes
from torch.testing import assert_close

import spiketorch as st

pytestmark = pytest.mark.usefixtures("backend")

SIZE = 21
PATTERNS = {
    st.Dense: torch.ones(SIZE, SIZE, dtype=F64),
    st.OneToOne: torch.eye(SIZE, dtype=F64),
    st.AllButSelf: 1 - torch.eye(SIZE, dtype=F64),
}


@pytest.mark.full_but("reference*")
@pytest.mark.parametrize("per_synapse_delay", [False, True])
@pytest.mark.parametrize("shared_weight", [False, True])
def test_delivery_is_a_delayed_matrix_product(shared_weight, per_synapse_delay):
    net = st.Network().double()
    net.add("in", st.Input(), size=SIZE)
    spikes = random_spikes(30, 2, SIZE) * torch.rand(30, 2, SIZE, dtype=F64)
    expected = {}
    for connector, pattern in PATTERNS.items():
        name, shape = connector.__name__, (SIZE,) if connector is st.OneToOne else (SIZE, SIZE)
        weight = torch.randn(() if shared_weight else shape, dtype=F64)
        delay = torch.randint(1, 8, shape if per_synapse_delay else ())
        net.add(name, forgetful(), size=SIZE)
        net.connect("in", name, weight=weight, delay=delay, connector=connector())
        v = expected[f"{name}.v"] = torch.zeros_like(spikes)
        for steps in range(1, 8):
            v[steps:] += spikes[:-steps] @ (pattern * weight * (delay == steps)).T
    assert_close(dict(net.run(30.0, {"in": spikes}, record=expected)), expected)


@pytest.mark.full_but("reference")
def test_a_spike_arrives_once_on_its_step_across_separate_runs():
    delay = torch.arange(1, 101)[:, None] * 0.1
    net = pair(forgetful(), dt=0.1, targets=100, delay=delay)
    with st.carry(net):
        pieces = pulses(300, 77).split(13)
        v = torch.cat([net.run(len(x) * 0.1, {"in": x}, record="out.v")["out.v"] for x in pieces])
    assert (v[:, 0] > 1e-9).nonzero().tolist() == [[78 + k, k] for k in range(100)]


@pytest.mark.parametrize("delay", [None, 0.5, 0.6, torch.full((1, 1), 0.5)])
def test_the_default_delay_is_one_step(delay):
    out = pair(forgetful(), dt=0.5, delay=delay).run(2.0, {"in": pulses(4, 1)}, record="out.v")
    assert out["out.v"].flatten().tolist() == pytest.approx([0, 0, 1, 0])


@pytest.mark.full_but("reference")
def test_inhibition_lands_two_steps_after_an_excitatory_spike():
    net = st.Network(dt=0.5)
    net.add("exc", st.LIF(100.0, rest=-65.0, threshold=-52.0, refractory=5.0), size=2)
    net.add("inh", st.LIF(10.0, rest=-60.0, reset=-45.0, threshold=-40.0, refractory=2.0), size=2)
    net.connect("exc", "inh", weight=10.4, connector=st.OneToOne(), synapse=st.Conductance(1.0))
    synapse = st.Conductance(2.0, reversal=-100.0)
    net.connect("inh", "exc", weight=17.0, connector=st.AllButSelf(), synapse=synapse)
    start = {"exc.v": torch.tensor([-50.0, -65.0])}
    out = net.run(1.5, record=["exc.events", "inh->exc.g"], initial=start)
    assert out["exc.events"].tolist() == [[0, 0, 0]]
    assert out["inh->exc.g"][:, 0].tolist() == [[0, 0], [0, 0], [0, 17]]


def test_nothing_is_dropped_when_every_neuron_fires_on_every_step():
    net = pair(st.LIF(), sources=33, targets=47, weight=2.0)
    out = net.run(20.0, {"in": torch.ones(20, 3, 33)}, record=["out.count", "out.events"])
    assert (out["out.count"] == 19).all()
    assert len(out["out.events"]) == 19 * 3 * 47


@pytest.mark.full_but("reference")
def test_edits_to_weights_and_delays_take_effect():
    net = pair(forgetful(), sources=2, targets=2, delay=torch.ones(2, 2))
    link = net.projections["in->out"]

    def arrivals():
        return net.run(3.0, {"in": pulses(3, 0, size=2)}, record="out.v")["out.v"][1:, 0].round()

    assert arrivals().tolist() == [[2, 2], [0, 0]]
    link.weight[0, 1] = 5.0
    assert arrivals().tolist() == [[6, 2], [0, 0]]
    link.weight = torch.tensor([[1.0, 2.0], [3.0, 4.0]], dtype=F64)
    link.delay[1, 0] = 2.0
    assert arrivals().tolist() == [[3, 4], [0, 3]]


@pytest.mark.full_but("reference")
def test_two_projections_between_the_same_populations_add_up():
    net = pair(forgetful())
    second = net.connect("in", "out", weight=torch.full((1, 1), 2.0))
    assert second.name == "in->out#2"
    assert net.run(2.0, {"in": pulses(2, 0)}, record="out.v")["out.v"][1].item() == 3


@pytest.mark.full_but("reference")
def test_a_network_is_a_layer():
    net = st.Network(input="in", output="out")
    net.add("in", st.Input(), size=3)
    net.add("out", st.LIF(), size=3)
    net.connect("in", "out", weight=1.0, connector=st.OneToOne())
    spikes = random_spikes(9, 4, 3).float()
    assert_close(torch.nn.Sequential(net, torch.nn.Identity())(spikes)[1:], spikes[:-1])
