"""Three-factor STDP, and the modulator and drift that it is made of."""

import copy
import math

import pytest
import torch
from circuits import F64, assert_same, random_spikes, taught
from modulated import CONNECTIONS, modulated, rewarded_inputs, three_factor
from torch.testing import assert_close
from triton_cases import agree, outcome

import spiketorch as st
from spiketorch.network import fused as engine

UNBOUNDED = {"w_min": -math.inf, "w_max": math.inf}


def rewardable(rule, size=1):
    net = taught(rule, weight=0.0, size=size)
    net.add("reward", st.Input(), size=size)
    net.connect("reward", "out", weight=1.0, connector=st.OneToOne(), synapse=st.Modulator())
    return net


def final_change(pre, post, reward):
    net = rewardable(st.ThreeFactorSTDP(**UNBOUNDED))
    inputs = {"in": st.SpikeTimes([pre], [0]), "teacher": st.SpikeTimes([post], [0])}
    inputs["reward"] = st.SpikeTimes([500.0], [0], amplitudes=[reward])
    with st.backend("cpu"):
        net.run(5000.0, inputs)
    return net.projections["in->out"].weight.item()


@pytest.mark.parametrize(
    ("pre", "post", "reward", "expected"),
    [(0, 5, 0.01, 0.6162), (5, 0, 0.01, -0.6698), (0, 5, -0.01, -0.6162), (0, 5, 0, 0)],
)
def test_one_pair_and_a_late_reward_give_the_closed_form(pre, post, reward, expected):
    assert final_change(pre, post, reward) == pytest.approx(expected, abs=1e-4)


def test_a_pair_in_one_step_adds_nothing():
    assert final_change(3, 3, 0.01) == pytest.approx(0, abs=1e-12)


def event_driven(pre, post, rewards, end, rule):
    """The change of one synapse, by jumping from event to event."""
    kappa = rule.tau_c * rule.tau_m / (rule.tau_c + rule.tau_m)
    w = c = m = now = 0.0
    for t in sorted({*pre, *post, *rewards, end}):
        w += c * m * kappa * -math.expm1(-(t - now) / kappa)
        c, m, now = c * math.exp((now - t) / rule.tau_c), m * math.exp((now - t) / rule.tau_m), t
        if t in pre:
            c -= rule.a_minus * sum(math.exp((s - t) / rule.tau_y) for s in post if s < t)
        if t in post:
            c += rule.a_plus * sum(math.exp((s - t) / rule.tau_x) for s in pre if s < t)
        m += rewards.get(t, 0.0)
    return w


def test_random_trains_match_an_event_driven_sum(backend):
    steps, rule = 400 if backend == "reference" else 2500, st.ThreeFactorSTDP(**UNBOUNDED)
    net = rewardable(rule, size=3)
    inputs = {name: random_spikes(steps, 1, 3, 0.03) for name in ("in", "teacher", "reward")}
    inputs["reward"] *= 1e-3 * torch.randn(steps, 1, 3, dtype=F64)
    net.run(float(steps), inputs)

    def arrivals(name, neuron):
        values = inputs[name][:-1, 0, neuron]
        return {t + 1: float(values[t]) for t in values.nonzero()[:, 0].tolist()}

    expected = [
        event_driven(arrivals("in", j), arrivals("teacher", i), arrivals("reward", i), steps, rule)
        for i in range(3)
        for j in range(3)
    ]
    weight = net.projections["in->out"].weight.flatten()
    assert weight.abs().max() > 0.01
    assert_close(weight, torch.tensor(expected, dtype=F64), atol=1e-9, rtol=0)


QUICK = {("sparse", True), ("dense", False)}
LAYOUTS = [
    pytest.param(kind, delays, marks=() if (kind, delays) in QUICK else pytest.mark.slow)
    for kind in CONNECTIONS
    for delays in (False, True)
]


@pytest.mark.parametrize(("kind", "delays"), LAYOUTS)
@pytest.mark.parametrize("batch", [1, 3])
def test_lazy_updates_equal_the_reference_under_clipping_and_punishment(kind, delays, batch):
    net = modulated(kind, three_factor(), delays)
    link = next(iter(net.projections.values()))
    result = agree(net, 120, rewarded_inputs(120, batch), backend="cpu")
    weight = result[f"projections.{link.name}.weight"]
    assert not torch.equal(weight, link.weight)
    assert ((weight == 0) | (weight == 0.55)).any()


@pytest.mark.parametrize(("kind", "delays"), LAYOUTS)
def test_triton_agrees(kind, delays):
    pytest.importorskip("triton")
    net = modulated(kind, three_factor(), delays)
    link = next(iter(net.projections.values()))
    result = agree(net, 7, rewarded_inputs(7, 2))
    assert not torch.equal(result[f"projections.{link.name}.weight"], link.weight)


@pytest.mark.slow
def test_normalised_and_summed_drift_agrees(fused):
    net = modulated("sparse", three_factor(reduction="sum"), normalize=st.Normalize(4.0, every=4.0))
    for batch in (1, 2):
        assert agree(net, 10, rewarded_inputs(10, batch), backend=fused)["in->a.c"].any()


def test_recorded_weights_are_up_to_date():
    net, inputs = modulated("dense", three_factor()), rewarded_inputs(60, 1)
    record = ["in->a.weight", "in->a.c", "in->a.m"]
    history = agree(net, 60, inputs, backend="cpu", record=record, every=7.0)["in->a.weight"]
    assert (history.diff(dim=0) != 0).flatten(1).any(1).all()


def test_pieces_equal_one_run():
    net, inputs = modulated("dense", three_factor()), rewarded_inputs(60, 1)
    cuts = [("cpu", 0, 1), ("cpu", 1, 23), ("reference", 23, 30), ("cpu", 30, 60)]
    pieces = [(name, b - a, {k: v[a:b] for k, v in inputs.items()}) for name, a, b in cuts]
    whole, cut = outcome(net, [("cpu", 60, inputs)]), outcome(net, pieces)
    kept = [key for key in whole if not key.endswith(".spikes")]
    assert_same({key: cut[key] for key in kept}, {key: whole[key] for key in kept})


def test_an_interrupted_run_leaves_the_weights_of_its_last_step(monkeypatch):
    net, inputs = modulated("dense", three_factor(tau_c=1e4)), rewarded_inputs(3000, 1)
    twin, play = copy.deepcopy(net), engine.cpu.Simulation.play

    def interrupted(simulation, run):
        simulation._chunk = 37
        chunks = play(simulation, run)
        next(chunks)
        chunks.close()
        raise KeyboardInterrupt

    with st.backend("cpu"):
        twin.run(37.0, {key: value[:37] for key, value in inputs.items()})
        monkeypatch.setattr(engine.cpu.Simulation, "play", interrupted)
        with pytest.raises(KeyboardInterrupt):
            net.run(3000.0, inputs)
    assert_same(net.state_dict(), twin.state_dict())


def test_the_modulator_can_be_set_between_runs(backend):
    net = rewardable(st.ThreeFactorSTDP(tau_c=math.inf, tau_m=math.inf, **UNBOUNDED))
    with st.carry(net):
        net.run(20.0, {"in": st.SpikeTimes([0.0], [0]), "teacher": st.SpikeTimes([10.0], [0])})
        assert net.projections["in->out"].weight.item() == 0
        net.run(50.0, initial={"in->out.m": -0.01})
    assert net.projections["in->out"].weight.item() == pytest.approx(-0.5 / math.e)


def test_eval_freezes_the_weights_and_a_modulator_leaves_the_neuron_alone():
    net, inputs = modulated("dense", three_factor()).eval(), rewarded_inputs(40, 1)
    rewarded = outcome(net, [("reference", 40, inputs)], record=["a.v"])
    unrewarded = outcome(net, [("reference", 40, {"in": inputs["in"]})], record=["a.v"])
    assert torch.equal(rewarded["projections.in->a.weight"], net.projections["in->a"].weight)
    assert torch.equal(rewarded["a.v"], unrewarded["a.v"])
    assert rewarded["in->a.m"].any()


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_reward_that_is_no_number_is_refused(bad):
    net = rewardable(st.ThreeFactorSTDP())
    with pytest.raises(ValueError, match="none may be NaN or infinite"):
        st.SpikeTimes([1.0], [0], amplitudes=[bad])
    with pytest.raises(ValueError, match="'reward' contain NaN or infinity"):
        net.run(2.0, {"reward": torch.full((2, 1, 1), bad)})
    with pytest.raises(ValueError, match=r"initial in->out\.m"):
        net.run(2.0, initial={"in->out.m": bad})
