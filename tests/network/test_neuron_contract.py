"""Held variables, the time and `derivatives`, in layers and in networks."""

import math

import pytest
import torch
from circuits import F64, pair, pulses, random_spikes
from scipy.integrate import solve_ivp
from torch import nn
from torch.testing import assert_close
from triton_cases import DEVICE, agree

import spiketorch as st

ORDERS = {"euler": 1, "exponential_euler": 1, "midpoint": 2, "rk4": 4}


@pytest.fixture
def reference():
    with st.backend("reference"):
        yield


def silence(steps, size=1, dtype=F64):
    return torch.zeros(steps, size, dtype=dtype)


class Driven(st.Neuron):
    """Two coupled variables, each linear in itself, under a force that depends on the time."""

    spiking = False

    def __init__(self, **options):
        super().__init__(**options)
        self.transient("v", 1.0)
        self.transient("w", 0.5)
        self.keep_time()

    def derivatives(self, state, current, conductance):
        return {
            "v": torch.cos(2 * state.t) - state.v * (1 + state.w**2),
            "w": torch.sinh(state.v) - state.w,
        }


def last_of(neuron, duration):
    out = neuron.record(silence(round(duration / neuron.dt)), variables=["v", "w"])
    return torch.cat([out["v"][-1], out["w"][-1]])


@pytest.mark.usefixtures("reference")
@pytest.mark.parametrize(("method", "order"), ORDERS.items())
def test_each_method_converges_at_its_order(method, order):
    def slopes(t, y):
        return [math.cos(2 * t) - y[0] * (1 + y[1] ** 2), math.sinh(y[0]) - y[1]]

    exact = solve_ivp(slopes, (0, 1), [1, 0.5], "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
    coarse, fine = (
        (last_of(Driven(method=method, dt=dt), 1.0) - torch.tensor(exact)).norm()
        for dt in (1 / 16, 1 / 32)
    )
    assert math.log2(coarse / fine) == pytest.approx(order, abs=0.15)


@pytest.mark.usefixtures("reference")
@pytest.mark.parametrize("method", ORDERS)
def test_substeps_are_shorter_steps(method):
    divided = last_of(Driven(method=method, dt=0.3, substeps=3), 0.9)
    assert_close(divided, last_of(Driven(method=method, dt=0.1), 0.9), atol=1e-14, rtol=0)


class Leaky(st.Neuron):
    method = "exponential_euler"

    def __init__(self, **options):
        super().__init__(**options)
        self.constant("threshold", 1.0)
        self.transient("v")
        self.transient("area")
        self.transient("age")

    def derivatives(self, state, current, conductance):
        return {"v": (current - (1 + conductance) * state.v) / 10, "area": state.v, "age": 0.1}

    def on_spike(self, state):
        return {"v": 0.25}


@pytest.mark.usefixtures("reference")
def test_exponential_euler_is_the_step_of_a_lif_at_any_conductance():
    x = torch.rand(30, 4, dtype=F64) * torch.tensor([0.3, 1, 10, 1e3])
    options = {"synapse": st.Conductance(reversal=3.0), "refractory": 2.0}
    ours, lif = Leaky(**options).record(x), st.LIF(reset=0.25, **options).record(x)
    assert lif["spikes"].sum(0).min() > 0
    assert_close(ours, lif, atol=1e-12, rtol=0)


@pytest.mark.usefixtures("reference")
@pytest.mark.parametrize("holds", [["v"], ["v", "age"], []])
def test_a_refractory_period_holds_what_it_is_told_to(holds):
    cell = Leaky(method="rk4", refractory=3.0, refractory_holds=holds)
    out = cell.record(torch.full((5, 1), 2.0, dtype=F64), variables=["v", "area", "age"])
    assert out["spikes"].flatten().tolist() == [1, 0, 0, 0, 1]
    assert float(out["age"][3]) == pytest.approx(0.1 if "age" in holds else 0.4, abs=1e-15)
    if holds:  # Within a step, too, the others see it still.
        assert out["v"][:4].flatten().tolist() == [0.25] * 4
        assert float(out["area"][3]) == pytest.approx(0.75, abs=1e-15)
    else:
        assert out["v"][3] > 5


@pytest.mark.usefixtures("reference")
def test_a_dead_time_leaves_the_spike_of_hodgkin_and_huxley_whole():
    def run(**options):
        cell = st.HodgkinHuxley(dt=0.2, synapse=st.Current(math.inf), **options)
        return cell.record(30 * pulses(120, 0))

    free, masked = run(), run(refractory=15.0)
    assert masked["v"].equal(free["v"])
    first, _, third = free["spikes"].flatten().nonzero()
    assert masked["spikes"].flatten().nonzero().tolist() == [[first], [third]]
    cut = run(refractory=2.0, refractory_holds=["v"])
    assert cut["v"].max() < free["v"].max() - 10


class Clock(st.Neuron):
    def __init__(self, **options):
        super().__init__(**options)
        for name in ("v", "fired_at"):
            self.transient(name)
        self.keep_time()

    def integrate(self, state, current, conductance):
        return {"v": state.t}

    def margin(self, state):
        return torch.where(state.t % 2 < 0.01, 1.0, -1.0)

    def on_spike(self, state):
        return {"fired_at": state.t}


def test_the_time_does_not_drift_in_float32():
    """A float32 that counted steps would stall at 2²⁴."""
    net = st.Network(dt=0.1)
    net.add("a", Clock(), size=1)
    with st.backend("cpu"):
        v = net.run(2e6, record=["a.v"], every=1e5)["a.v"].flatten()
    exact = 1e5 * torch.arange(1, 21, dtype=F64) - 0.1
    assert_close(v.double(), exact, rtol=2**-22, atol=0)


@pytest.mark.usefixtures("reference")
def test_the_time_is_carried_across_a_change_of_step_and_reset_by_sample():
    cell = Clock(dt=1.0)
    with st.carry(cell) as state:
        first = cell.record(silence(3, 2), variables=["v", "fired_at"])
        state.reset([1])
        cell.dt = 0.25
        second = cell.record(silence(2, 2))
    assert first["v"][:, 0].tolist() == [0, 1, 2]
    assert first["fired_at"][:, 0].tolist() == [0, 2, 2]
    assert second["v"].tolist() == [[3, 0], [3.25, 0.25]]
    assert cell.record(silence(1))["v"].item() == 0


class Everything(st.Neuron):
    refractory_holds = ("v", "w")

    def __init__(self, pooled=False, **options):
        super().__init__(refractory=1.0, **options)
        self.constant("threshold", 1.0)
        self.constant("period", 1.7)
        self.transient("v")
        self.transient("w")
        self.keep_time()
        self.pooled = pooled

    def derivatives(self, state, current, conductance):
        shared = state.w.mean(-1, keepdim=True) if self.pooled else 0.0
        drive = current + 0.3 * ((state.t - 2 + state.w) % self.period) - shared
        return {
            "v": drive - (torch.cosh(state.w) + conductance) * state.v,
            "w": (torch.sinh(state.v) - state.w) / 5,
        }

    def on_spike(self, state):
        return {"v": 0.0, "w": state.w + 0.01 * state.t}


class ReadsW(st.Rule):
    def on_post(self, state):
        return {"w": state.w + 0.01 * state.post.w}


@pytest.mark.full_but("triton")
def test_a_network_agrees_with_the_reference(fused):
    weight = 0.1 + 0.2 * torch.rand(19, 3)
    options = {"synapse": st.AlphaConductance(1.0, reversal=3.0), "rule": ReadsW()}
    cell = Everything(pooled=True, method="midpoint")
    net = pair(cell, dt=0.5, weight=weight, sources=3, targets=19, **options)
    inputs = {"in": random_spikes(14, 2, 3, chance=0.4)}
    out = agree(net, 14, inputs, backend=fused, record=["out.v", "out.w", "in->out.g"])
    assert out["out.spikes"].sum() > 19
    assert (out["projections.in->out.weight"] > weight + 1e-4).any()


@pytest.mark.full
def test_a_layer_and_its_gradients_agree_with_the_reference(fused):
    options = {"method": "exponential_euler", "substeps": 2, "dt": 0.5}
    cell = Everything(synapse=st.AlphaCurrent(nn.Parameter(torch.tensor(1.0))), **options)
    cell.period = nn.Parameter(1.5 + torch.rand(5))
    device = DEVICE if fused == "triton" else "cpu"
    cell, x = cell.to(device, F64), torch.rand(12, 5, dtype=F64, device=device).requires_grad_()
    results = []
    for backend in ("reference", fused):
        with st.backend(backend):
            out = cell.record(x, variables=["w"])
        gradients = torch.autograd.grad(sum(map(torch.sum, out.values())), [x, *cell.parameters()])
        results.append([*out.values(), *gradients])
    assert results[0][0].sum() > 4
    assert_close(results[1], results[0], atol=1e-9, rtol=0)


@pytest.mark.usefixtures("reference")
@pytest.mark.parametrize("dt", [0.25, 2.0])
def test_an_alpha_current_has_its_shape_and_its_charge_at_any_step(dt):
    steps = round(50 / dt)
    cell = st.IF(threshold=math.inf, dt=dt, synapse=st.AlphaCurrent(2.0))
    out = cell.record(3 * pulses(steps, 0), variables=["v", "synapses.0.i"])
    t = torch.arange(steps, dtype=F64) * dt
    assert_close(out["synapses.0.i"].flatten(), 3 * t / 2 * torch.exp(1 - t / 2))
    charge = 3 * math.e * 2 * (1 - (1 + (t + dt) / 2) * torch.exp(-(t + dt) / 2))
    assert_close(out["v"].flatten(), charge)


@pytest.mark.usefixtures("reference")
def test_an_alpha_conductance_pulls_towards_its_reversal():
    synapse = st.AlphaConductance(2.0, reversal=-4.0)
    v = st.IF(synapse=synapse).record(0.1 * pulses(60, 0))["v"]
    assert float(v[-1]) == pytest.approx(-4 * (1 - math.exp(-0.1 * math.e * 2)))


def with_slope(slope, **options):
    kind = type("Mine", (Leaky,), {"derivatives": lambda self, state, *_: slope(state)})
    return kind(**options)


@pytest.mark.usefixtures("reference")
@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: st.LIF(method="rk4"), TypeError, "defines its own step"),
        (lambda: Leaky(method="rk5"), ValueError, "method must be 'euler'"),
        (lambda: Leaky(substeps=0), ValueError, "from 1 to 16"),
        (lambda: Leaky(substeps=2.0), ValueError, "whole number"),
        (lambda: Leaky(refractory_holds="v"), TypeError, "list of variables"),
        (lambda: Leaky(refractory_holds=["u"]), ValueError, "not a transient variable"),
        (lambda: with_slope(lambda s: {"v": s.v * s.v}), ValueError, "Mine's v is not"),
        (lambda: with_slope(lambda s: {"v": 1 / s.v}), ValueError, "linear in its own"),
        (lambda: with_slope(lambda s: {"v": 1.0 * (s.v > 0)}), ValueError, "linear in its own"),
        (lambda: with_slope(lambda s: {"v": torch.randn_like(s.v)}), ValueError, "draws random"),
        (lambda: with_slope(lambda s: {"held": 1.0}), ValueError, "may set only: v, area, age"),
        (lambda: with_slope(lambda s: s.v), TypeError, "derivatives must return a dict"),
        (lambda: with_slope(lambda s: {"v": s.t}), AttributeError, "keep_time"),
        (lambda: Clock().transient("t"), ValueError, "taken"),
        (lambda: st.Current().transient("w"), ValueError, "taken"),
    ],
)
def test_a_broken_contract_is_named(make, error, message):
    with pytest.raises(error, match=message):
        make()(silence(1))
    with pytest.raises(error, match=message):
        pair(make()).run(1.0)


@pytest.mark.usefixtures("reference")
def test_the_method_can_be_changed_between_calls():
    cell = Driven(dt=0.25)
    before = last_of(cell, 0.5)
    cell.method = "euler"
    assert not last_of(cell, 0.5).equal(before)
    cell = with_slope(lambda s: {"v": -s.v * s.v}, method="rk4")
    net = pair(cell)
    net.run(1.0), cell(silence(1))
    cell.method = "exponential_euler"
    for run in (lambda: net.run(1.0), lambda: cell(silence(1))):
        with pytest.raises(ValueError, match="linear in its own"):
            run()


@pytest.mark.usefixtures("reference")
def test_derivatives_that_a_built_in_step_hides_are_pointed_out():
    class Hidden(st.LIF):
        def derivatives(self, state, current, conductance):
            return {"v": 0.5}

    class Used(Hidden):
        integrate = st.Neuron.integrate

    with pytest.warns(RuntimeWarning, match="integrate = st.Neuron.integrate"):
        Hidden()
    assert Used()(silence(4)).flatten().tolist() == [0, 1, 0, 1]
