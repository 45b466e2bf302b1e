"""Neurons and surrogates against closed forms, published figures and finite differences."""

import math

import pytest
import torch
from cells import F64, learn
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from torch.autograd import gradcheck
from torch.func import functional_call
from torch.testing import assert_close

import spiketorch as st

SURROGATES = [getattr(st.surrogate, name) for name in st.surrogate.__all__ if name != "Surrogate"]


def steady(level, steps):
    return torch.full((steps, 1), level, dtype=F64)


def switched_on(level, steps):
    """Through a `Current` that never decays, this is a steady current."""
    x = steady(0.0, steps)
    x[0] = level
    return x


def held():
    return st.Current(math.inf)


def spike_times(spikes, dt):
    return spikes[:, 0].nonzero()[:, 0].double() * dt


@pytest.fixture
def reference():
    with st.backend("reference"):
        yield


@pytest.mark.usefixtures("reference")
@pytest.mark.parametrize(("mode", "count"), [("hard", 33), ("subtract", 37)])
def test_a_subtractive_reset_loses_no_input(mode, count):
    assert st.IF(reset_mode=mode)(steady(0.375, 100)).sum() == count


@pytest.mark.usefixtures("reference")
def test_adaptation_lengthens_intervals_in_eval_too():
    cell = st.AdaptiveLIF(a_plus=0.3, tau_a=200.0).eval()
    out = cell.record(steady(0.3, 150), variables=["a"])
    times = spike_times(out["spikes"], 1.0)
    assert times.diff()[-1] > 2 * times.diff()[0]
    assert out["a"][-1].item() == pytest.approx((0.3 * torch.exp((times - 149) / 200)).sum().item())


@pytest.mark.usefixtures("reference")
def test_the_quadratic_neuron_has_its_closed_form_period():
    cell = st.QIF(1.0, critical=0.0, threshold=5.0, reset=-5.0, dt=0.005, synapse=held())
    times = spike_times(cell(switched_on(4.0, 600)), 0.005)
    assert times.diff().mean().item() == pytest.approx(math.atan(5 / 2), rel=0.01)


def solve(slopes, start, event, reset, until):
    """Spike times from SciPy's adaptive solver."""
    event.terminal, times, now = True, [], 0.0
    while (solution := solve_ivp(slopes, (now, until), start, events=event, rtol=1e-9)).status == 1:
        now, start = solution.t[-1], reset(solution.y[:, -1])
        times.append(now)
    return torch.tensor(times, dtype=F64)


def test_adex_follows_an_independent_solver():
    def slopes(_t, y):
        upswing = 30 * 2 * math.exp(min((y[0] + 50.4) / 2, 30))
        return [
            (-30 * (y[0] + 70.6) + upswing - y[1] + 1000) / 281,
            (4 * (y[0] + 70.6) - y[1]) / 144,
        ]

    expected = solve(
        slopes, [-70.6, 0], lambda _t, y: y[0] + 20, lambda y: [-70.6, y[1] + 80.5], 110
    )
    spikes = st.AdEx(dt=0.002, synapse=held())(switched_on(1000 / 30, 55_000))
    assert len(expected) > 4
    assert_close(spike_times(spikes, 0.002), expected, atol=0.1, rtol=0)


def test_izhikevich_follows_an_independent_solver():
    def slopes(_t, y):
        return [0.04 * y[0] ** 2 + 5 * y[0] + 140 - y[1] + 10, 0.02 * (0.2 * y[0] - y[1])]

    expected = solve(slopes, [-65, -13], lambda _t, y: y[0] - 30, lambda y: [-65, y[1] + 8], 200)
    spikes = st.Izhikevich(dt=0.005, synapse=held())(switched_on(10.0, 40_000))
    assert len(expected) > 3
    assert_close(spike_times(spikes, 0.005), expected, atol=0.1, rtol=0)


def squid_current_when_settled(v):
    rates = [
        (0.01 * (10 - v) / math.expm1((10 - v) / 10), 0.125 * math.exp(-v / 80)),
        (0.1 * (25 - v) / math.expm1((25 - v) / 10), 4 * math.exp(-v / 18)),
        (0.07 * math.exp(-v / 20), 1 / (math.exp((30 - v) / 10) + 1)),
    ]
    n, m, h = (opens / (opens + closes) for opens, closes in rates)
    return 36 * n**4 * (v + 12) + 120 * m**3 * h * (v - 120) + 0.3 * (v - 10.6)


def test_hodgkin_huxley_rests_at_its_fixed_point_and_fires_at_68_hertz():
    cell = st.HodgkinHuxley(dt=0.01, synapse=held())
    out = cell.record(torch.cat([switched_on(10.0, 50_000), steady(0.0, 50_000)], dim=1))
    assert 1000 / spike_times(out["spikes"], 0.01).diff()[2:].mean() == pytest.approx(68, abs=2)
    rest = brentq(squid_current_when_settled, -5, 5)
    assert out["v"][-1, 1].item() == pytest.approx(rest, abs=1e-9)
    assert out["spikes"][:, 1].sum() == 0


@pytest.mark.usefixtures("reference")
@pytest.mark.parametrize(
    ("capacitance", "tau", "threshold", "least_weight"),
    [(0.3, 10.0, -55.4, 3.75), (0.25, 20.0, -50.0, 4.39)],
)
def test_the_least_weight_that_fires(capacitance, tau, threshold, least_weight):
    """The cells of Pineda García (2019), in nF, ms, mV and nA, at a step of 1 ms."""
    cell = st.LIF(tau, rest=-65.0, threshold=threshold, synapse=st.Current(1.0, average=True))
    weights = least_weight * torch.tensor([0.99, 1.01], dtype=F64)
    assert cell(switched_on(tau / capacitance, 20) * weights).sum(0).tolist() == [0, 1]


@pytest.mark.parametrize("kind", SURROGATES)
def test_a_surrogate_is_the_slope_of_its_smooth_step(kind):
    x = torch.linspace(-2.01, 2, 100, dtype=F64, requires_grad=True)
    spikes, smooth = kind()(x), kind(smooth=True)(x)
    assert torch.equal(spikes, (x >= 0).double())
    assert_close(*(torch.autograd.grad(y.sum(), x) for y in (spikes, smooth)))
    assert kind(smooth=True)(torch.tensor(-1e9, dtype=F64)).abs() < 1e-8


def assert_matches_finite_differences(module, x):
    names = [name for name, _ in module.named_parameters()]

    def call(x, *parameters):
        return functional_call(module, dict(zip(names, parameters, strict=True)), (x,))

    assert gradcheck(call, (x.requires_grad_(), *module.parameters()), fast_mode=True)


@pytest.mark.full_but("reference")
@pytest.mark.usefixtures("backend")
def test_a_smooth_recurrent_layer_matches_finite_differences():
    cell = st.LIF(learn(4.0), threshold=learn(1.0, 3), surrogate=st.surrogate.ATan(smooth=True))
    assert_matches_finite_differences(
        st.Recurrent(cell, 3).double(), torch.rand(6, 2, 3, dtype=F64)
    )


def network_layer(cell, **options):
    net = st.Network(input="in", output="out").double()
    net.add("in", st.Input(), size=3)
    net.add("out", cell, size=4)
    net.connect("in", "out", weight=learn(0.5, 4, 3), **options)
    return net


@pytest.mark.usefixtures("reference")
def test_a_smooth_network_matches_finite_differences():
    cell = st.LIF(learn(4.0), surrogate=st.surrogate.Sigmoid(smooth=True))
    synapse = st.Conductance(learn(3.0), reversal=4.0)
    net = network_layer(cell, synapse=synapse, delay=torch.randint(1, 4, (4, 3)))
    net.connect("out", "out", weight=learn(-0.3), connector=st.AllButSelf())
    assert_matches_finite_differences(net, (torch.rand(10, 2, 3) < 0.4).double())


@pytest.mark.usefixtures("reference")
def test_a_network_and_a_layer_share_their_spikes_and_gradients():
    net = network_layer(st.LIF(4.0, refractory=1.0), synapse=st.Current())
    weight = net.projections["in->out"].weight
    x = (torch.rand(30, 2, 3) < 0.4).double()
    results = [net(x)[1:], st.LIF(4.0, refractory=1.0, synapse=st.Current())(x[:-1] @ weight.T)]
    assert results[0].sum() > 0
    assert_close(*([y, *torch.autograd.grad(y.sum(), weight)] for y in results))


def test_a_network_says_when_gradients_take_it_off_its_kernel():
    net, x = network_layer(st.LIF()), torch.ones(3, 1, 3)
    with st.backend("cpu"):
        assert net(x).requires_grad
    with st.backend("triton"), pytest.raises(st.BackendError, match="gradients"):
        net(x)
