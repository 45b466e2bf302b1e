"""The arithmetic is right, or says that it is not."""

import math

import pytest
import torch
from habits import F64, SIZE, drive, every_backend, network, on_reference, spikes
from scipy.integrate import solve_ivp
from torch.testing import assert_close

import spiketorch as st

pytestmark = pytest.mark.filterwarnings("error")


def held(cell):
    """A layer whose input is a current."""
    return cell(synapse=st.FinitePSP([1.0]))


@pytest.mark.full_but("cpu-QIF-currents1")
@pytest.mark.parametrize(
    ("cell", "currents"),
    [(st.Izhikevich, [-10, -30, -60, -100, -1e3, -1e6]), (st.QIF, [-1, -30, -100, -1e3, -1e6])],
)
def test_an_inhibited_neuron_is_silent_and_settles_where_it_should(cell, currents, backend):
    current = torch.tensor(currents, dtype=F64)
    out = held(cell).record(current.expand(1500, -1))
    assert not out["spikes"].any()
    a, b, c = (0.04, 4.8, 140 + current) if cell is st.Izhikevich else (1.0, -0.8, current)
    assert_close(out["v"][-1], (-b - (b * b - 4 * a * c).sqrt()) / (2 * a), rtol=1e-6, atol=1e-6)


@pytest.mark.full_but("reference*")
@pytest.mark.parametrize("cell", [st.Izhikevich, st.QIF])
def test_neither_a_deep_jump_nor_a_conductance_makes_it_fire(cell, backend):
    x = torch.zeros(40, 4, dtype=F64)
    x[0] = -torch.tensor([40, 100, 1e3, 1e5])
    assert not cell()(x).any()
    assert not cell(synapse=st.Conductance(reversal=-90.0))(-x).any()


def test_the_stiff_step_follows_an_adaptive_solver():
    def rates(_, y):
        return [0.04 * y[0] ** 2 + 5 * y[0] + 40 - y[1], 0.02 * (0.2 * y[0] - y[1])]

    exact = solve_ivp(rates, (0, 50), [-65, -13], t_eval=range(1, 51), rtol=1e-9).y[0]
    v = held(st.Izhikevich).record(torch.full((50, 1), -100.0, dtype=F64))["v"][:, 0]
    assert_close(v, torch.from_numpy(exact), rtol=0.02, atol=0)


@pytest.mark.parametrize(
    ("cell", "good", "bad"),
    [
        (st.HodgkinHuxley, 0.1, 1.0),
        (st.Izhikevich, 1.0, 2.0),
        (st.QIF, 1.0, 4.0),
        (st.AdEx, 1.0, 4.0),
    ],
)
def test_a_step_too_long_for_a_neuron_draws_a_warning(cell, good, bad):
    layer, (net, _) = cell(dt=good), network(cell(), good, delay=4.0)
    for model in (layer, net):
        on_reference(model, spikes(2))
        model.dt = bad
        with pytest.warns(RuntimeWarning, match="too long for this"):
            on_reference(model, spikes(2))


class Slow(st.LI):
    """Its time constant has no name."""

    def integrate(self, state, current, conductance):
        return {"v": state.v + self.dt * (current + self.rest - state.v) / 1e7}


@pytest.mark.full_but("reference*")
@pytest.mark.parametrize("cell", [Slow, lambda **options: st.LI(1e7, **options)])
def test_a_slow_membrane_moves_in_float32(cell, backend):
    steps = 2000
    wanted = torch.tensor(-65 + 10 * -math.expm1(-steps / 1e7))
    layer = cell(rest=-65.0, synapse=st.FinitePSP([1.0]))
    assert_close(layer(torch.full((steps, 1), 10.0))[-1, 0], wanted, rtol=0, atol=1e-5)
    net = st.Network()
    net.add("cell", cell(rest=-65.0), 1)
    net.inject("cell", st.InjectedCurrent(10.0))
    assert_close(net.run(steps, record="cell.v")["cell.v"][-1, 0, 0], wanted, rtol=0, atol=1e-5)


@pytest.mark.parametrize("compiled", [False, True])
def test_a_time_constant_that_is_assigned_later_decides_the_precision_too(compiled):
    torch.compiler.reset()
    layer, x = st.LI(rest=-65.0, synapse=st.FinitePSP([1.0])), torch.full((2000, 1), 10.0)
    model = torch.compile(layer, backend="eager", fullgraph=True) if compiled else layer
    model(x)
    layer.tau = 1e7
    assert model(x)[-1] > -64.999


@pytest.mark.full_but("reference-on_pre-200")
@pytest.mark.parametrize("runs", [1, 200])
@pytest.mark.parametrize("method", ["drift", "on_pre"])
def test_tiny_changes_to_a_float32_weight_add_up(method, runs, backend):
    changes = {"drift": lambda _, s: 0 * s.w + 1e-8, "on_pre": lambda _, s: {"w": s.w + 1e-8}}
    net = st.Network()
    net.add("in", st.Poisson(), 1)
    net.add("out", st.LIF(), 1)
    rule = type("Creeping", (st.Rule,), {method: changes[method]})()
    link = net.connect("in", "out", weight=0.6, rule=rule)
    with st.carry(net):
        for _ in range(runs):
            net.run(400 / runs, {"in": 1000.0})
    assert link.weight.dtype == torch.float32
    assert float(link.weight) == pytest.approx(0.6 + 4e-6, abs=1e-7)


@pytest.mark.full_but("reference")
def test_weights_that_grow_after_a_run_decide_the_precision_too(backend):
    net = st.Network()
    net.add("in", st.Poisson(), 1)
    net.add("out", st.LIF(), 1)
    rule = type("Creeping", (st.Rule,), {"on_pre": lambda _, s: {"w": s.w + 1e-8}})()
    link = net.connect("in", "out", weight=1e-6, rule=rule)
    net.run(1.0, {"in": 1000.0})
    link.weight.fill_(0.6)
    net.run(401.0, {"in": 1000.0})
    assert float(link.weight) == pytest.approx(0.6 + 4e-6, abs=1e-7)


@pytest.mark.full_but("reference", "triton")
@every_backend
@pytest.mark.filterwarnings("ignore:invalid value")
def test_a_margin_that_is_nan_for_one_step_stops_the_run(name):
    class Rooted(st.LIF):
        def margin(self, state):
            return state.v.sqrt() - self.threshold

    net, _ = network(Rooted(1e-3))
    x = torch.zeros(6, 1, SIZE)
    with st.backend(name):
        net(x)
        x[1], x[2:] = -1, 0.1
        with pytest.raises(FloatingPointError, match="NaN"):
            net(x)


def test_a_threshold_that_became_nan_stops_the_run(backend):
    net, _ = network(st.LIF(threshold=torch.ones(SIZE)))
    net(spikes())
    net.populations["out"].threshold[0] = math.nan
    with pytest.raises(FloatingPointError, match="NaN"):
        net(spikes())


@pytest.mark.full_but("reference*")
@pytest.mark.parametrize("cell", [lambda: st.SoftmaxWTA(500.0), st.WindowedWTA])
def test_an_infinite_potential_wins_and_an_undefined_one_stops_the_run(cell, backend):
    net = st.Network()
    net.add("in", st.Input(), 2)
    net.add("z", cell(), 3)
    huge = torch.tensor([[3e38, 3e38], [0, 0], [0, 0]])
    net.connect("in", "z", weight=huge)
    x = torch.ones(200, 1, 2)
    count = net.run(200.0, {"in": x}, record="z.binned", every=10.0)["z.binned"][1:].sum((0, 1))
    assert count[0] > 30
    assert not count[1:].any()
    # Its own inbox overflows the other way. In a shared one, inf would absorb each finite weight.
    net.connect("in", "z", weight=-huge, synapse=type("Apart", (st.Jump,), {})())
    x[100:] = 0
    with pytest.raises(FloatingPointError, match="NaN"):
        net.run(200.0, {"in": x})


def in_place(self, state, current, conductance):
    v, tau = state.v, self.tau
    v *= 0.9
    tau *= 2
    current += 1
    half = same = v / 2
    same += self.rest
    return {"v": half + 0.1 * state.v + current / tau}


def as_formulas(self, state, current, conductance):
    return {"v": 0.55 * state.v + self.rest + (current + 1) / (2 * self.tau)}


def truth_values(self, state, current, conductance):
    low, high = state.v > 0.3, state.v > 0.6
    either, both = low + high, torch.minimum(low * high, torch.ones_like(low))
    return {"v": 0.5 * state.v - (either + self.mask).double() / 8 + (~both).to(state.v.dtype) / 4}


def as_logic(self, state, current, conductance):
    either = torch.where((state.v > 0.3) | self.mask, 0.125, 0.0)
    return {"v": 0.5 * state.v - either + torch.where(state.v > 0.6, 0.0, 0.25)}


@pytest.mark.full_but("in_place-as_formulas-False-cpu", "truth_values-as_logic-False-triton")
@every_backend
@pytest.mark.parametrize("in_network", [False, True])
@pytest.mark.parametrize(("written", "meant"), [(in_place, as_formulas), (truth_values, as_logic)])
def test_in_place_and_boolean_arithmetic_mean_the_same_everywhere(written, meant, in_network, name):
    def build(integrate):
        rest, tau = torch.full((SIZE,), 0.1, dtype=F64), torch.full((SIZE,), 4.0, dtype=F64)
        cell = type("Cell", (st.LI,), {"integrate": integrate})(tau, rest=rest)
        cell.register_buffer("mask", torch.arange(SIZE) == 1)
        return network(cell, weight=0.1)[0] if in_network else cell

    model, x = build(written), drive(10) / 2
    given, before = x.clone(), {key: value.clone() for key, value in model.state_dict().items()}
    with st.backend(name):
        assert_close(model(given), on_reference(build(meant), x))
    assert_close((given, dict(model.state_dict())), (x, before))


@pytest.mark.full_but("reference*")
@pytest.mark.parametrize("in_network", [False, True])
def test_a_constant_that_is_edited_in_place_is_checked_again(in_network, backend):
    def build(tau):
        cell = st.LI(torch.tensor([tau]), rest=-65.0)
        return cell, network(cell, weight=1.0)[0].float() if in_network else cell

    (cell, model), x = build(10.0), torch.zeros(300, 1, 5)
    x[0] = 1
    model(x)
    cell.tau.fill_(1e6)
    found = model(x)
    assert torch.equal(found, build(1e6)[1](x))
    assert (found[-1] < found[1]).all()
    cell.tau.fill_(-1.0)
    with pytest.raises(ValueError, match="tau must be above 0"):
        model(x)
