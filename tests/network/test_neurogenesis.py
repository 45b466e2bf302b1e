"""Pruning, and Mitchell's mechanism against its formulas."""

import copy
import io
import math
import pickle
import statistics

import pytest
import torch
from circuits import F64, assert_same, pair, pulses, random_spikes
from spiketorch_kernels.cpu import native
from torch import nn

import spiketorch as st
from spiketorch.models import Mitchell

pytestmark = pytest.mark.usefixtures("reference")


@pytest.fixture
def reference():
    with st.backend("reference"):
        yield


def layered(weight=0.0, rule=None, **options):
    """Three inputs, two hidden neurons and two outputs. Nothing is born or dies unless asked."""
    net = st.Network().double()
    net.add("inputs", st.Input(), size=3)
    for pre, name in (("inputs", "hidden"), ("hidden", "outputs")):
        net.add(name, st.LIF(1e-6), size=2)
        net.connect(pre, name, weight=weight, rule=copy.deepcopy(rule))
    return st.Neurogenesis(net, **{"birth_rate": 0.0, "n_d": -1.0, **options})


def set_levels(growth, levels):
    for cell, level in zip(everyone(growth), levels, strict=True):
        cell.level = level


def everyone(growth):
    return [cell for layer in growth.cells.values() for cell in layer]


def synapses(growth):
    return {
        name: list(zip(*(end.tolist() for end in link.edges()), strict=True))
        for name, link in growth.network.projections.items()
    }


def test_pruning_removes_weak_learned_synapses_in_training():
    net = pair(st.LIF(), weight=[[0.05, 0.1, 0.5, -0.5]], sources=4, rule=st.PairSTDP())
    fixed = net.connect("in", "out", weight=0.01)
    assert st.Pruning()(net.eval()) == 0
    assert st.Pruning()(net.train()) == 2
    assert net.projections["in->out"].edges()[0].tolist() == [2, 3]
    assert fixed.synapse_count == 4
    assert st.Pruning(0.02, [fixed.name])(net) == 4


def test_the_modulator_decays_rises_and_saturates():
    growth, spikes = layered(tau_n=20.0, n_s=0.2), random_spikes(60, 1, 3, 0.3)
    spikes[..., 2] = 0
    expected = torch.full((3,), 0.5, dtype=F64)
    for step in spikes[:, 0]:
        expected *= math.exp(-1 / 20)
        expected += step * (1 - expected).clamp(max=0.2)
    for piece in spikes.split(25):
        growth.run(len(piece), {"inputs": piece})
    assert [cell.level for cell in growth.cells["inputs"]] == pytest.approx(expected.tolist())


def test_a_dip_kills_a_hidden_neuron_even_if_it_recovers():
    growth = layered(tau_n=10.0, n_s=1.0, n_d=0.05)
    net = growth.network
    net.add_synapses("inputs->hidden", [0, 1], [0, 1], weight=2.0)
    spikes = pulses(30, 28, size=3)
    spikes[10, 0, 1] = 1  # Without this, 0.5·exp(−t/10) is under 0.05 from 24 ms on.
    survivor = growth.cells["hidden"][1]
    with st.carry(net) as state:
        assert growth.run(30, {"inputs": spikes}, record="hidden.count")["hidden.count"].all()
        assert state.state_dict()["modules"][""]["hidden.history"].tolist() == [[[1.0]]]
    assert growth.cells["hidden"] == [survivor]
    assert len(growth.cells["outputs"]) == 2
    assert synapses(growth)["hidden->outputs"] == [(0, 0), (0, 1)]


def test_a_layer_can_die_out_and_be_born_again():
    growth = layered(tau_n=1.0, n_d=0.05, birth_rate=100.0, s_n=0.0, s_d=0.0, s_max=9)
    growth.run(5.0)
    assert not growth.cells["hidden"]
    assert not any(synapses(growth).values())
    growth.run(5.0)
    assert growth.network.populations["hidden"].size == len(growth.cells["hidden"]) == 1
    assert [len(pairs) for pairs in synapses(growth).values()] == [3, 2, 0]


def test_births_follow_the_schedule():
    growth = layered(birth_rate=250.0, t_max=12.0, s_max=0)
    for _ in range(10):
        growth.run(2.0)
    assert [cell.born for cell in growth.cells["hidden"]] == [None, None, 4, 8, 12]
    jittery = layered(birth_rate=10.0, sigma_r=15.0)
    intervals = [jittery._interval() for _ in range(2000)]
    assert statistics.fmean(intervals) == pytest.approx(100, abs=4 * 15 / math.sqrt(2000))
    assert statistics.stdev(intervals) == pytest.approx(15, rel=0.07)


@pytest.mark.parametrize(
    ("seek", "levels", "expected"),
    [
        ("active", [0.1, 0, 0, 0, 0.3, 0, 0.6], (0.75, 0.9, 0)),
        ("inactive", [0.9, 1, 1, 1, 0.7, 1, 0.4], (0.75, 0.9, 0)),
        ("active", [0.0] * 7, (3 / 7, 0.5, 0)),
    ],
)
def test_a_newborn_sits_at_the_weighted_centroid(seek, levels, expected):
    growth = layered(tau_n=math.inf, birth_rate=1000.0, seek=seek)
    set_levels(growth, levels)
    growth.run(1.0)
    assert growth.cells["hidden"][-1].position == pytest.approx(expected)


def test_the_centroids_noise_is_lognormal():
    growth = layered(sigma_n=0.3)
    set_levels(growth, [1, 0, 0, 0, 0, 1, 0])
    # x = b/(a + b) for the two weights, so its logit is the difference of two normals.
    logits = torch.tensor([growth._birthplace()[0] for _ in range(2000)]).logit()
    assert logits.std() == pytest.approx(0.3 * math.sqrt(2), rel=0.07)


def test_connection_frequencies_match_the_formula():
    growth, position, trials = layered(s_n=2.0, s_d=0.8, s_max=2), (0.4, 0.1, 0.0), 10_000
    set_levels(growth, [0.9, 0.5, 1.0, 0.7, 0.95, 0.8, 0.6])
    joined = [
        growth.cells[name][k] for _ in range(trials) for name, k, _ in growth._partners(position)
    ]
    none, one = 1.0, 0.0  # The chances of having that many synapses so far.
    for cell in sorted(everyone(growth), key=lambda cell: math.dist(cell.position, position)):
        p = cell.level**2 * math.exp(-0.8 * math.dist(cell.position, position))
        expected = p * (none + one)
        none, one = none * (1 - p), one * (1 - p) + none * p
        error = math.sqrt(expected * (1 - expected) / trials)
        assert joined.count(cell) / trials == pytest.approx(expected, abs=4 * error)


@pytest.mark.parametrize(("favoured", "link"), [(0, (2, 0)), (6, (0, 2))])
def test_the_lower_x_is_presynaptic(favoured, link):
    growth = layered(birth_rate=1000.0, s_n=0.0, s_d=0.0, s_max=7)
    set_levels(growth, [1.0 if k == favoured else 0.1 for k in range(7)])
    growth.run(1.0)
    found = synapses(growth)
    assert link in found["hidden->hidden"]
    assert sorted(found["inputs->hidden"][6:]) == [(0, 2), (1, 2), (2, 2)]
    assert sorted(found["hidden->outputs"][4:]) == [(2, 0), (2, 1)]


def test_random_directions_reach_back_from_the_outputs():
    growth = layered(birth_rate=1000.0, s_n=0.0, s_d=0.0, s_max=99, direction="random")
    growth.run(8.0)
    found = synapses(growth)
    assert 2 <= len(found["outputs->hidden"]) <= 14
    assert len(found["outputs->hidden"]) + len(found["hidden->outputs"]) == 4 + 16


class Counting(st.Rule):
    def on_pre(self, state):
        return {"w": state.w + 0.01}


class Drifting(st.Rule):
    def drift(self, state):
        return 0.0025 + 0 * state.w


@pytest.mark.parametrize("engine", ["reference", pytest.param("cpu", marks=pytest.mark.slow)])
@pytest.mark.parametrize("rule", [Counting(w_max=9), Drifting(w_max=9)], ids=["spikes", "drift"])
def test_youth_strengthens_and_hastens_and_then_ends(rule, engine):
    options = {"birth_rate": 1000.0, "t_max": 1.0, "s_max": 0, "t_enh": 8.0, "nu_enh": 3.0}
    growth = layered(rule=rule, **options)
    net = growth.network
    net.projections["inputs->hidden"].rule = None
    outgoing = net.projections["hidden->outputs"]
    with st.backend(engine), st.carry(net):
        growth.run(1.0)
        net.add_synapses("inputs->hidden", [0, 0, 1, 1], [0, 2, 0, 2], weight=[0.4, 0.4, 2, 2])
        net.add_synapses(outgoing, [0, 2], 0, weight=0.0)
        for gain, pace in [(1.25, 3), (1.25, 3), (1, 1)]:
            spikes, before = torch.zeros(4, 1, 3, dtype=F64), outgoing.weight[-2:].clone()
            spikes[0, 0, 0] = spikes[1, 0, 1] = 1
            v = growth.run(4.0, {"inputs": spikes}, record=["hidden.v"])["hidden.v"]
            assert v[1, 0].tolist() == pytest.approx([0.4, 0, 0.4 * gain])
            assert (outgoing.weight[-2:] - before).tolist() == pytest.approx([0.01, 0.01 * pace])


def lively():
    options = {"birth_rate": 100.0, "tau_n": 15.0, "n_d": 0.1, "s_n": 0.0, "t_enh": 15.0}
    return layered(0.6, st.PairSTDP(), **options)


def loaded(growth):
    file, fresh = io.BytesIO(), nn.Sequential(lively())
    torch.save(nn.Sequential(growth).state_dict(), file)
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    return fresh[0]


@pytest.mark.full_but("deepcopy")
@pytest.mark.parametrize("clone", [loaded, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_goes_on_growing_alike(clone):
    growth, pieces = lively(), random_spikes(60, 1, 3, 0.4).split(10)
    for piece in pieces[:3]:
        growth.run(10.0, {"inputs": piece})
    twin = clone(growth)
    for each in (growth, twin):
        torch.manual_seed(1)
        for piece in pieces[3:]:
            each.run(10.0, {"inputs": piece})
    assert growth.births == 6
    assert growth.deaths > 0
    assert twin.cells == growth.cells
    assert_same(twin.network.state_dict(), growth.network.state_dict(), tolerance=0)


def test_eval_freezes_it():
    growth = lively().eval()
    growth.run(30.0, {"inputs": random_spikes(30, 2, 3)})
    assert (growth.time, growth.births, growth.deaths) == (0, 0, 0)
    assert {cell.level for cell in everyone(growth)} == {0.5}


def test_mistakes_are_named():
    growth = layered()
    with pytest.raises(ValueError, match="batch of 1"):
        growth.run(2.0, {"inputs": random_spikes(2, 2, 3)})
    with pytest.raises(ValueError, match="batch of 1"):
        growth.run(2.0, initial={"hidden.v": torch.zeros(3, 2)})
    growth.network.add_neurons("inputs")
    with pytest.raises(ValueError, match="resized by something other"):
        growth.run(2.0)
    with pytest.raises(ValueError, match="tau_n must be above 0"):
        layered(tau_n=0.0)
    with pytest.raises(ValueError, match="projections from 'outputs' to 'hidden'"):
        st.Neurogenesis(Mitchell(), ("outputs", "hidden", "inputs"))


@pytest.mark.slow
def test_with_no_births_or_deaths_mitchells_network_learns_as_before():
    net, rates = Mitchell().double(), 60 * torch.rand(10, 10, dtype=F64)
    twin = copy.deepcopy(net)
    growth = st.Neurogenesis(twin, birth_rate=0.0, n_d=-1.0)
    with st.backend("cpu"):
        responses = []
        for each, run in ((net, None), (twin, growth.run)):
            torch.manual_seed(1)
            responses.append(each.present(rates, block=1, run=run)[:3])
    torch.testing.assert_close(*responses)
    for name, link in net.projections.items():
        torch.testing.assert_close(twin.projections[name].weight, link.weight.t().flatten())


@pytest.mark.slow
def test_births_youth_and_deaths_compile_nothing(monkeypatch):
    sources, address = [], native.address
    monkeypatch.setattr(native, "address", lambda *key: sources.append(key) or address(*key))
    torch.manual_seed(0)
    net = st.models.Mitchell()
    growth = st.Neurogenesis(net, tau_n=100.0, birth_rate=0.5, t_enh=1000.0)
    rows = torch.rand(20, 10)
    rows[9] = 0  # which kills the whole layer
    with st.backend("cpu"):
        net.present(net.encode(rows), block=1, run=growth.run)
    assert growth.births >= 5
    assert growth.deaths >= 6
    assert len(sources) > 5
    assert len(set(sources)) == 1
