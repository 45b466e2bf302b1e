"""Adding and removing neurons and synapses, against oracles that never change structure."""

import copy
import io
import math
import pickle

import growth_oracle
import pytest
import torch
from circuits import F64, assert_same, forgetful, pair, plastic_circuit, pulses, random_spikes
from spiketorch_kernels.cpu import native
from torch import nn
from torch.testing import assert_close

import spiketorch as st

slow = pytest.mark.slow
GPU = "cuda" if torch.cuda.is_available() else "cpu"  # where triton runs


def everything(net, state):
    tensors = {**net.state_dict(), **state.state_dict()["modules"][""]}
    return {key: value.clone() for key, value in tensors.items()}


def growing():
    net = growth_oracle.build()
    net.allow_growth()
    return net


@pytest.mark.full_but("reference")
def test_random_edits_follow_an_independent_simulator(backend):
    growth_oracle.follow(growing(), seed=0, rounds=30)


@pytest.mark.full_but("2")
@pytest.mark.parametrize("seed", range(3))
def test_random_edits_of_dense_projections(seed):
    with st.backend("reference"):
        growth_oracle.follow(growth_oracle.build(), seed, rounds=15)


@slow
@pytest.mark.parametrize("seed", range(1, 6))
def test_many_random_edits(backend, seed):
    growth_oracle.follow(growing(), seed, rounds=150)


@slow
def test_random_edits_on_triton():
    pytest.importorskip("triton")
    with st.backend("triton"):
        growth_oracle.follow(growing(), 0, 40, GPU)


@slow
@pytest.mark.parametrize("other", ["cpu", "triton"])
def test_backends_agree_on_a_drifting_rule_with_new_delays(other):
    if other == "triton":
        pytest.importorskip("triton")
    rule = st.ThreeFactorSTDP(a_plus=0.01, a_minus=0.01)
    net = pair(st.LIF(), weight=0.4, sources=3, targets=2, delay=3.0, rule=rule)
    net.allow_growth()
    spikes, results = random_spikes(12, 1, 3, 0.5), []
    for backend in ("reference", other):
        device = GPU if backend == "triton" else "cpu"
        twin, inputs = copy.deepcopy(net).to(device), {"in": spikes.to(device)}
        with st.backend(backend), st.carry(twin) as state:
            twin.run(12.0, inputs, initial={"in->out.m": 1.0})
            twin.remove_neurons("out", 0)
            twin.add_neurons("out")
            twin.add_synapses("in->out", [2, 0, 1], [1, 1, 0], weight=0.6, delay=[1.0, 3.0, 5.0])
            twin.run(12.0, inputs)
            results.append({key: x.cpu() for key, x in everything(twin, state).items()})
    assert_same(*results)


def extremes(net):
    """Pass through new delays, no synapses, one neuron and over 2**16 of them."""
    yield
    yield net.add_synapses("in->out", [3, 0], [0, 1], weight=0.1, delay=[1.0, 9.0])
    yield net.add_synapses("out->out", 0, [2, 1], weight=0.1, delay=[1.0, 9.0])
    for link in net.projections.values():
        yield net.remove_synapses(link, range(link.synapse_count))
    yield net.remove_neurons("out", [1, 2, 3])
    yield net.add_neurons("out", 70_000)
    yield net.add_synapses("in->out", 0, 70_000, weight=0.1)


def test_growing_compiles_nothing(monkeypatch):
    sources, address = [], native.address
    monkeypatch.setattr(native, "address", lambda *key: sources.append(key) or address(*key))
    net = growing()
    with st.carry(net):
        for _ in extremes(net):
            net.run(2.0, {"in": random_spikes(2, 1, 4)})
    assert len(sources) == 8
    assert len(set(sources)) == 1


def test_growing_writes_no_new_triton_kernel():
    pytest.importorskip("triton")
    from spiketorch.network._engine.fused import Compiled

    net, sources = growing(), set()
    for _ in extremes(net):
        program = Compiled(net._plans.current(net), "triton").program
        kernels = program.persistent.kernels | program.grids.kernels
        sources.add(tuple(kernel._source for kernel in kernels.values()))
    assert len(sources) == 1


@slow
def test_threads_share_a_grown_network():
    net, spikes, results = growing(), random_spikes(20, 1, 4, 0.5), []
    net.projections["in->out"].rule = None
    for threads in (1, 2):
        torch.set_num_threads(threads)
        twin = copy.deepcopy(net)
        with st.carry(twin):
            twin.run(20.0, {"in": spikes}, group=2)
            new = twin.add_neurons("out", 100, values={"out.threshold": 0.5})
            twin.add_synapses("in->out", new % 4, new, weight=0.5)
            twin.add_synapses("out->out", new, new.flip(0), weight=0.5, delay=2.0 + new % 3)
            results.append(twin.run(20.0, {"in": spikes}, record=["out.v"], group=2))
    assert_same(*results, tolerance=0)


@pytest.fixture
def reference():
    with st.backend("reference"):
        yield


@pytest.mark.usefixtures("reference")
class TestOnReference:
    def test_a_new_synapse_misses_the_spike_that_an_old_one_delivers(self):
        net = pair(forgetful(), delay=4.0)
        with st.carry(net) as state:
            net.run(2.0, {"in": pulses(2, 1)})
            net.add_synapses("in->out", 0, 0, weight=10.0)
            saved = state.state_dict()
        with st.carry(net, saved):
            v = net.run(6.0, {"in": pulses(6, 0)}, record=["out.v"])["out.v"]
        assert v.flatten().tolist() == [0, 0, 0, 1, 11, 0]

    def test_a_dead_neuron_leaves_no_synapse_and_no_spike_in_flight(self):
        net = pair(forgetful(), weight=[[1.0, 10.0, 100.0]], sources=3, delay=3.0)
        with st.carry(net) as state:
            net.run(1.0, {"in": pulses(1, 0, size=3)})
            assert net.remove_neurons("in", 1).tolist() == [0, 2]
            assert state.state_dict()["modules"][""]["in.history"].sum() == 2
            assert net.run(4.0, record=["out.v"])["out.v"].flatten().tolist() == [0, 0, 101, 0]
        assert net.projections["in->out"].synapse_count == 2

    def test_a_circuit_goes_on_as_if_absent_neurons_were_silent(self):
        net, spikes = plastic_circuit(size=5), random_spikes(120, 3, 12, 0.4)
        twin, kept = copy.deepcopy(net), [0, 1, 3, 4]
        with st.carry(net), st.carry(twin):
            for each in (net, twin):
                each.run(30.0, {"in": spikes[:60]})
            net.remove_neurons("exc", 2)
            twin.projections["exc->inh"].weight = torch.tensor([12.0, 12, 0, 12, 12], dtype=F64)
            net.add_neurons("exc", 2)
            net.add_neurons("inh")
            net.allow_growth()
            record = ["exc.v", "exc.theta", "exc.spikes", "inh.v"]
            out, expected = (n.run(30.0, {"in": spikes[60:]}, record=record) for n in (net, twin))
        assert out["exc.spikes"].sum() > 10
        for key in record[:3]:
            assert_close(out[key][..., :4], expected[key][..., kept])
        assert_close(out["inh.v"][..., :5], expected["inh.v"])
        assert (out["exc.v"][..., 4:] + 65).abs().max() < 1e-9
        assert (out["exc.theta"][..., 4:] == 0).all()
        weight = twin.projections["in->exc"].weight[kept]
        assert_close(net.projections["in->exc"].weight, weight.t().flatten())

    @pytest.mark.parametrize("sliced", [False, True])
    @pytest.mark.parametrize("dead", [[2], [0, 5], [1, 2, 3, 4]])
    @pytest.mark.parametrize(
        "connector",
        [
            st.Dense(),
            st.OneToOne(),
            st.AllButSelf(),
            st.FixedInDegree(2),
            st.EdgeList([3, 0, 1, 1], [0, 2, 3, 3]),
        ],
        ids=repr,
    )
    def test_every_connector_keeps_its_other_synapses(self, connector, dead, sliced):
        net = st.Network().double()
        cells = net.add("a", st.LIF(), size=6, initial={"v": torch.rand(6)})
        part, between = cells[1:5] if sliced else cells, torch.distributions.Uniform(1, 4)
        link = net.connect(part, part, weight=between, delay=between, connector=connector)

        def synapses():
            columns = [link.weight, link.delay] if link.synapse_count else []
            columns = [x.t().flatten()[link.weight.t().flatten() != 0] for x in columns]
            return list(zip(*(x.tolist() for x in (*link.edges(), *columns)), strict=True))

        before, kept = synapses(), net.remove_neurons("a", dead).tolist()
        expected = [
            (kept.index(pre), kept.index(post), *rest)
            for pre, post, *rest in before
            if pre in kept and post in kept
        ]
        assert synapses() == expected
        new = int(net.add_neurons("a", values={"a.initial_v": 5.0}))
        assert synapses() == expected
        net.add_synapses(link, new, 0, weight=7.0, delay=2.0)
        if expected:
            assert synapses() == [*expected, (new, 0, 7.0, 2.0)]
        assert net.run(3.0, record=["a.spikes"])["a.spikes"][2, 0, 0] == 1

    def test_a_dense_projection_stays_dense_while_it_can(self):
        net = pair(forgetful(), weight=torch.arange(6.0).view(2, 3), sources=3, targets=2)
        link = net.projections["in->out"]
        net.remove_neurons("in", torch.tensor([False, True, False]))
        net.add_neurons("out")
        assert link.weight.tolist() == [[0, 2], [3, 5]]
        net.remove_synapses(link, link.weight == 2)
        assert link.weight.tolist() == [0, 3, 5]

    def test_booleans_of_any_kind_are_a_mask(self):
        net = pair(forgetful(), weight=torch.arange(6.0).view(2, 3), sources=3, targets=2)
        link = net.projections["in->out"]
        with pytest.raises(ValueError, match="bool or int64"):
            net.remove_neurons("in", torch.tensor([0, 1, 0], dtype=torch.uint8))
        assert net.remove_neurons("in", [False, False, True]).tolist() == [0, 1]
        net.remove_synapses(link, (link.weight == 3).numpy())
        assert sorted(link.weight.tolist()) == [0, 1, 4]

    def test_a_convolution_allows_neurons_beside_it(self):
        net = st.Network().double()
        net.add("in", st.Input(), size=9)
        net.add("out", forgetful(), size=4)
        net.connect(
            "in", "out", weight=torch.rand(1, 1, 2, 2), connector=st.Convolution((1, 3, 3), 1, 2)
        )
        inputs = {"in": random_spikes(5, 1, 9, 0.5)}
        before = net.run(5.0, inputs, record=["out.v"])["out.v"]
        net.add_neurons("out", 2)
        net.remove_neurons("out", 4)
        assert_close(net.run(5.0, inputs, record=["out.v"])["out.v"][..., :4], before)
        for edit in (
            lambda: net.remove_neurons("out", 0),
            lambda: net.remove_synapses("in->out", 0),
            lambda: net.add_synapses("in->out", 0, 0, weight=1.0),
        ):
            with pytest.raises(ValueError, match="Kernel"):
                edit()

    def test_constants_of_synapses_and_injections_follow_their_neurons(self):
        tau = torch.tensor([2.0, 3.0, 4.0])
        net = pair(forgetful(), targets=3, synapse=st.Current(tau))
        net.inject("out", st.InjectedCurrent(10 * tau))
        net.inject("out", st.NoisyCurrent(std=0.0, tau=1e12), name="noise")
        with st.carry(net):
            net.run(2.0, {"in": pulses(2, 0)}, initial={"noise.noise": 100 * tau})
            net.remove_neurons("out", 1)
            values = {"in->out.tau": 9.0, "->out.amplitude": [5.0, 6.0], "noise.mean": 1.0}
            net.add_neurons("out", 2, values=values)
            v = net.run(1.0, record=["out.v"])["out.v"].flatten().tolist()
        assert v == pytest.approx([220 + math.exp(-1 / 2), 440 + math.exp(-1 / 4), 6, 7])

    def test_traces_keep_their_delay(self):
        net = pair(st.LIF(threshold=9.0), delay=2.0, rule=st.PairSTDP(tau_x=math.inf))
        with st.carry(net):
            net.run(5.0, {"in": pulses(5, 0)})
            net.add_synapses("in->out", 0, 0, weight=0.5, delay=1.0)
            assert net.run(1.0, record=["in->out.x"])["in->out.x"].flatten().tolist() == [0, 1]
            net.remove_synapses("in->out", 1)
            assert net.run(1.0, record=["in->out.x"])["in->out.x"].flatten().tolist() == [1]

    def test_normalisation_counts_new_synapses(self):
        net = pair(st.LIF(), weight=1.0, normalize=st.Normalize(2.0, every=1.0))
        net.add_synapses("in->out", 0, 0, weight=3.0)
        net.run(1.0)
        assert net.projections["in->out"].weight.tolist() == [0.5, 1.5]

    def test_parameters_train_on_with_their_moments(self):
        net = st.Network(input="in", output="out")
        net.add("in", st.Input(), size=2)
        tau, weight = nn.Parameter(torch.tensor([5.0, 6.0])), nn.Parameter(torch.rand(2, 2))
        net.add("out", st.LI(tau), size=2)
        link = net.connect("in", "out", weight=weight)
        optimizer = torch.optim.Adam(net.parameters())
        with st.carry(net):
            old_loss = net(torch.rand(4, 1, 2)).square().sum()
            old_loss.backward()
            optimizer.step()
            before = weight.detach(), weight.grad, optimizer.state[weight]["exp_avg"]
            net.remove_neurons("out", 0, optimizer=optimizer)
            net.add_neurons("out", 2, optimizer=optimizer)
            net.add_synapses(link, 0, 2, weight=0.0, optimizer=optimizer)
            after = weight.detach(), weight.grad, optimizer.state[weight]["exp_avg"]
            for old, new in zip(before, after, strict=True):
                assert new.tolist() == [*old[1].tolist(), 0.0]
            net(torch.rand(4, 1, 2)).sum().backward()
            optimizer.step()
        assert link.weight is weight
        assert weight[2] < 0
        assert optimizer.state[tau]["exp_avg"].shape == (3,)

    def test_edits_work_in_inference_mode(self):
        net = growth_oracle.build()
        with st.carry(net):
            with torch.inference_mode():
                net.run(3.0, {"in": random_spikes(3, 1, 4)})
                net.add_neurons("out", values={"out.threshold": 1.0})
                net.add_synapses("in->out", 0, 4, weight=0.5)
            out = net.run(9.0, {"in": pulses(9, 0, size=4)}, record=["out.v"])
        assert out["out.v"][3, 0, 4] == 0.5

    @pytest.mark.parametrize(
        ("edit", "message"),
        [
            (lambda n: n.add_neurons("out"), "out.threshold differs"),
            (lambda n: n.add_neurons("in", values={"in.x": 1.0}), "no 'in.x'"),
            (lambda n: n.add_neurons("nowhere"), "there are: in, out"),
            (lambda n: n.add_neurons("in", -1), "at least 0"),
            (lambda n: n.add_neurons("out", values={"out.threshold": [1, 2]}), "one number or 1"),
            (lambda n: n.add_neurons("out", values={"out.threshold": 1, "out.tau": 0}), "above 0"),
            (lambda n: n.add_neurons("out", values={"out.threshold": 1, "out.dt": 2}), "one num"),
            (lambda n: n.remove_neurons("out", range(4)), "must keep a neuron"),
            (lambda n: n.remove_neurons("out", [-1]), "from 0 to 3"),
            (lambda n: n.remove_neurons("out", [0.5]), "integers"),
            (lambda n: n.remove_neurons("out", torch.ones(3).bool()), r"must be \[4\]"),
            (lambda n: n.remove_synapses("in->out", 16), "from 0 to 15"),
            (lambda n: n.add_synapses("in->out", 0, 4, weight=1.0), "from 0 to 3"),
            (lambda n: n.add_synapses("in->out", [0, 1], [0, 1, 2], weight=1.0), "needs a target"),
            (lambda n: n.add_synapses("in->out", 0, 0, weight=math.nan), "NaN"),
            (lambda n: n.add_synapses("in->out", 0, 0, weight=[1.0, 2.0]), "one for each"),
            (lambda n: n.add_synapses("in->out", 0, 0, weight=1.0, delay=0.1), "under one step"),
            (lambda n: n.add_synapses("in->out", 0, 0, weight=1.0, delay=math.nan), "NaN"),
        ],
    )
    def test_a_refused_edit_changes_nothing(self, edit, message):
        net, spikes = growth_oracle.build(), {"in": random_spikes(8, 2, 4, 0.5)}
        link = net.projections["in->out"]
        link.weight = nn.Parameter(link.weight)
        twin = copy.deepcopy(net)
        with st.carry(net) as state, st.carry(twin) as twin_state, torch.no_grad():
            net.run(8.0, spikes), twin.run(8.0, spikes)
            with pytest.raises((ValueError, TypeError), match=message):
                edit(net)
            net.run(8.0, spikes), twin.run(8.0, spikes)
            assert_same(everything(net, state), everything(twin, twin_state), tolerance=0)

    def test_what_is_shared_is_refused(self):
        net, cell, weight = st.Network(), st.LIF(torch.ones(2)), nn.Parameter(torch.ones(2, 2))
        net.add("a", cell, size=2), net.add("b", cell, size=2)
        net.connect("a", "b", weight=weight), net.connect("b", "a", weight=weight)
        net.connect("a", "a", weight=nn.Parameter(torch.tensor(1.0)))
        with pytest.raises(ValueError, match=r"shared with b\.tau"):
            net.add_neurons("a")
        with pytest.raises(ValueError, match="give each its own"):
            net.remove_synapses("a->b", 0)
        with pytest.raises(ValueError, match="a weight for each synapse"):
            net.add_synapses("a->a", 0, 0, weight=1.0)
        net.remove_synapses("a->a", 0)
        assert net.projections["a->a"].synapse_count == 3

    @staticmethod
    def grown():
        net = plastic_circuit(size=4)
        net.run(10.0, {"in": random_spikes(20, 1, 12, 0.5)})
        net.remove_neurons("exc", 1)
        net.add_neurons("exc", 3, values={"exc.threshold": -60.0})
        net.add_neurons("inh")
        net.add_synapses("in->exc", [7, 2], 5, weight=0.8, delay=4.0)
        return net

    @staticmethod
    def assert_alike(net, other):
        inputs = {"in": random_spikes(40, 2, 12, 0.5)}
        assert_same(net.state_dict(), other.state_dict(), tolerance=0)
        outs = [each.run(20.0, inputs, record=["exc.v", "inh.v"]) for each in (net, other)]
        assert_same(*outs, tolerance=0)

    def test_a_grown_network_loads_strictly_into_a_fresh_one(self):
        net, file = self.grown(), io.BytesIO()
        torch.save(nn.Sequential(net).state_dict(), file)
        fresh = nn.Sequential(plastic_circuit(size=4))
        fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
        self.assert_alike(net, fresh[0])

    def test_an_earlier_checkpoint_undoes_growth(self):
        net, earlier = self.grown(), plastic_circuit(size=4)
        net.load_state_dict(earlier.state_dict())
        self.assert_alike(net, earlier)

    def test_a_regular_pattern_and_parameters_load_at_their_new_size(self):
        def build():
            net = st.Network()
            net.add("a", st.LIF(nn.Parameter(1 + torch.rand(3))), size=3)
            net.connect("a", "a", weight=nn.Parameter(torch.rand(3, 3)))
            return net

        net, fresh = build(), build()
        net.remove_neurons("a", 0)
        fresh.load_state_dict(net.state_dict())
        assert_same(fresh.state_dict(), net.state_dict(), tolerance=0)

    @pytest.mark.parametrize("clone", [copy.deepcopy, lambda net: pickle.loads(pickle.dumps(net))])
    def test_a_grown_network_can_be_copied(self, clone):
        net = self.grown()
        self.assert_alike(net, clone(net))

    @pytest.mark.parametrize(
        ("key", "value", "message"),
        [
            ("grown.format", 2, "upgrade"),
            ("grown.sizes.exc", 5, "cannot be loaded"),
            ("grown.sizes.other", 5, "'other'"),
            ("grown.forms.inh->exc", [0, 99, 0, 1, 0], "slices"),
            ("projections.in->exc.weight", [1.0], "incomplete"),
            ("populations.exc.neuron.theta", [1.0, 2.0], "theta"),
        ],
    )
    def test_a_damaged_checkpoint_changes_nothing(self, key, value, message):
        saved, net = self.grown().state_dict(), plastic_circuit(size=4)
        twin = copy.deepcopy(net)
        with pytest.raises(RuntimeError, match=message):
            net.load_state_dict({**saved, key: torch.tensor(value)})
        self.assert_alike(net, twin)
