"""Mistakes get an error that names the cause, before any kernel runs."""

import math

import pytest
import torch
from circuits import pair, pulses

import spiketorch as st


@pytest.fixture
def net():
    net = st.Network(dt=0.5)
    net.add("pixels", st.Poisson(), size=4)
    net.add("given", st.Input(), size=2)
    net.add("exc", st.LIF(), size=3)
    net.add("readout", st.LI(), size=3)
    net.connect("pixels", "exc", weight=torch.rand(3, 4))
    return net


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"pixels": torch.tensor([1.0, -1, 1, 1])}, "negative"),
        ({"pixels": torch.tensor([1.0, math.nan, 1, 1])}, "NaN"),
        ({"pixels": math.inf}, "infinity"),
        ({"pixels": 2001.0}, "above the 2000 Hz"),
        ({"pixels": torch.ones(2, 5)}, r"\[2, 5\].*size, 4"),
        ({"pixels": torch.ones(7, 2, 4)}, r"must be \[10, batch, 4\]"),
        ({"pixels": torch.ones(10, 1, 2, 2)}, r"must be \[10, batch, 4\]"),
        ({"pixels": torch.ones(4, device="meta")}, "on meta"),
        ({"pixels": st.Schedule(torch.ones(2, 4), hold=1.0)}, "lasts 2 ms"),
        ({"pixels": st.Schedule(torch.ones(2, 4), hold=0.1)}, "under one step"),
        ({"given": torch.ones(1, 2)}, r"must be \[10, batch, 2\]"),
        ({"given": torch.full((10, 1, 2), math.nan)}, "NaN"),
        ({"pixels": torch.ones(2, 4), "given": torch.ones(10, 3, 2)}, "batch sizes differ"),
        ({"pixel": 1.0}, "no population 'pixel'.*pixels"),
        ({"readout": 1.0}, "not a source"),
    ],
)
def test_bad_inputs(net, inputs, message):
    with pytest.raises(ValueError, match=message):
        net.run(5.0, inputs)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"record": ["ex.v"]}, "no population or projection 'ex'"),
        ({"record": ["exc.u"]}, "no variable 'u'.*v, spikes"),
        ({"record": ["readout.spikes"]}, "no variable 'spikes'"),
        ({"initial": {"exc.u": 1.0}}, "no transient variable 'exc.u'"),
        ({"initial": {"exc.v": torch.ones(4)}}, r"broadcast to \[batch, 3\]"),
        ({"initial": {"exc.v": math.nan}}, "NaN"),
        ({"duration": -1.0}, "duration"),
        ({"duration": math.inf}, "duration"),
        ({"every": 0.0}, "every"),
        ({"batch": -1}, "negative"),
    ],
)
def test_bad_run_options(net, options, message):
    with pytest.raises(ValueError, match=message):
        net.run(**{"duration": 5.0, **options})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weight": torch.ones(2, 3)}, r"must be \[3, 2\] \(post, pre\)"),
        ({"weight": math.nan}, "NaN"),
        ({"delay": 0.0}, "under one step"),
        ({"delay": 0.25}, "under one step"),
        ({"delay": -1.0}, "under one step"),
        ({"delay": torch.tensor([[1.0, 1], [1, 0.1], [1, 1]])}, "0.1 ms"),
        ({"delay": math.nan}, "NaN"),
        ({"delay": 1e30}, "limit"),
        ({"delay": torch.ones(2)}, r"must be \[3, 2\]"),
        ({"connector": st.OneToOne()}, "one size"),
        ({"synapse": st.Current(torch.ones(2))}, "3 of them"),
        ({"pre": "nowhere"}, "no population"),
        ({"pre": "readout"}, "never fires"),
        ({"post": "pixels"}, "is a source"),
        ({"name": "exc"}, "taken"),
    ],
)
def test_a_bad_projection_is_refused_and_leaves_no_trace(net, options, message):
    with pytest.raises(ValueError, match=message):
        net.connect(**{"pre": "given", "post": "exc", "weight": 1.0, **options})
    assert list(net.projections) == ["pixels->exc"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("exc", st.LIF(), 1), "taken"),
        (("a.b", st.LIF(), 1), "without a dot"),
        (("new", st.LIF(), 0), "positive"),
        (("new", st.LIF(torch.ones(3)), 2), "2 of them"),
        (("new", st.LIF(synapse=st.Current()), 2), "belong to projections"),
    ],
)
def test_bad_populations(net, arguments, message):
    with pytest.raises(ValueError, match=message):
        net.add(*arguments)


@pytest.mark.parametrize("tau", [0.0, -1.0, math.nan, torch.tensor([1.0, 0.0])])
@pytest.mark.parametrize(
    "make",
    [st.LIF, st.LI, st.Current, st.Conductance, st.Network, lambda tau: st.PairSTDP(tau_x=tau)],
)
def test_time_constants_must_be_positive(make, tau):
    with pytest.raises(ValueError, match=r"(tau|tau_x|dt) must be"):
        make(tau)


def test_later_assignments_are_checked_too(net):
    with pytest.raises(ValueError, match="tau must be above 0"):
        net.populations["exc"].neuron.tau = 0.0
    net.run(1.0)
    net.projections["pixels->exc"].weight.data = torch.ones(2, 2)
    with pytest.raises(ValueError, match=r"must be \[3, 4\]"):
        net.run(1.0)


def test_wrong_types_name_what_is_expected(net):
    with pytest.raises(TypeError, match=r"st\.LIF\(\)"):
        net.add("new", st.LIF, size=3)
    with pytest.raises(TypeError, match=r"st\.PairSTDP\(\)"):
        net.connect("given", "exc", weight=1.0, rule="stdp")
    with pytest.raises(TypeError, match="dict by population name"):
        net.run(1.0, torch.ones(4))
    with pytest.raises(ValueError, match="no backend 'gpu'"), st.backend("gpu"):
        net.run(1.0)


def test_state_too_large_for_memory_is_refused(net):
    with pytest.raises(MemoryError, match="smaller batch"):
        net.run(1.0, batch=10**12)


@pytest.mark.usefixtures("backend")
def test_nan_that_arises_in_a_run_is_reported():
    net = pair(st.LIF())
    net.projections["in->out"].weight.fill_(math.nan)
    with pytest.raises(FloatingPointError, match=r"in->out\.weight became NaN"):
        net.run(3.0, {"in": pulses(3, 0)})
