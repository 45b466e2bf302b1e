"""Converted models against their originals, in outputs and in every Parameter's gradient."""

import copy
import pickle
from contextlib import nullcontext

import pytest
import snntorch as snn
import snntorch.surrogate
import torch
from spikingjelly.activation_based import functional, layer, neuron, surrogate
from spikingjelly.activation_based.model import sew_resnet
from torch import nn
from torch.nn.utils import parametrizations, prune
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves

import spiketorch as st

pytestmark = pytest.mark.filterwarnings("error:st.convert", "ignore:.*torch.jit")
F64 = torch.float64


def outcome(model, run, x):
    torch.manual_seed(0)
    x = x.clone().requires_grad_()
    outputs = [y.double() for y in tree_leaves(run(x))]
    loss = sum((y * torch.randn(y.shape, dtype=F64)).sum() for y in outputs)
    sources = {"input": x, **dict(model.named_parameters())}
    gradients = dict(zip(sources, torch.autograd.grad(loss, [*sources.values()]), strict=True))
    assert all(gradient.any() for gradient in gradients.values())
    return outputs, gradients


def foreign(model):
    homes = ("spikingjelly", "snntorch")
    found = [m for m in model.modules() if type(m).__module__.startswith(homes)]
    return [m for m in found if ".model." not in type(m).__module__]


def check_jelly(model, x):
    functional.set_step_mode(model.double(), "m")
    ours = st.convert(model)
    assert not foreign(ours)
    assert_close(outcome(ours, ours, x), outcome(model, model, x))
    functional.reset_net(ours)  # as a training loop written for the original does
    return ours


@pytest.mark.full_but("IFNode-options0--0.2", "LIFNode-options2--0.2", "LIFNode-options3--0.2")
@pytest.mark.parametrize("v_reset", [0.0, -0.2, None])
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (neuron.IFNode, {"surrogate_function": surrogate.Rect(0.8)}),
        (neuron.LIFNode, {"tau": 3.0, "detach_reset": True}),
        (neuron.LIFNode, {"decay_input": False, "surrogate_function": surrogate.SuperSpike()}),
        (neuron.LIFNode, {"surrogate_function": surrogate.PiecewiseQuadratic(spiking=False)}),
        (neuron.ParametricLIFNode, {"init_tau": 3.0, "surrogate_function": surrogate.ATan(3.0)}),
        (neuron.ParametricLIFNode, {"decay_input": False, "v_threshold": 0.7}),
    ],
)
def test_spikingjellys_neurons(kind, options, v_reset):
    with st.backend("reference" if v_reset else "cpu"):
        check_jelly(kind(v_reset=v_reset, **options), 0.5 + torch.randn(20, 3, 7, dtype=F64))


def test_spikingjellys_layers():
    model = nn.Sequential(
        *(layer.Conv2d(2, 4, 3), layer.BatchNorm2d(4), neuron.IFNode(), layer.Dropout2d()),
        layer.SeqToANNContainer(nn.Conv2d(4, 4, 1), nn.AvgPool2d(2)),
        *(layer.MaxPool2d(2), layer.Flatten(), layer.Dropout(), layer.Linear(16, 5)),
    )
    x = torch.randn(6, 3, 2, 10, 10, dtype=F64)
    ours = check_jelly(model, x)
    assert [type(m) for m in (ours[0], ours[4][0], ours[-1])] == [st.Conv2d, st.Conv2d, st.Linear]
    assert_close(ours[1].state_dict(), model[1].state_dict())
    assert_close(pickle.loads(pickle.dumps(ours)).eval()(x), ours.eval()(x))
    assert_close(st.convert(model).eval()(x), ours(x))  # The original now holds a graph.
    assert abs(st.calibrate(ours, x)["2"] - 50) < 5


@pytest.mark.full
def test_sew_resnet():
    model = sew_resnet.sew_resnet18(cnf="ADD", spiking_neuron=neuron.IFNode, num_classes=3)
    check_jelly(model, torch.randn(3, 2, 3, 32, 32, dtype=F64))


def looped(model):
    def run(x):
        outputs = [tree_leaves(model(step)) for step in x]
        return [torch.stack(series) for series in zip(*outputs, strict=True)]

    return run


def check_snntorch(model, x):
    ours = st.convert(model)
    found, wanted = outcome(ours, ours, x), outcome(model, looped(model), x)
    if foreign(ours):
        found, wanted = ((y, list(gradients.values())) for y, gradients in (found, wanted))
    assert_close(found, wanted, rtol=1e-4, atol=1e-4)
    return ours


@pytest.mark.full_but("current1-zero-False")
@pytest.mark.parametrize("reset_delay", [True, False])
@pytest.mark.parametrize("mechanism", ["subtract", "zero", "none"])
@pytest.mark.parametrize("current", [{}, {"alpha": 0.5, "learn_alpha": True}])
def test_snntorchs_neurons(current, mechanism, reset_delay):
    options = {"beta": 0.7 + 0.2 * torch.rand(6), "learn_beta": True, "learn_threshold": True}
    options |= {"reset_mechanism": mechanism, "reset_delay": reset_delay, **current}
    cell = (snn.Synaptic if current else snn.Leaky)(**options, init_hidden=True, output=True)
    x = 1.5 * torch.randn(20, 3, 6)
    x[0, 0] = 1  # on the threshold, where snnTorch's do not fire
    with st.backend("cpu" if reset_delay == bool(current) else "reference"):
        assert not foreign(check_snntorch(nn.Sequential(cell), x))


def test_snntorchs_convolutional_network():
    def leaky(**options):
        slope = snntorch.surrogate.fast_sigmoid(5)
        return snn.Leaky(0.8, threshold=0.4, spike_grad=slope, init_hidden=True, **options)

    block = nn.Sequential(
        nn.Conv2d(1, 3, 3, bias=False), nn.BatchNorm2d(3), nn.MaxPool2d(2), leaky()
    )
    model = nn.Sequential(block, nn.Flatten(), nn.Softmax(1), nn.Linear(27, 4), leaky(output=True))
    ours = check_snntorch(model, torch.randn(8, 2, 1, 8, 8))
    assert_close(ours[0][1].state_dict(), block[1].state_dict())
    with pytest.raises(ValueError, match="all steps at once"):
        ours[3:](torch.rand(2, 27))


def test_what_stays_is_named_and_still_right():
    cells = (
        snn.Lapicque(beta=0.8, threshold=0.1, init_hidden=True),
        snn.Leaky(0.9, init_hidden=True),
    )
    with pytest.warns(UserWarning, match=r"1 \(Lapicque\): spiketorch has no"):
        ours = check_snntorch(nn.Sequential(nn.Linear(4, 4), *cells), 3 * torch.randn(9, 2, 4))
    x = torch.randn(9, 2, 4)
    assert_close(ours(x), ours(x))


class Own(nn.Linear):
    def forward(self, x):
        return super().forward(x) ** 2


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: neuron.LIFNode(), "single-step mode"),
        (lambda: neuron.QIFNode(step_mode="m"), "no counterpart"),
        (lambda: neuron.IFNode(step_mode="m", surrogate_function=surrogate.Erf()), "Erf"),
        (lambda: neuron.IFNode(step_mode="m", store_v_seq=True), "v_seq"),
        (lambda: layer.VotingLayer(2), "no counterpart"),
        (lambda: snn.Leaky(0.9), "your own forward steps it"),
        (lambda: Own(2, 2), "code of your own"),
    ],
)
def test_each_module_that_stays_has_its_reason(make, reason):
    model = nn.ModuleDict({"odd": make()})
    with pytest.warns(UserWarning, match=rf"odd \(\w+\): .*{reason}"):
        assert type(st.convert(model).odd) is type(model.odd)


def test_torchs_layers_keep_ties_hooks_and_computed_weights():
    model = nn.Sequential(*(nn.Linear(4, 4) for _ in range(4)), st.LIF(threshold=0.2))
    model[1].weight = model[0].weight
    model[1].register_forward_hook(lambda _, __, y: 3 * y)
    parametrizations.weight_norm(model[2]), prune.l1_unstructured(model[3], "weight", 0.3)
    before, ours, x = copy.deepcopy(model.state_dict()), st.convert(model), torch.randn(9, 2, 4)
    assert all(isinstance(m, st.Linear) for m in ours[:4])
    assert not any(isinstance(m, st.Linear) for m in model)
    assert ours[1].weight is ours[0].weight is not model[0].weight
    assert_close((outcome(ours, ours, x), ours.state_dict()), (outcome(model, model, x), before))


def leaky():
    return snn.Leaky(0.9, threshold=0.3, init_hidden=True)


def test_neurons_that_stay_follow_carry():
    cell = snn.RLeaky(0.9, linear_features=8, init_hidden=True)
    with pytest.warns(UserWarning, match="RLeaky"):
        ours, x = st.convert(nn.Sequential(nn.Linear(8, 8), cell)), torch.rand(20, 3, 8)
    whole = ours(x)
    with st.carry(ours) as state:
        assert whole.any()
        assert torch.cat([ours(step) for step in x[:10].split(1)]).equal(whole[:10])
        with st.carry(ours, state.state_dict()):
            assert ours(x[10:]).equal(whole[10:])
        state.reset([1])
        y = ours(x[10:])
        with pytest.raises(ValueError, match="batch size 3"):
            ours(x[:, :2])
    assert y[:, 0].equal(whole[10:, 0])
    assert y[:, 1].equal(ours(x[10:])[:, 1])


@pytest.mark.parametrize("path", ["", "0", "0.0", "0.1", "0.2"])
def test_hooks_in_a_snntorch_chain_see_one_step(path):
    block = nn.Sequential(nn.Linear(8, 8), nn.Flatten(), nn.Identity(), leaky())
    model, x = nn.Sequential(block, nn.Linear(8, 4)), 3 * torch.randn(9, 3, 8)
    model.get_submodule(path).register_forward_hook(lambda _, __, y: y - y.mean(1, keepdim=True))
    with pytest.warns(UserWarning, match="has hooks") if path in ("", "0") else nullcontext():
        assert_close(st.convert(model)(x), looped(model)(x)[0])


def test_a_neuron_that_is_used_twice_keeps_its_one_state():
    cell, x = leaky(), 3 * torch.randn(9, 3, 8)
    with pytest.warns(UserWarning, match="neuron 1 is used twice"):
        check_snntorch(nn.Sequential(nn.Linear(8, 8), cell, nn.Linear(8, 8), cell), x)
    node = neuron.IFNode(step_mode="m")
    model = nn.Sequential(node, node)
    with pytest.warns(UserWarning, match="used twice"):
        assert_close(st.convert(model)(x), model(x))


def test_dropout_keeps_its_mask_while_carried():
    ours, x = st.convert(layer.Dropout(step_mode="m")), torch.ones(2, 2, 100)
    with st.carry(ours) as state:
        first = ours(x)
        assert ours(x).equal(first)
        state.reset([1])
        assert [a.equal(b) for a, b in zip(ours(x)[0], first[0], strict=True)] == [True, False]
    assert not ours(x).equal(ours(x))


def test_integers_indices_and_a_flattened_batch():
    model, tokens = layer.SeqToANNContainer(nn.Embedding(9, 4)), torch.randint(9, (3, 2))
    assert_close(st.convert(model)(tokens), model(tokens))
    model, x = layer.MaxPool2d(2, return_indices=True, step_mode="m"), torch.rand(3, 2, 1, 4, 4)
    assert_close(st.convert(model)(x), model(x))
    check_snntorch(nn.Sequential(nn.Linear(8, 8), leaky(), nn.Flatten(0, 1)), torch.randn(6, 2, 8))


def test_export_to_nir():
    pytest.importorskip("nir")
    model = nn.Sequential(
        *(layer.Conv2d(1, 2, 3), layer.BatchNorm2d(2), neuron.LIFNode(), layer.AvgPool2d(2)),
        layer.SeqToANNContainer(nn.Conv2d(2, 2, 1)),
        *(layer.Flatten(), layer.Dropout(), layer.Linear(18, 3)),
    )
    functional.set_step_mode(model.eval(), "m")
    x = 9 * torch.randn(9, 2, 1, 8, 8)
    with st.backend("reference"):
        assert_close(st.nir.load(st.nir.export(st.convert(model), (1, 8, 8)))(x), model(x))
    with pytest.raises(st.nir.NIRError, match="export the original"):
        st.nir.export(st.convert(nn.Sequential(nn.Linear(2, 2), leaky())))
