"""What was learned or assigned is kept."""

import copy
import math

import pytest
import torch
from habits import F64, SIZE, Exp, drive, every_backend, network, spikes
from torch import nn
from torch.nn.utils import parametrize, prune
from torch.testing import assert_close

import spiketorch as st

pytestmark = pytest.mark.filterwarnings("error")


def parameter():
    return nn.Parameter(network()[1].weight.clone())


@pytest.mark.full_but("reference")
def test_a_tied_weight_keeps_what_each_projection_learns(backend):
    weight, rule = parameter(), st.VogelsSTDP(lr=0.01)
    net, _ = network(st.LIF(threshold=1e9), weight=weight, rule=rule)
    net.add("other", st.LIF(threshold=1e9), SIZE)
    net.connect("in", "other", weight=weight, rule=st.VogelsSTDP(lr=0.002))
    before, x = weight.detach().clone(), spikes()
    net(x)
    assert_close(weight.detach(), before - 0.012 * 0.2 * x[:-1].sum((0, 1)))


@pytest.mark.full_but("ThreeFactorSTDP")
@pytest.mark.parametrize("rule", [st.PairSTDP, st.ThreeFactorSTDP])
def test_a_static_projection_sees_its_tied_weight_learn(rule):
    results = []
    for name in ("reference", "cpu", "triton"):
        net, link = network(weight=parameter(), rule=rule())
        net.connect("in", "out", weight=0.01, synapse=st.Modulator())
        net.add("sum", st.LI(math.inf), SIZE)
        delay = torch.arange(SIZE**2).view(SIZE, SIZE) % 3 + 1.0
        net.connect("in", "sum", weight=link.weight, delay=delay)
        with st.backend(name):
            if name == "triton":
                with pytest.raises(st.BackendError, match=r"share a learning weight|Triton"):
                    net(spikes())
            else:
                results.append(net.run(40.0, {"in": spikes()}, record="sum.v")["sum.v"])
    assert_close(*results)


def test_weights_that_overlap_in_other_forms_are_refused_only_while_they_learn():
    net, link = network(weight=parameter(), rule=st.PairSTDP())
    net.connect("out", "out", weight=nn.Parameter(link.weight.data.T))
    with pytest.raises(ValueError, match="share weights in different forms"):
        net(spikes())
    with torch.no_grad():
        assert net.eval()(spikes()).any()


@pytest.mark.full
def test_neighbours_in_one_flat_vector_are_not_tied():
    net, _ = network(weight=parameter(), rule=st.PairSTDP())
    net.connect("out", "out", weight=nn.Parameter(0.1 * parameter()), rule=st.PairSTDP())
    twin = copy.deepcopy(net)
    nn.utils.vector_to_parameters(nn.utils.parameters_to_vector(net.parameters()), net.parameters())
    assert_close((net(spikes()), net.state_dict()), (twin(spikes()), twin.state_dict()))


@pytest.mark.full
@every_backend
def test_pruned_synapses_are_absent_and_the_others_learn(name):
    options = {"rule": st.PairSTDP(), "normalize": st.Normalize(1.5, every=7.0)}
    net, link = network(weight=parameter(), **options)
    mask = torch.rand(SIZE, SIZE) < 0.7
    sparse, listed = network(weight=(link.weight.detach() * mask).to_sparse(), **options)
    prune.custom_from_mask(link, "weight", mask)
    for _ in range(2):
        with st.backend(name):
            found = net(spikes(15))
        assert_close(found, sparse(spikes(15)))
    prune.remove(link, "weight")
    assert not link.weight[~mask].any()
    assert_close(link.weight[listed.edges()[::-1]], listed.weight)


def test_a_parametrized_weight_learns_through_its_inverse(backend):
    (net, link), (plain, wanted) = (network(weight=parameter(), rule=st.PairSTDP()) for _ in "ab")
    parametrize.register_parametrization(link, "weight", Exp())
    for _ in range(2):
        assert_close(net(spikes()), plain(spikes()))
    assert_close(link.parametrizations.weight.original.exp(), wanted.weight)


def test_a_parametrized_weight_with_no_inverse_is_refused_only_while_it_learns():
    net, link = network(weight=parameter(), rule=st.PairSTDP())
    parametrize.register_parametrization(link, "weight", nn.Sigmoid())
    with pytest.raises(ValueError, match="right_inverse"):
        net(spikes())
    with torch.no_grad():
        assert net.eval()(spikes()).any()


@pytest.mark.parametrize(("weight", "bound"), [(6.0, "w_max"), (-3.0, "w_min")])
def test_default_bounds_warn_before_they_cut_a_given_weight(weight, bound):
    net, link = network(rule=st.PairSTDP())
    net(spikes())
    link.weight[0, 0] = weight
    with pytest.warns(RuntimeWarning, match=f"default {bound}"):
        net(spikes())
    net, link = network(weight=weight, rule=st.PairSTDP(w_min=0.0, w_max=1.0))
    net(spikes())
    assert 0 <= link.weight.min() <= link.weight.max() <= 1


def test_a_population_and_a_projection_pass_assignments_on():
    options = {"synapse": st.Current(5.0), "rule": st.PairSTDP()}
    net, link = network(st.HomeostaticLIF(), **options)
    cells, noise = net.populations["out"], net.inject("out", st.InjectedCurrent())
    net(spikes())
    cells.threshold -= 0.5
    cells.reset_mode, cells.theta, link.tau, link.lr_post = "subtract", 0.1, 3.0, 0.02
    link.w, noise.amplitude = 0.4, 0.2
    cell = st.HomeostaticLIF(threshold=0.5, reset_mode="subtract", theta=0.1)
    built, _ = network(cell, weight=0.4, synapse=st.Current(3.0), rule=st.PairSTDP(lr_post=0.02))
    built.inject("out", st.InjectedCurrent(0.2))
    assert_close((net(spikes()), net.state_dict()), (built(spikes()), built.state_dict()))


def test_a_new_neuron_for_a_population_gets_its_learned_state():
    net, _ = network()
    net.populations["out"].neuron = st.HomeostaticLIF()
    assert_close(net(spikes()), network(st.HomeostaticLIF())[0](spikes()))


def test_an_assignment_that_cannot_take_effect_is_refused_with_the_remedy():
    net, link = network(synapse=st.Current(), rule=st.VogelsSTDP())
    with pytest.raises(AttributeError, match=r"initial=\{'out.v'"):
        net.populations["out"].v = 0.5
    with pytest.raises(AttributeError, match=r"\.synapse\.tau or \.rule\.tau"):
        link.tau = 3.0


@pytest.mark.parametrize(
    ("pick", "name", "value", "hint"),
    [
        (lambda net, link: st.LIF(), "treshold", 2.0, "'threshold'"),
        (lambda net, link: st.LIF(), "v_th", 2.0, "it has"),
        (lambda net, link: st.LIF(), "synapse", st.Current(), "'synapses'"),
        (lambda net, link: st.LI(), "threshold", 2.0, "it has"),
        (lambda net, link: st.PairSTDP(), "lr", 0.1, "lr_pre"),
        (lambda net, link: st.surrogate.ATan(), "slope", 3.0, "alpha"),
        (lambda net, link: net.populations["out"], "treshold", 2.0, "'threshold'"),
        (lambda net, link: link, "weights", torch.ones(2), "'weight'"),
        (lambda net, link: net, "outputs", "in", "'output'"),
    ],
)
def test_a_misspelt_name_draws_a_warning(pick, name, value, hint):
    with pytest.warns(UserWarning, match=f"no '{name}'.*{hint}"):
        setattr(pick(*network()), name, value)


def test_attributes_of_the_users_own_draw_none():
    class Cell(st.LI):
        def __init__(self):
            super().__init__()
            self.taus = 3.0

        def on_jump(self, state, jump):
            return {"v": state.v + self.gain * jump}

    cell, net = Cell(), network()[0]
    cell.gain, cell.label, net.labels = 2.0, "first", torch.arange(3)
    assert_close(cell(drive()), 2 * st.LI()(drive()))


@pytest.mark.parametrize(
    ("make", "name", "value"),
    [
        (st.LIF, "reset_mode", "substract"),
        (lambda: st.LIF(threshold=math.inf), "reset_mode", "subtract"),
        (st.LIF, "surrogate", nn.Sigmoid()),
        (st.HomeostaticLIF, "reduction", "max"),
        (st.PairSTDP, "reduction", "total"),
        (st.VoltageChange, "order", "later"),
        (st.LogProbabilitySTDP, "form", "smooth"),
        (lambda: st.Normalize(every=1.0), "order", 3),
        (lambda: st.Recurrent(st.LIF(), 2), "cell", nn.ReLU()),
        (lambda: st.Schedule(torch.ones(1, 1), hold=1.0), "hold", -1.0),
        (lambda: network()[0].populations["out"], "reset_mode", "soft"),
    ],
)
def test_an_invalid_option_is_refused_whenever_it_is_assigned(make, name, value):
    module = make()
    before = getattr(module, name)
    with pytest.raises((ValueError, TypeError), match="must be"):
        setattr(module, name, value)
    assert getattr(module, name) is before


def test_bounds_that_were_assigned_the_wrong_way_round_stop_the_run():
    net, link = network(rule=st.PairSTDP())
    net(spikes())
    link.rule.w_min = 2.0
    with pytest.raises(ValueError, match="above w_max"):
        net(spikes())


class Doubling(st.LIF):
    def forward(self, x):
        return super().forward(2 * x)


def hooked():
    cell = st.LIF()
    cell.register_forward_pre_hook(lambda _, args: (2 * args[0],))
    return cell


@pytest.mark.full_but("hooked")
@pytest.mark.parametrize("make", [Doubling, hooked])
def test_recurrent_calls_a_cells_own_forward_and_hooks(make):
    layer, plain = (st.Recurrent(cell, SIZE).double() for cell in (make(), st.LIF()))
    plain.weight.data = 2 * layer.weight.data
    x = drive().requires_grad_()
    wanted = plain(2 * x)
    with pytest.warns(RuntimeWarning, match="once a step"):
        found = layer(x)
    assert torch.equal(found, wanted)
    assert_close(*(torch.autograd.grad(y.sum(), x) for y in (found, wanted)))
    with st.carry(layer), pytest.warns(RuntimeWarning, match="once a step"):
        parts = [layer(part) for part in x.split(7)]
    assert torch.equal(torch.cat(parts), wanted)


@pytest.mark.parametrize("make", [Doubling, hooked])
def test_a_network_says_that_it_skips_them(make):
    with pytest.warns(RuntimeWarning, match="its forward method and its hooks will not run"):
        network(make())[0](spikes())


def test_a_learning_network_says_that_it_cuts_gradients():
    net, _ = network(weight=parameter(), rule=st.PairSTDP())
    net(spikes())
    with pytest.warns(RuntimeWarning, match="no gradient passes"):
        net(spikes().requires_grad_())
    net.populations["out"].tau = nn.Parameter(torch.tensor(10.0, dtype=F64))
    with pytest.warns(RuntimeWarning, match="no gradient passes"):
        net(spikes())


@pytest.mark.parametrize("how", ["load", "data"])
def test_default_bounds_warn_of_weights_that_came_later(how):
    net, link = network(rule=st.PairSTDP())
    net(spikes())
    if how == "load":
        net.load_state_dict(network(weight=6.0, rule=st.PairSTDP())[0].state_dict())
    else:
        link.weight.data.mul_(10)
    with pytest.warns(RuntimeWarning, match="default w_max"):
        net(spikes())


@pytest.mark.parametrize(
    ("make", "name", "hint"),
    [
        (lambda: st.Recurrent(st.LIF(), 3), "tau", "cell.tau"),
        (st.FirstSpike, "Dt", "did you mean 'dt'"),
        (st.Network, "Dt", "did you mean 'dt'"),
    ],
)
def test_other_modules_warn_of_an_assignment_that_nothing_reads(make, name, hint):
    module = make()
    with pytest.warns(UserWarning, match=hint):
        setattr(module, name, 3.0)
