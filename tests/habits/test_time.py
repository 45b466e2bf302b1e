"""One rule turns times into steps, and nothing is lost to it."""

import math
from fractions import Fraction

import pytest
import torch
from habits import F64, SIZE, every_backend, network
from torch.testing import assert_close

import spiketorch as st
from spiketorch.functional import whole_steps


def nearest(steps):
    return math.floor(steps + Fraction(1, 2))


def relay(dt=1.0, **link):
    """Its voltage is the sum of what has arrived."""
    return network(st.LI(math.inf), dt, **{"weight": 1.0, "connector": st.OneToOne(), **link})


@pytest.mark.parametrize("dt", ["1", "0.1", "0.05", "0.3"])
def test_ties_go_to_the_later_step_for_numbers_and_any_tensor(dt):
    times = [float(Fraction(dt) * (2 * k + 1) / 2) for k in range(2000)]
    wanted, dt = list(range(1, 2001)), float(dt)
    assert [whole_steps(time, dt) for time in times] == wanted
    for dtype in (torch.float32, F64):
        assert whole_steps(torch.tensor(times, dtype=dtype), dt).tolist() == wanted
    assert [whole_steps(time - dt / 100, dt) + 1 for time in times] == wanted


@pytest.mark.parametrize("form", [float, torch.tensor])
@pytest.mark.parametrize(("ms", "steps"), [(0.15, 2), (0.25, 3), (0.35, 4), (0.45, 5)])
def test_delays_and_refractory_periods_round_alike(ms, steps, form, backend):
    pulse = torch.zeros(8, 1, SIZE, dtype=F64)
    pulse[0] = 1
    assert st.Delay(form(ms), dt=0.1)(pulse)[:, 0, 0].argmax() == steps
    assert relay(0.1, delay=form(ms))[0](pulse)[:, 0, 0].argmax() == steps
    fired = st.IF(refractory=form(ms), dt=0.1)(torch.ones(8, 1))
    assert fired[1:].argmax() == steps


@pytest.mark.full_but("5/2-0-reference")
@every_backend
@pytest.mark.parametrize(("hold", "rest"), [("50/3", "0"), ("5/2", "0"), ("13/10", "12/5")])
def test_a_schedule_and_its_windows_keep_a_fractional_period(hold, rest, name):
    hold, period = Fraction(hold), Fraction(hold) + Fraction(rest)
    count = 7 if name == "triton" else 300
    net = st.Network()
    net.add("in", st.Poisson(), count)
    frames = st.Schedule(1000 * torch.eye(count), hold=float(hold), rest=float(Fraction(rest)))
    with st.backend(name):
        out = net.run(frames.duration, {"in": frames}, record="in.binned", every=float(period))
    held = [nearest(k * period + hold) - nearest(k * period) for k in range(count)]
    assert torch.equal(out["in.binned"][:, 0], torch.tensor(held).float().diag())


@pytest.mark.full_but("cpu", "reference")
@every_backend
def test_sampling_and_normalisation_keep_a_fractional_period(name):
    class Growing(st.Rule):
        def drift(self, state):
            return torch.ones_like(state.w)

    options = {"rule": Growing(w_max=math.inf), "normalize": st.Normalize(1.0, every=2.5)}
    net, _ = relay(**options)
    with st.backend(name):
        each = net.run(21.0, record="in->out.weight")["in->out.weight"][:, 0]
        some = net.run(21.0, record="in->out.weight", every=10 / 3)["in->out.weight"][:, 0]
    assert (each < 2.5).nonzero()[:, 0].tolist() == [0, 3, 5, 8, 10, 13, 15, 18, 20]
    assert_close(some, each[[2, 6, 9, 12, 16, 19]])


def test_a_schedule_that_steps_would_skip_through_is_refused():
    net = st.Network()
    net.add("in", st.Poisson(), 1)
    with pytest.raises(ValueError, match="would skip some"):
        net.run(3.0, {"in": st.Schedule(torch.ones(9, 1), hold=0.7)})


def test_every_given_spike_is_played_or_named(backend):
    net, _ = relay()
    times = st.SpikeTimes([0.5, 1.5, 2.5, 2.6, 9.5, 9.99], [0] * 6)
    out = net.run(10.0, {"in": times}, record=["in.count", "in.events"])
    assert out["in.events"][:, 0].tolist() == [1, 2, 3, 3, 9, 9]
    assert out["in.count"].sum() == 6
    with pytest.warns(RuntimeWarning, match="not played"):
        net.run(9.0, {"in": times})


@pytest.mark.full_but("Dense-1-reference")
@every_backend
@pytest.mark.parametrize("batch", [1, 2])
@pytest.mark.parametrize("connector", [st.Dense, st.OneToOne])
def test_each_of_several_spikes_in_a_step_counts_for_a_rule(connector, batch, name):
    class Counting(st.Rule):
        def __init__(self):
            super().__init__(w_max=math.inf)
            self.constant("tau", 1 / math.log(2), above=0, single=True)
            self.trace("x", "pre", tau="tau")
            self.trace("c", "synapse")

        def on_pre(self, state):
            return {"w": 2 * state.w + state.x, "x": state.x + 1, "c": state.c + state.x}

    net, link = network(st.LI(math.inf), weight=1.0, connector=connector(), rule=Counting())
    x = torch.zeros(3, batch, SIZE, dtype=F64)
    x[0], x[1] = 1, torch.tensor([0, 1, 2, 3, 0.5])
    with st.backend(name):
        out = net.run(3.0, {"in": x}, record=["in->out.x", "in->out.c"])
    # After the first spike, w = 2 and x = 1, which halves in a step.
    wanted = {"w": [2, 4.5, 10.5, 23.5, 4.5], "x": [0.5, 1.5, 2.5, 3.5, 1.5]}
    wanted["c"] = [0, 0.5, 2, 4.5, 0.5]
    found = {"w": link.weight, **{key: out[f"in->out.{key}"][-1] for key in "xc"}}
    for key, values in found.items():
        assert_close(values, torch.tensor(wanted[key], dtype=F64).expand_as(values))


@pytest.mark.full_but("reference")
def test_two_spikes_in_one_step_potentiate_twice_as_much(backend):
    def change(times):
        net, link = network(st.LIF(threshold=50.0), weight=0.1, rule=st.PairSTDP(skips_ties=True))
        net.add("teacher", st.Input(), 1)
        net.connect("teacher", "out", weight=100.0)
        given = st.SpikeTimes(times, [0] * len(times))
        net.run(9.0, {"in": given, "teacher": st.SpikeTimes([5.0], [0])})
        return link.weight[0, 0] - 0.1

    assert_close(change([1.9, 2.1]), 2 * change([2.0]))
    assert change([2.0]) > 0
    assert change([4.9, 5.1]).abs() < 1e-12


@pytest.mark.full_but("reference")
def test_a_change_of_dt_keeps_what_is_under_way(backend):
    cell, delay = st.IF(refractory=10.0), st.Delay(6.0)
    net, _ = network(st.IF(refractory=10.0), weight=0.0)
    net.inject("out", st.InjectedCurrent(100.0))
    model = torch.nn.ModuleList([cell, delay, net])
    with st.carry(model) as state:
        cell(torch.ones(3, 1))
        delay(torch.tensor([[1.0], [0.0], [0.0]]))
        net.run(3.0)
        saved = state.state_dict()
    cell.dt = delay.dt = net.dt = 0.5
    with st.carry(model, saved):
        assert cell(torch.ones(30, 1)).argmax() == 16
        assert delay(torch.zeros(30, 1))[:, 0].nonzero().tolist() == [[6]]
        assert net.run(15.0, record="out.events")["out.events"][0, 0] == 16


def test_a_change_of_dt_under_spikes_in_flight_is_refused():
    net, _ = relay(delay=3.0)
    with st.carry(net):
        net(torch.ones(2, 1, SIZE))
        net.dt = 0.5
        with pytest.raises(ValueError, match="spikes in flight"):
            net.run(1.0)


def test_long_times_round_alike_as_numbers_and_in_float32():
    times = 1e5 * torch.rand(5000)
    wanted = [st.functional.whole_steps(time, 0.1) for time in times.tolist()]
    assert st.functional.whole_steps(times, 0.1).tolist() == wanted
