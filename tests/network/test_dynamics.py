"""Neurons and synapses against closed forms."""

import math

import pytest
import torch
from circuits import F64, pair, pulses
from torch.testing import assert_close

import spiketorch as st

pytestmark = pytest.mark.usefixtures("backend")


def trace(net, spikes, key="out.v", **options):
    return net.run(len(spikes) * net.dt, {"in": spikes}, record=[key], **options)[key][:, 0, 0]


@pytest.mark.parametrize("dt", [1.0, 0.5, 0.1])
def test_a_jump_decays_exactly_whatever_the_step(dt):
    steps = round(100 / dt)
    v = trace(pair(st.LI(tau=20.0, rest=-3.0), dt=dt, weight=2.0), pulses(steps, 0))
    since = torch.arange(steps - 1, dtype=F64) * dt
    assert len(v) == steps
    assert v[0] == -3.0
    assert_close(v[1:], -3 + 2 * torch.exp(-since / 20), atol=1e-12, rtol=0)


def test_a_steady_current_charges_the_membrane_exponentially():
    net = pair(st.LI(tau=10.0), weight=3.0, synapse=st.Current(math.inf))
    elapsed = torch.arange(50, dtype=F64)
    assert_close(trace(net, pulses(50, 0)), 3 * (1 - torch.exp(-elapsed / 10)), atol=1e-12, rtol=0)


@pytest.mark.full_but("reference*")
@pytest.mark.parametrize("g", [0.01, 2.0, 5000.0])
def test_a_steady_conductance_is_solved_exactly_and_never_overshoots(g):
    synapse = st.Conductance(math.inf, reversal=-100.0)
    v = trace(pair(st.LI(tau=10.0, rest=-65.0), weight=g, synapse=synapse), pulses(30, 0))
    settled = (-65 - 100 * g) / (1 + g)
    decay = torch.exp(-torch.arange(30, dtype=F64) * (1 + g) / 10)
    assert_close(v, settled + (-65 - settled) * decay, atol=1e-11, rtol=0)


@pytest.mark.parametrize(("kind", "name"), [(st.Current, "i"), (st.Conductance, "g")])
def test_synapses_sum_decaying_arrivals(kind, name):
    net = pair(st.LI(), weight=0.5, synapse=kind(4.0))
    value = trace(net, pulses(20, 0, 6), f"in->out.{name}")
    assert value[1] == 0.5
    assert value[11].item() == pytest.approx(0.5 * (math.exp(-10 / 4) + math.exp(-1)), abs=1e-14)


def test_the_interval_under_steady_drive_is_the_textbook_one():
    cell = st.LIF(20.0, rest=-40.0, reset=-60.0, threshold=-50.0, refractory=5.0)
    times = trace(pair(cell, dt=0.1), pulses(1000), "out.spikes").nonzero()[:, 0]
    assert set(times.diff().tolist()) == {50 + math.ceil(20 * math.log(2) / 0.1)}


def test_reaching_the_threshold_exactly_fires_and_reset_defaults_to_rest():
    net = pair(st.LIF(rest=0.5, threshold=1.0), weight=0.5)
    assert trace(net, pulses(3, 0), "out.spikes").tolist() == [0, 1, 0]
    assert trace(net, pulses(3, 0)).tolist() == [0.5, 0.5, 0.5]


def test_a_refractory_neuron_discards_jumps():
    net = pair(st.LIF(refractory=3.0), weight=2.0)
    fired = trace(net, pulses(10, *range(10)), "out.spikes").nonzero()[:, 0]
    assert fired.tolist() == [1, 5, 9]


def test_a_refractory_neuron_holds_its_voltage_but_collects_current():
    net = pair(st.LIF(1.0, reset=-1.0, refractory=3.0), weight=5.0, synapse=st.Current(math.inf))
    spikes = pulses(5, 0, 2)
    assert trace(net, spikes).tolist() == [0, -1, -1, -1, -1]
    assert trace(net, spikes, "in->out.i").tolist() == [0, 5, 5, 10, 10]


def test_the_homeostatic_threshold_rises_at_a_spike_and_decays():
    cell = st.HomeostaticLIF(threshold=0.5, theta=0.25, theta_plus=1.0, tau_theta=50.0)
    net = pair(cell, weight=1.0)
    assert trace(net, pulses(30, 4, 20), "out.spikes").nonzero().tolist() == [[5]]
    assert cell.theta.item() == pytest.approx(0.25 * math.exp(-30 / 50) + math.exp(-24 / 50))


@pytest.mark.full_but("cpu")
def test_a_decay_too_slow_for_one_float32_step_is_not_lost():
    cell = st.HomeostaticLIF(theta=20.0, tau_theta=1e7)
    net = pair(cell, dt=0.5).float()
    net.run(1000.0)
    assert 20 - cell.theta.item() == pytest.approx(20 * -math.expm1(-1e-4), rel=2e-3)


@pytest.mark.full_but("reference")
def test_constants_and_initial_values_may_differ_between_neurons():
    tau, start = torch.linspace(2, 30, 21, dtype=F64), torch.rand(3, 21, dtype=F64)
    net = pair(st.LI(tau), targets=21)
    v = net.run(7.0, record=["out.v"], initial={"out.v": start})["out.v"]
    assert_close(v[-1], start * torch.exp(-7 / tau), atol=1e-14, rtol=0)


def test_a_population_starts_every_run_from_its_initial_values():
    net = st.Network().double()
    net.add("out", st.LI(10.0), size=2, initial={"v": torch.tensor([1.0, 2.0])})
    for _ in range(2):
        v = net.run(10.0, record="out.v")["out.v"][-1, 0]
        assert v.tolist() == pytest.approx([1 / math.e, 2 / math.e])


def test_the_networks_step_rules_over_the_neurons():
    assert trace(pair(st.LI(10.0, dt=5.0), dt=1.0), pulses(3, 0))[2] == pytest.approx(
        math.exp(-0.1)
    )


def test_changing_a_constant_between_runs_wakes_a_resting_network():
    net = pair(st.LI(1.0), targets=40)
    with st.carry(net):
        net.run(64.0)
        net.populations["out"].neuron.rest = 2.0
        assert (net.run(64.0, record="out.v")["out.v"][-1] - 2).abs().max() < 1e-12
