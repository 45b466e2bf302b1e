"""SRM0 as a layer, and the codes that go with it."""

import math

import pytest
import torch
from cells import F64, learn
from test_backends import assert_agree
from torch.testing import assert_close

import spiketorch as st
from spiketorch.encode import linear_latency, psp_latency, synchrony


def steps_of(spikes):
    return spikes.flatten().nonzero().flatten().tolist()


@pytest.mark.parametrize(
    ("dt", "clears", "expected"),
    [(0.1, False, [0, 11, 27, 52]), (1.0, False, [0, 2, 5]), (0.1, True, [0])],
)
def test_one_strong_input_causes_a_burst(dt, clears, expected):
    x = torch.zeros(round(15 / dt), 1)
    x[0] = 10
    with st.backend("reference"):
        assert steps_of(st.SRM0(dt=dt, clears=clears)(x)) == expected


def test_input_in_the_dead_time_fires_no_spike_but_is_kept():
    x = torch.zeros(11, 1, dtype=F64)
    x[0], x[4] = 1, 1e3
    with st.backend("reference"):
        out = st.SRM0(dt=0.1).record(x, variables=["h"])
    assert steps_of(out["spikes"]) == [0, 10]
    assert out["h"][10].item() == pytest.approx(math.exp(-0.2) + 1e3 * math.exp(-0.12))


def test_a_conductance_shunts_a_psp_from_its_first_step():
    cell = st.SRM0(synapse=[st.Jump(), st.Conductance(math.inf, reversal=0.0)])
    jump, shunt = torch.zeros(2, 6, 1, dtype=F64)
    jump[2], shunt[0] = 1.5, 1.0
    with st.backend("reference"):
        out = cell.record(jump, shunt)
    assert not out["spikes"].any()
    assert_close(out["v"][2:, 0], 0.75 * torch.exp(-torch.arange(4, dtype=F64) / 5))


def test_the_gradient_of_a_spike_is_the_surrogate_times_the_psp():
    x = torch.zeros(4, 1, dtype=F64)
    x[0] = 0.8
    with st.backend("reference"):
        st.SRM0()(x.requires_grad_())[3].backward()
    psp = torch.exp(-torch.arange(3, -1, -1, dtype=F64) / 5)
    assert_close(x.grad[:, 0], psp / (1 + (math.pi * (0.8 * psp[0] - 1)) ** 2))


@pytest.mark.full_but("triton-False")
@pytest.mark.parametrize("clears", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_backends_agree_on_spikes_and_gradients(clears, fused):
    constants = {"threshold": learn(1.0), "stretch": learn(0.8), "depth": learn(3.0, 21)}
    synapse = [st.Jump(), st.Conductance(learn(3.0), reversal=-0.5)] if clears else None
    cell = st.SRM0(learn(5.0, 21), dt=0.5, clears=clears, synapse=synapse, **constants).double()
    inputs = [torch.rand(24, 2, 21, dtype=F64) * size for size in (0.7, 0.1)[: 1 + clears]]
    assert_agree(cell, inputs, fused, chunks=[9, 15])


@pytest.mark.slow
def test_a_layer_learns_by_surrogate_gradients():
    x = psp_latency(0.21 + 0.79 * torch.rand(64, 10), 20.0)
    labels = (x[:, :, 0].argmax(0) > x[:, :, 1].argmax(0)).long()
    model = torch.nn.Sequential(torch.nn.Linear(10, 64), st.SRM0(), torch.nn.Linear(64, 2))
    optimiser = torch.optim.Adam(model.parameters(), lr=0.02)
    for _ in range(100):
        optimiser.zero_grad()
        scores = model(x).mean(0)
        torch.nn.functional.cross_entropy(scores, labels).backward()
        optimiser.step()
    assert model[1].last_backend == "cpu"
    assert (scores.argmax(1) == labels).float().mean() > 0.95


@pytest.mark.parametrize("dt", [1.0, 0.5, 0.1])
@pytest.mark.parametrize("dtype", [torch.float16, torch.float32, F64])
def test_each_code_fires_once_at_its_time(dt, dtype):
    def times(spikes):
        assert (spikes.dtype, len(spikes)) == (dtype, round(20 / dt))
        return [[step * dt for step in steps_of(train)] for train in spikes.T]

    x = torch.tensor([0.0, 0.25, 1.0], dtype=dtype)
    assert times(linear_latency(x, 20.0, dt, span=8.0)) == [[10], [8], [2]]
    x = torch.tensor([0.0, 0.2, 0.2025, math.exp(-1.2), 1.0], dtype=dtype)
    assert times(psp_latency(x, 20.0, dt)) == [[], [], [0], [2], [8]]
    x = torch.tensor([1, 0, 1], dtype=dtype)
    assert times(synchrony(x, 20.0, dt, at=3.0)) == [[3], [], [3]]


def test_codes_take_any_shape_and_the_least_value_in_reach():
    assert steps_of(psp_latency(torch.tensor(math.exp(-1.6)), 20.0, 0.1)) == [0]
    assert linear_latency(torch.rand(0, 3), 11.0).shape == (11, 0, 3)
    assert synchrony(torch.rand(2, 3) > 0.5, 4.0).shape == (4, 2, 3)


@pytest.mark.parametrize("code", [linear_latency, psp_latency, synchrony])
@pytest.mark.parametrize("bad", [-0.01, 1.01, math.nan, math.inf])
def test_a_value_outside_a_codes_range_is_refused(code, bad):
    with pytest.raises(ValueError, match=r"must be from 0 to 1|NaN or infinity"):
        code(torch.tensor([1.0, bad]), 20.0)


@pytest.mark.parametrize(
    ("code", "options", "message"),
    [
        (linear_latency, {"reference": 20.0}, "make duration at least 21"),
        (linear_latency, {"span": 11.0}, "would fire before time 0"),
        (psp_latency, {"reference": 30.0}, "make duration at least 29"),
        (psp_latency, {"delay": 11.0}, "no spike arrives"),
        (psp_latency, {"tau": 0.0}, "tau must be finite and positive"),
        (synchrony, {"at": -1.0}, "zero or positive"),
        (synchrony, {}, "only 0 and 1"),
    ],
)
def test_a_code_that_cannot_be_played_is_refused(code, options, message):
    with pytest.raises(ValueError, match=message):
        code(torch.tensor([0.5]), 20.0, **options)
