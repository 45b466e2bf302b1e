"""Modules written outside the library get the same kernels."""

import copy
import math
import warnings

import pytest
import torch
from circuits import F64, assert_same, pair, pulses, random_spikes

import spiketorch as st


class Quadratic(st.Neuron):
    """With adaptation, and a learned bias that both of its methods change."""

    def __init__(self):
        super().__init__(refractory=1.0)
        self.constant("tau", 8.0, above=0)
        self.constant("threshold", 2.0)
        self.register_buffer("kick", torch.linspace(0.1, 0.5, 20))
        self.transient("v", initial=-0.1)
        self.transient("u")
        self.learned("bias")

    def integrate(self, state, current, conductance):
        slope = state.v**2 - state.u + state.bias + current - conductance * state.v
        return {
            "v": state.v + self.dt / self.tau * slope,
            "u": state.u * torch.exp(-self.dt / 30),
            "bias": state.bias + 1e-3 * torch.tanh(1 - state.v),
        }

    def on_spike(self, state):
        return {"v": -0.5, "u": state.u + self.kick, "bias": state.bias - 0.01}


class GatedAlpha(st.Synapse):
    def __init__(self):
        super().__init__()
        self.constant("tau", 3.0, above=0)
        self.transient("rise")
        self.transient("g")

    def step(self, state, arriving, v):
        decay = torch.exp(-self.dt / self.tau)
        g = (state.g + state.rise * self.dt / self.tau) * decay
        opened = g * torch.sigmoid(v)
        return {"rise": state.rise * decay + arriving, "g": g}, st.Drive(0.0, 3 * opened, opened)


class Tagging(st.Rule):
    """Per-synapse state, and the target's variables."""

    def __init__(self):
        super().__init__(w_max=2.0)
        self.constant("tau", 10.0, above=0, single=True)
        self.trace("x", "pre", tau="tau")
        self.trace("peak", "post")
        self.trace("tag", "synapse", tau="tau")

    def on_pre(self, state):
        change = 0.01 * state.tag * state.post.v + state.post.bias * 0.1
        return {"x": state.x + 1, "tag": state.tag * 0.9, "w": state.w + change}

    def on_post(self, state):
        w = torch.where(state.x > 0.5, state.w + 0.02, state.w - 0.01 * state.peak)
        return {"tag": state.tag + state.x * state.w, "peak": state.post.v.clamp(max=3), "w": w}


@pytest.mark.full_but("1")
@pytest.mark.parametrize("batch", [1, 3])
def test_a_users_neuron_synapse_and_rule_run_fused(batch):
    weight = torch.rand(20, 7, dtype=F64)
    net = pair(
        Quadratic(), weight=weight, sources=7, targets=20, synapse=GatedAlpha(), rule=Tagging()
    )
    record = ["out.spikes", "out.u", "out.bias", "in->out.tag", "in->out.peak", "in->out.weight"]
    inputs = {"in": random_spikes(80, batch, 7)}
    with st.backend("reference"):
        expected = copy.deepcopy(net).run(80.0, inputs, record=record)
    with st.carry(net) as state:
        net.run(30.0, {"in": inputs["in"][:30]})
        state.load_state_dict(state.state_dict())
        out = net.run(50.0, {"in": inputs["in"][30:]}, record=record)
    assert out.backend == "cpu"
    assert out["out.spikes"].sum() > 20
    assert (out["in->out.weight"][-1] - weight).abs().min() > 0
    assert_same(out, {key: value[30:] for key, value in expected.items()})


class Softmax(st.Neuron):
    """Fires at random, by its share of the population's exp(v)."""

    def __init__(self):
        super().__init__()
        self.transient("v")
        self.transient("noise")

    def integrate(self, state, current, conductance):
        return {"noise": torch.randn_like(state.v)}

    def margin(self, state):
        odds = torch.exp(state.v - state.v.amax(-1, keepdim=True))
        return odds / odds.sum(-1, keepdim=True) - torch.rand_like(state.v)


@pytest.mark.full_but("reference")
@pytest.mark.usefixtures("backend")
def test_a_neuron_may_draw_random_numbers_and_read_its_population():
    net, v = st.Network(), torch.linspace(-1, 1, 19)
    net.add("cells", Softmax(), size=19, initial={"v": v - 1000})
    out = net.run(200.0, record=["cells.spikes", "cells.noise"], batch=200)
    assert (out["cells.spikes"].mean((0, 1)) - v.softmax(0)).abs().max() < 0.007
    noise = out["cells.noise"]
    moments = [noise.pow(k).mean().item() for k in (1, 2, 4)]
    assert moments == pytest.approx([0, 1, 3], abs=0.01, rel=0.02)
    for axis in range(3):
        assert (noise * noise.roll(1, axis)).mean().abs() < 0.006


def neuron_with(step):
    class Odd(st.LI):
        def integrate(self, state, current, conductance):
            return step(self, state)

    return Odd()


TABLE = torch.ones(1, dtype=F64)


@pytest.mark.parametrize(
    ("step", "cause"),
    [
        (lambda self, s: {"v": torch.cumsum(s.v, -1)}, "cumsum"),
        (lambda self, s: {"v": s.v.roll(1)}, "roll"),
        (lambda self, s: {"v": s.v if s.v > 0 else -s.v}, "torch.where"),
        (lambda self, s: {"v": s.v * math.exp(-self.dt / self.tau)}, "torch.exp"),
        (lambda self, s: {"v": s.v * TABLE}, "self.constant"),
    ],
)
def test_what_cannot_be_traced_is_named_in_an_error_or_one_warning(step, cause):
    net = pair(neuron_with(step))
    with st.backend("cpu"), pytest.raises(st.BackendError, match=f"Odd.*{cause}"):
        net.run(1.0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert [net.run(1.0).backend for _ in range(2)] == ["reference"] * 2
    assert [cause in str(warning.message) for warning in caught] == [True]


@pytest.mark.usefixtures("backend")
def test_mistakes_in_a_definition_are_explained():
    with pytest.raises(ValueError, match="sets 'u', but may set only: v"):
        pair(neuron_with(lambda self, s: {"u": s.v})).run(1.0)
    with pytest.raises(AttributeError, match="no state variable 'u'"):
        pair(neuron_with(lambda self, s: {"v": s.u})).run(1.0)
    with pytest.raises(TypeError, match="must return a dict"):
        pair(neuron_with(lambda self, s: s.v)).run(1.0)

    class Mixed(st.PairSTDP):
        def on_pre(self, state):
            return {"x": state.x + state.w}

    with pytest.raises(ValueError, match="side='synapse'"):
        pair(st.LIF(), rule=Mixed()).run(3.0, {"in": pulses(3, 0)})


@pytest.mark.full_but("reference")
@pytest.mark.usefixtures("backend")
def test_a_rule_that_makes_a_weight_nan_is_reported():
    class Broken(st.Rule):
        def on_pre(self, state):
            return {"w": torch.sqrt(-state.w)}

    with pytest.raises(FloatingPointError, match=r"in->out\.weight became NaN"):
        pair(st.LIF(), rule=Broken()).run(3.0, {"in": pulses(3, 0)})
