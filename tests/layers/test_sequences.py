"""What sequence models need: padding, episodes that end, loops, and two papers' neurons."""

import copy
import math

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import spiketorch as st

F64 = torch.float64
READOUTS = [st.SpikeCount(), st.FirstSpike(dt=0.5), *map(st.Voltage, ("mean", "max", "last"))]


@pytest.mark.parametrize("readout", READOUTS, ids=repr)
def test_a_padded_batch_reads_as_its_samples_alone(readout):
    x, lengths = (torch.rand(9, 4, 6, 2, dtype=F64) < 0.25).to(F64), [9, 1, 4, 7]
    for sample, length in enumerate(lengths):
        x[length:, sample] = torch.nan
    x.requires_grad_()
    alone = torch.stack([readout(x[:length, k]) for k, length in enumerate(lengths)])
    compiled = torch.compile(readout, fullgraph=True, backend="eager")
    found = [readout(x, lengths), compiled(x, torch.tensor(lengths)), alone]
    results = [(y, torch.autograd.grad(y.sin().sum(), x)[0]) for y in found]
    assert_close(results[:2], results[2:] * 2)


@pytest.mark.parametrize(
    ("lengths", "message"),
    [
        ([1, 2], "one length for each"),
        ([1, 6, 2], "from 1 to"),
        ([0, 1, 1], "from 1 to"),
        ([1.0] * 3, "whole"),
    ],
)
def test_bad_lengths_are_named(lengths, message):
    with pytest.raises((ValueError, TypeError), match=message):
        st.Voltage()(torch.zeros(5, 3, 2), lengths)


def everything():
    net = st.Network(input="in", output="out")
    net.add("in", st.Input(), 4)
    net.add("out", st.LIF(), 4, initial={"v": 0.5})
    net.connect("in", "out", weight=torch.rand(4, 4), delay=3.0, synapse=st.Current(2.0))
    cell = st.LIF(rest=0.3, refractory=2.0, synapse=st.Current(3.0), threshold=0.4)
    delayed = st.DelayedLinear(4, 4, 3 * torch.rand(4, 4)).requires_grad_(False)
    layers = st.encode.Delta(0.2), st.Delay(2.0), delayed, net, st.Recurrent(cell, 4)
    return nn.Sequential(*layers, st.LI(rest=-1.0)).double()


@pytest.mark.full_but("reference*")
@pytest.mark.parametrize("samples", [[0, 2], torch.tensor([True, False, True]), (-1, 0)])
def test_chosen_samples_start_again_and_the_others_go_on(samples, backend):
    model, x = everything(), torch.rand(40, 3, 4, dtype=F64)
    with st.carry(model) as state:
        model(x[:20])
        state.reset(samples)
        found = model(x[20:])
    fresh, continued = model(x[20:]), model(x)[20:]
    assert_close((found[:, ::2], found[:, 1]), (fresh[:, ::2], continued[:, 1]))
    assert not torch.allclose(fresh, continued)


def test_a_reset_cuts_the_gradient_of_its_samples_alone():
    cell, x = st.LI(), torch.rand(6, 2, 3, requires_grad=True)
    with st.carry(cell) as state:
        cell(x[:3])
        state.reset(0)
        cell(x[3:]).sum().backward()
    assert x.grad[:3].any(0).tolist() == [[False] * 3, [True] * 3]


@pytest.mark.parametrize(
    ("samples", "message"),
    [
        ([3], "has 3 samples"),
        ([True, False], r"must be \[3\]"),
        ([1.0, 0, 0], "use .bool"),
        ([0], "one clock"),
    ],
)
def test_a_reset_that_is_refused_changes_nothing(samples, message):
    model = nn.ModuleList([st.LI(), st.encode.Phase(10.0)])
    with st.carry(model) as state:
        model[0](model[1](torch.rand(3, 2)))
        before = state.state_dict()
        with pytest.raises((ValueError, TypeError, IndexError), match=message):
            state.reset(samples)
        assert_close(state.state_dict()["modules"], before["modules"])


class Looping(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell = st.LI()

    def forward(self, x):
        with st.carry(self, inherit=True):
            return torch.cat([self.cell(step) for step in x.split(1)])


@pytest.mark.full_but("False")
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("compiles", [False, True])
def test_a_loop_continues_an_enclosing_block_and_otherwise_starts_from_rest(compiles):
    model, x = Looping(), torch.rand(4, 3, 2)
    run = torch.compile(model, backend="eager") if compiles else model
    with st.carry(model):
        chunks = torch.cat([run(part) for part in x.split(2)])
    assert_close((chunks, run(x), run(x)), (model.cell(x),) * 3)


@pytest.mark.full_but("reference")
def test_a_recurrent_layer_records(backend):
    layer, x = st.Recurrent(st.LIF(), 5).double(), torch.rand(20, 2, 5, dtype=F64)
    out = layer.record(x)
    fed_back = torch.cat([0 * x[:1], out["spikes"][:-1] @ layer.weight.T])
    assert_close(out, layer.cell.record(x + fed_back))
    assert torch.equal(out["spikes"], layer(x))
    assert torch.autograd.grad(out["v"].sum(), layer.weight)[0].any()


@pytest.mark.full_but("reference*", "cpu-False-order2")
@pytest.mark.parametrize("order", [(0, 1, 3, 4, 2), (0, 2, 3, 4, 1), (0, 4, 3, 2, 1)])
@pytest.mark.parametrize("compiles", [False, True])
def test_neurons_keep_their_inputs_layout(order, compiles, backend):
    cell = st.LIF(nn.Parameter(3 + torch.rand(4, 1, 6, dtype=F64)), threshold=torch.rand(5, 1))
    plain, grad = torch.rand(2, 7, 3, 4, 5, 6, dtype=F64).unbind()
    x = torch.empty_permuted(plain.shape, order, dtype=F64).copy_(plain).requires_grad_()
    run = torch.compile(cell, backend="aot_eager") if compiles and backend == "cpu" else cell
    with st.carry(cell):
        parts = [run(part) for part in x.split(4)]
    assert [y.stride() for y in (run(x), *parts, run(x[:1].expand_as(x)))] == [x.stride()] * 4
    plain.requires_grad_()
    pairs = (run(x), x), (torch.cat(parts), x), (cell(plain), plain)
    results = [(y, *torch.autograd.grad(y, [given, cell.tau], grad)) for y, given in pairs]
    assert_close(results[:2], results[2:] * 2)


def agrees_with(cell, by_hand, x):
    twin, x = copy.deepcopy(cell), x.requires_grad_()
    found, wanted = cell(x), torch.stack(list(by_hand(twin, x)))
    assert 0.02 < wanted.mean() < 0.7
    grad = torch.randn_like(x)
    pairs = (found, cell), (wanted, twin)
    assert_close(*((y, torch.autograd.grad(y, [x, *m.parameters()], grad)) for y, m in pairs))


@pytest.mark.full_but("reference")
def test_the_parametric_lif_follows_its_paper(backend):
    def by_hand(cell, x):
        v = 0
        for step in x:
            v = v + cell.w.sigmoid() * (step - v)
            yield (spikes := cell.surrogate(v - 1))
            v = v * (1 - spikes)

    cell = st.ParametricLIF(torch.tensor([2.0, 3, 5], dtype=F64))
    assert_close(cell.tau.detach(), torch.tensor([2.0, 3, 5], dtype=F64))
    agrees_with(cell, by_hand, 3 * torch.rand(30, 2, 3, dtype=F64))
    with pytest.raises(ValueError, match="above 1 ms"):
        st.ParametricLIF(1.0)


@pytest.mark.full_but("reference")
def test_the_adaptive_lif_follows_its_paper(backend):
    def by_hand(cell, x):
        alpha, beta, (v, u, s) = torch.exp(-1 / cell.tau), math.exp(-1 / 60), (0, 0, 0)
        for step in x:
            u = beta * u + cell.a * v + cell.b * s
            v = alpha * (v - s) + (1 - alpha) * (step - u)
            yield (s := cell.surrogate(v - 1))

    tau, a, b = (nn.Parameter(k * (1 + torch.rand(3, dtype=F64))) for k in (5, 0.05, 0.3))
    agrees_with(st.AdLIF(tau, a=a, b=b), by_hand, 12 * torch.rand(40, 2, 3, dtype=F64))
