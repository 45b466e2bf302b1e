"""The voltage-change rule, its boost, and the currents that go with it."""

import math

import pytest
import torch
from circuits import F64, forgetful, pair, pulses, random_spikes
from modulated import modulated, rewarded_inputs
from torch.testing import assert_close
from triton_cases import agree

import spiketorch as st
from spiketorch.models import CellType, DvdtCircuit, SlowCurrentCircuit

UNBOUNDED = {"w_min": -math.inf, "w_max": math.inf}


@pytest.mark.full_but("triton-dense-before")
@pytest.mark.parametrize("order", ["before", "after"])
@pytest.mark.parametrize("kind", ["dense", pytest.param("convolution", marks=pytest.mark.slow)])
def test_backends_agree(fused, order, kind):
    rule = st.VoltageChange(lr=0.1, v_spike=2.0, order=order, boost=0.1, w_max=0.55)
    net, steps = modulated(kind, rule), 60 if fused == "cpu" else 6
    for batch in (1, 2) if fused == "cpu" else (2,):
        result = agree(net, steps, rewarded_inputs(steps, batch), backend=fused)
        assert not torch.equal(result["projections.in->a.weight"], net.projections["in->a"].weight)


@pytest.mark.parametrize(("order", "lag"), [("before", 1), ("after", 0)])
def test_each_arrival_adds_the_slope_of_the_filtered_voltage(order, lag):
    rule = st.VoltageChange(lr=0.01, tau_u=10.0, v_spike=3.0, order=order, **UNBOUNDED)
    net, spikes = pair(st.LIF(), weight=0.0, rule=rule), random_spikes(80, 1, 1)
    net.inject("out", st.InjectedCurrent(1.6))
    with st.backend("reference"):
        out = net.run(80.0, {"in": spikes}, record=["out.v", "out.spikes"])
    seen = torch.where(out["out.spikes"] > 0, 3.0, out["out.v"]).flatten().tolist()
    u, slopes = seen[0], []
    for v in seen:
        slopes.append((1 - math.exp(-0.1)) * (v - u))
        u += slopes[-1]
    expected = sum(0.01 * slopes[t + 1 - lag] for t in range(79) if spikes[t])
    assert out["out.spikes"].sum() > 3
    assert net.projections["in->out"].weight.item() == pytest.approx(expected, rel=1e-9)


def test_one_lateral_spike_doubles_rises_for_69_ms_and_nothing_else():
    def changes(lateral):
        rule = st.VoltageChange(tau_u=0.0, boost=0.01, **UNBOUNDED)
        # A kernel of zero keeps the weight from acting on the voltage.
        net = pair(forgetful(), weight=0.0, rule=rule, synapse=st.FinitePSP([0.0]))
        net.add("lateral", st.Input(), size=1)
        net.connect("lateral", "out", weight=lateral, synapse=st.Modulator())
        net.inject("out", st.InjectedCurrent(), name="wave")
        inputs = {"in": torch.ones(100, 1, 1), "lateral": pulses(100, 9), "wave": wave}
        with st.backend("reference"):
            out = net.run(100.0, inputs, record=["in->out.weight", "out.v"])
        return out["in->out.weight"].flatten().diff(), out["out.v"]

    wave = torch.arange(100, dtype=F64).view(-1, 1, 1)
    wave[40:] -= 5
    (plain, v), (boosted, same_v) = changes(0.0), changes(0.01)
    expected = torch.ones(99, dtype=F64)
    expected[9 : 9 + 70] = 2  # k = 0.01·exp(−t/100) stays above 0.005 from t = 0 to 69 ms.
    expected[39] = 1
    assert plain[39] < 0
    assert_close(boosted / plain, expected)
    assert torch.equal(v, same_v)


@pytest.mark.parametrize(("gate", "flowing"), [(10.0, 5), (-10.0, 19)])
def test_a_gated_current_stops_below_its_gate_once_the_window_has_passed(gate, flowing):
    net = pair(forgetful(), synapse=st.GatedCurrent(50.0, gate=gate, window=5.0))
    with st.backend("reference"):
        v = net.run(20.0, {"in": pulses(20, 0)}, record=["out.v"])["out.v"].flatten()
    expected = torch.zeros(20, dtype=F64)
    expected[1 : 1 + flowing] = torch.exp(-torch.arange(flowing, dtype=F64) / 50)
    assert_close(v, expected)


@pytest.mark.full_but("cpu")
def test_the_new_synapses_agree(fused):
    net = pair(st.LIF(), weight=0.4, sources=3, targets=5, synapse=st.GatedCurrent(4.0, gate=0.5))
    net.connect("in", "out", weight=0.2, synapse=st.ExactCurrent(2.0, tau_m=10.0, capacitance=1.0))
    net.connect("in", "out", weight=0.3, synapse=st.FinitePSP([0.1, 1.0, -0.5]))
    result = agree(net, 14, {"in": random_spikes(14, 2, 3)}, backend=fused, record=["out.v"])
    assert result["out.spikes"].any()


CELLS = {
    3.75: CellType(capacitance=0.3, tau_m=10.0, threshold=-55.4),
    4.39: CellType(capacitance=0.25, tau_m=20.0, threshold=-50.0),
    1.87: CellType(tau_s=2.0),
    6.8: CellType(tau_m=1.0, tau_s=1.0),
}


@pytest.mark.parametrize(("published", "cell"), CELLS.items())
def test_the_least_weight_that_fires_a_cell_is_the_published_one(published, cell):
    least = cell.least_weight()
    weights = torch.tensor([[least * (1 - 1e-9)], [least * (1 + 1e-9)]], dtype=F64)
    net = pair(cell.neuron(), weight=weights, targets=2, synapse=cell.synapse())
    with st.backend("reference"):
        counts = net.run(20.0, {"in": pulses(20, 0)}, record=["out.count"])["out.count"]
    assert counts.tolist() == [[0, 1]]
    assert least == pytest.approx(published, rel=0.01)


def test_an_averaged_gated_current_delivers_its_exact_charge():
    net = pair(forgetful(), synapse=st.GatedCurrent(2.0, gate=10.0, window=5.0, average=True))
    with st.backend("reference"):
        v = net.run(20.0, {"in": pulses(20, 0)}, record=["out.v"])["out.v"]
    assert v.sum().item() == pytest.approx(2 * (1 - math.exp(-5 / 2)))


@pytest.mark.parametrize("v_spike", [None, 30.0])
def test_the_filter_sees_no_spike_above_the_cap(v_spike):
    rule = st.VoltageChange(lr=0.0, tau_u=0.0, v_spike=v_spike, v_cap=2.0, w_max=10.0)
    with st.backend("reference"):
        out = pair(st.LIF(), weight=5.0, rule=rule).run(
            5.0, {"in": pulses(5, 1)}, record=["in->out.u"]
        )
    assert out["in->out.u"].flatten().tolist() == [0, 0, 2, 0, 0]


@pytest.mark.slow
@pytest.mark.parametrize("circuit", [DvdtCircuit, SlowCurrentCircuit])
def test_the_circuits_agree_on_every_backend(circuit, fused):
    net = circuit(circuit.W_MAX * torch.rand(3, 9), students=circuit.W_MAX * torch.rand(3, 9))
    steps = 100 if fused == "cpu" else 14
    sizes = {name: net.populations[name].size for name in net.populations}
    inputs = {
        name: (torch.rand(steps, 1, size) < 0.6).double()
        for name, size in sizes.items()
        if name.endswith(("input", "guide"))
    }
    result = agree(net.double(), steps, inputs, backend=fused)
    assert result["students.spikes"].any()


@pytest.mark.parametrize("order", ["before", "after"])
def test_the_reference_backend_learns_the_same_in_float32(order):
    spikes, weights = random_spikes(20, 2, 1), []
    for dtype in (F64, torch.float32):
        net = pair(st.LIF(), weight=0.3, rule=st.VoltageChange(lr=1.0, order=order)).to(dtype)
        with st.backend("reference"):
            net.run(20.0, {"in": spikes})
        weights.append(net.projections["in->out"].weight)
    assert weights[0].item() != 0.3
    assert_close(weights[1], weights[0].float())
