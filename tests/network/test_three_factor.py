"""Three-factor STDP, and the modulator and drift that it is made of."""

import copy
import math

import pytest
import torch
from circuits import assert_same, taught
from modulated import CONNECTIONS, modulated, rewarded_inputs, three_factor
from triton_cases import agree, outcome

import spiketorch as st
from spiketorch.network._engine import fused as engine
from spiketorch.recipes.reward.acceptance import (
    event_driven_change,
    simulated_change,
    single_synapse,
)

UNBOUNDED = {"w_min": -math.inf, "w_max": math.inf}


def rewardable(rule, size=1):
    net = taught(rule, weight=0.0, size=size)
    net.add("reward", st.Input(), size=size)
    net.connect("reward", "out", weight=1.0, connector=st.OneToOne(), synapse=st.Modulator())
    return net


def test_one_synapse_follows_the_closed_forms():
    with st.backend("cpu"):
        checks = single_synapse()
    assert len(checks) == 5
    assert [check.name for check in checks if not check.passed] == []


def test_the_reference_equals_the_event_driven_sum():
    pre, post = {0, 7, 30, 31, 90}, {5, 30, 42, 85}
    trains = pre, post, {20: 0.01, 60: -0.03}, 150
    with st.backend("reference"):
        assert simulated_change(*trains, "cpu") == pytest.approx(
            event_driven_change(*trains), 1e-12
        )


def test_a_pair_in_one_step_adds_nothing():
    assert simulated_change([3], [3], {50: 0.01}, 200, "cpu") == pytest.approx(0, abs=1e-12)


QUICK = {("sparse", True), ("dense", False)}
LAYOUTS = [
    pytest.param(kind, delays, marks=() if (kind, delays) in QUICK else pytest.mark.slow)
    for kind in CONNECTIONS
    for delays in (False, True)
]


@pytest.mark.full_but("1-dense-False")
@pytest.mark.parametrize(("kind", "delays"), LAYOUTS)
@pytest.mark.parametrize("batch", [1, 3])
def test_lazy_updates_equal_the_reference_under_clipping_and_punishment(kind, delays, batch):
    net = modulated(kind, three_factor(), delays)
    link = next(iter(net.projections.values()))
    result = agree(net, 120, rewarded_inputs(120, batch), backend="cpu")
    weight = result[f"projections.{link.name}.weight"]
    assert not torch.equal(weight, link.weight)
    assert ((weight == 0) | (weight == 0.55)).any()


@pytest.mark.full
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


@pytest.mark.full_but("reference")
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
