"""A network's fused backward pass, against autograd through the reference."""

import copy
import math
import random
import weakref

import pytest
import torch
from circuits import F64, pair, random_spikes
from modulated import CONNECTIONS
from spiketorch_kernels.cpu.network import taping
from test_sparse_plasticity import joined
from torch import nn
from torch.distributions import Uniform
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import spiketorch as st


def learnable(value):
    return nn.Parameter(torch.as_tensor(value, dtype=F64))


def with_parameters(net):
    for link in net.projections.values():
        link.weight = nn.Parameter(link.weight.detach().clone())
    return net


def loss_of(values):
    """It weighs every entry differently."""
    return sum((x * torch.arange(x.numel(), dtype=F64).view(x.shape).sin()).sum() for x in values)


def gradients(net, backend, inputs, record, pieces=(9,), initial=None, **options):
    net = copy.deepcopy(net)
    given = {k: x.clone().requires_grad_() for k, x in (inputs | (initial or {})).items()}
    start, loss, done = {key: given[key] for key in initial or {}}, 0, 0
    with st.backend(backend), st.carry(net):
        for steps in pieces:
            fed = {
                k: given[k][done : done + steps] if x.ndim == 3 else given[k]
                for k, x in inputs.items()
            }
            out = net.run(steps * net.dt, fed, record=record, initial=start, **options)
            assert out.backend == backend
            loss, done, start = loss + loss_of(out.values()), done + steps, {}
    wanted = given | dict(net.named_parameters())
    found = torch.autograd.grad(loss, [*wanted.values()], materialize_grads=True)
    return {"loss": loss.detach(), **dict(zip(wanted, found, strict=True))}


def agree(net, *arguments, **options):
    expected = gradients(net, "reference", *arguments, **options)
    assert_close(gradients(net, "cpu", *arguments, **options), expected, atol=1e-9, rtol=1e-9)
    return expected


@pytest.fixture
def _short_tape(monkeypatch):
    monkeypatch.setattr(taping, "SHORT_TAPE", 0)


WIRINGS = CONNECTIONS | {
    "staged": lambda: {
        "connector": st.Convolution((2, 4, 4), 9, 3, padding=1, stride=2),
        "targets": 36,
    }
}


@pytest.mark.full_but("fixed-kernel", "fixed-staged")
@pytest.mark.parametrize("kind", WIRINGS)
@pytest.mark.parametrize("form", ["shared", "fixed", "delays"])
def test_every_connector_and_kind_of_delay(kind, form):
    options = WIRINGS[kind]() | {"delay": Uniform(1.0, 4.0) if form == "delays" else 2.0}
    weight = 0.3 if form == "shared" else Uniform(0.1, 0.6)
    net = with_parameters(joined(st.LIF(threshold=0.8), weight=weight, **options)[0])
    found = agree(net, {"in": random_spikes(9, 3, 32)}, ["a.spikes", "a.v"], pieces=(5, 1, 3))
    assert all(x.abs().max() > 1e-3 for x in found.values())


def circuit():
    """Feedback between populations, with most kinds of part."""
    net = st.Network(dt=0.5).double()
    net.add("in", st.Input(), size=6)
    cell = st.AdaptiveLIF(learnable(5 + torch.rand(35)), rest=learnable(0.1), refractory=1.0)
    net.add("exc", cell, size=35)
    net.add("inh", st.HomeostaticLIF(threshold=learnable(0.5), detach_reset=True), size=7)
    net.add("out", st.LI(), size=2)
    net.inject("exc", st.InjectedCurrent(), name="current")
    net.connect("in", "exc", weight=Uniform(0.0, 3.0), synapse=st.Current(learnable(3.0)))
    sparse = {"connector": st.FixedProbability(0.3), "delay": Uniform(0.5, 3.0)}
    net.connect("exc", "inh", weight=Uniform(0.1, 0.5), rule=st.PairSTDP().eval(), **sparse)
    inhibition = st.Conductance(2.0, reversal=learnable(-1.0))
    net.connect("inh", "exc", weight=Uniform(0.0, 0.4), delay=1.0, synapse=inhibition)
    net.connect("exc", "exc", weight=Uniform(0.0, 0.03), synapse=st.GapJunction(), delay=1.0)
    net.connect(
        "exc", "out", weight=Uniform(0.0, 1.0), synapse=st.NMDA(learnable(9.0), reversal=5.0)
    )
    return with_parameters(net)


RECORD = [
    "out.v",
    "exc.count",
    "exc[3:34].v",
    "exc[-4:].spikes",
    "inh.binned",
    "in->exc.i",
    "exc->out.s",
    "in.spikes",
    "in->exc.weight",
]


@pytest.mark.full
@pytest.mark.usefixtures("_short_tape")
@pytest.mark.parametrize(("batch", "pieces"), [(1, (40,)), (3, (17, 2, 0, 21))])
def test_weights_constants_inputs_and_initial_state_of_a_circuit(batch, pieces):
    torch.set_num_threads(2)
    inputs = {"in": random_spikes(40, batch, 6), "current": torch.rand(35, dtype=F64)}
    start = {"exc.v": torch.rand(batch, 35, dtype=F64)}
    found = agree(circuit(), inputs, RECORD, pieces=pieces, initial=start, every=1.25)
    assert all(x.abs().max() > 1e-4 for x in found.values())


def random_network(seed):
    choose, net = random.Random(seed).choice, st.Network().double()
    torch.manual_seed(seed)
    net.add("in", st.Input(), size=5)
    for name in "ab":
        kind, tau = choose([st.LIF, st.AdaptiveLIF]), learnable(choose([4.0, 3 + torch.rand(20)]))
        options = {"reset_mode": choose(["hard", "subtract"]), "refractory": choose([0.0, 2.0])}
        surrogate = choose([st.surrogate.ATan, st.surrogate.Triangle])()
        net.add(name, kind(tau, threshold=0.5, surrogate=surrogate, **options), size=20)
    for pre, post in [("in", "a"), ("a", "b"), (choose("ab"), "a")]:
        net.connect(
            pre,
            post,
            weight=Uniform(0.0, 0.5),
            delay=choose([1.0, 3.0, Uniform(1.0, 5.0)]),
            connector=choose([None, st.FixedProbability(0.4), st.FixedInDegree(3)]),
            synapse=choose(
                [st.Jump(), st.Current(), st.Conductance(reversal=2.0), st.NMDA(reversal=4.0)]
            ),
        )
    return with_parameters(net)


@pytest.mark.full
@pytest.mark.usefixtures("_short_tape")
@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(k, marks=pytest.mark.slow) for k in range(2, 30))]
)
def test_random_networks(seed):
    net = random_network(seed)
    agree(net, {"in": random_spikes(30, 2, 5)}, ["a.spikes", "b.v"], pieces=(19, 11))


def test_a_new_synapse_has_no_gradient_from_spikes_fired_before_it():
    found = []
    for backend in ("reference", "cpu"):
        net = with_parameters(pair(st.LI(), sources=2, delay=3.0))
        x = torch.ones(6, 1, 2, dtype=F64, requires_grad=True)
        with st.backend(backend), st.carry(net):
            net.run(2.0, {"in": x[:2].detach()})
            net.add_synapses("in->out", 0, 0, weight=2.0)
            v = net.run(4.0, {"in": x[2:]}, record=["out.v"])["out.v"]
        found.append(torch.autograd.grad(v.sum(), [x, *net.parameters()]))
    assert_close(found[1], found[0])
    assert found[0][1][2] < found[0][1][0] / 2


def test_a_scheduled_constant_has_a_gradient():
    net = with_parameters(pair(st.LIF(), weight=0.5, targets=3))
    inputs = {"in": random_spikes(9, 2, 1, 0.7), "out.reset": torch.rand(9, 1, 3, dtype=F64) / 2}
    assert agree(net, inputs, ["out.v"])["out.reset"].any()


@pytest.mark.usefixtures("_short_tape")
def test_noise_is_drawn_again_as_it_was():
    """v is proportional to the weight and to the noise's size, so each gradient is v over it."""
    net = st.Network().double()
    net.add("in", st.Poisson(), size=9)
    for name in "ab":
        net.add(name, st.LI(), size=4)
    link = net.connect("in", "a", weight=learnable(2.0))
    noise = net.inject("b", st.NoisyCurrent(std=learnable(3.0), tau=2.0))
    out = net.run(50.0, {"in": 200.0}, record=["a.v", "b.v"], batch=2)
    assert out.backend == "cpu"
    for _ in range(2):
        found = torch.autograd.grad(
            loss_of(out.values()), [link.weight, noise.std], retain_graph=True
        )
        assert_close(found, (loss_of([out["a.v"]]) / 2, loss_of([out["b.v"]]) / 3))


@pytest.mark.usefixtures("_short_tape")
def test_what_it_keeps_grows_with_the_root_of_the_duration():
    def kept(steps):
        count = net.run(float(steps), {"in": random_spikes(steps, 1, 1)}, record=["out.count"])
        simulation = count["out.count"].grad_fn.call._live.simulation
        held = [simulation._tapes, *simulation._copies.values()]
        return sum(x.nbytes for each in held for x in each.values() if torch.is_tensor(x))

    net = with_parameters(pair(st.LIF(), targets=100))
    assert kept(40_000) / kept(400) == pytest.approx(math.sqrt(100), rel=0.2)


def test_edits_between_the_two_passes_change_nothing_or_are_refused():
    net, x = with_parameters(pair(st.LIF(), weight=0.6, targets=100)), random_spikes(9, 1, 1, 0.6)
    weight = net.projections["in->out"].weight

    def loss():
        return loss_of(net.run(9.0, {"in": x}, record=["out.v"]).values())

    expected, first = torch.autograd.grad(loss(), weight), loss()
    net.populations["out"].tau = 2.0
    second = loss()
    assert_close(torch.autograd.grad(first, weight), expected, atol=0, rtol=0)
    with torch.no_grad():
        weight += 1
    with pytest.raises(RuntimeError, match="inplace operation"):
        second.backward()


@pytest.mark.full
def test_a_second_derivative_is_that_of_the_reference():
    found, built, x = [], circuit().eval(), random_spikes(12, 2, 6)
    for backend in ("reference", "cpu"):
        net = copy.deepcopy(built)
        with st.backend(backend):
            loss = net.run(6.0, {"in": x}, record=["out.v"])["out.v"].square().sum()
        slopes = torch.autograd.grad(loss, [*net.parameters()], create_graph=True)
        found.append(torch.autograd.grad(loss_of(slopes), [*net.parameters()]))
    assert_close(found[1], found[0])


class Pooling(st.LIF):
    def margin(self, state):
        return state.v - state.v.sum(-1, keepdim=True)


@pytest.mark.parametrize(
    "options",
    [{"neuron": st.LIF(), "release": st.TsodyksMarkram()}, {"neuron": Pooling()}],
    ids=["release", "sum"],
)
def test_what_has_no_fused_gradient_says_so(options):
    with st.backend("cpu"), pytest.raises(st.BackendError, match="reference backend can"):
        with_parameters(pair(**options)).run(1.0)


class Floored(st.LIF):
    """It rests on its bounds, and has a term with no gradient."""

    def integrate(self, state, current, conductance):
        with torch.no_grad():
            given = 0.1 * state.v
        return {"v": 0.4 * state.v.clamp(min=0) + 0.3 * state.v.clamp(min=self.rest) + given}


@pytest.mark.full
def test_kinks_and_no_grad_are_as_in_torch():
    x = random_spikes(9, 2, 1, 0.3)
    agree(with_parameters(pair(Floored(), weight=0.4)), {"in": x}, ["out.v"])
    found = []
    for backend in ("reference", "cpu"):
        with st.backend(backend):
            found.append(torch.autograd.grad(loss_of([Floored()(0.4 * x.requires_grad_())]), x))
    assert_close(found[1], found[0])


def leaky():
    net = with_parameters(pair(st.LI(learnable(5.0)), targets=2))
    return net, lambda x: net.run(9.0, {"in": x}, record=["out.v"])["out.v"]


@pytest.mark.full
def test_a_vectorised_jacobian_and_a_checkpointed_first_call():
    (_, run), x = leaky(), random_spikes(9, 1, 1).requires_grad_()
    found = torch.autograd.grad(checkpoint(run, x, use_reentrant=False).sum(), x)[0]
    jacobian = torch.autograd.functional.jacobian(run, x, vectorize=True)
    assert_close(jacobian.sum((0, 1, 2)), found)


@pytest.mark.parametrize("tape", [0, taping.SHORT_TAPE])
def test_an_input_may_be_refilled_and_a_kept_loss_keeps_no_tape(tape, monkeypatch):
    monkeypatch.setattr(taping, "SHORT_TAPE", tape)
    (net, run), x = leaky(), random_spikes(9, 1, 1, 0.6)
    expected, v = torch.autograd.grad(run(x).sum(), [*net.parameters()]), run(x)
    simulation = weakref.ref(v.grad_fn.call._live.simulation)
    x.zero_()
    assert_close(torch.autograd.grad(v.sum(), [*net.parameters()]), expected)
    assert simulation() is None
