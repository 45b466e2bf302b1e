"""Exported and loaded again, through a file that nir checks, a model gives the same output."""

import copy
import pickle

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import spiketorch as st

nir = pytest.importorskip("nir")


@pytest.fixture(autouse=True)
def _without_compiling():
    with st.backend("reference"):
        yield


def spikes(*shape, steps=30, dtype=torch.float64):
    return (torch.rand(steps, 3, *shape) < 0.5).to(dtype)


def strong(model):
    """With weights at which neurons fire, and batch norms that do something."""
    for module in model.modules():
        if isinstance(module, nn.Linear | nn.Conv1d | nn.Conv2d | st.DelayedLinear):
            nn.init.uniform_(module.weight, -0.5, 0.9)
        if isinstance(module, nn.BatchNorm1d | nn.BatchNorm2d):
            for value in (module.weight, module.bias, module.running_mean, module.running_var):
                nn.init.uniform_(value, 0.3, 1.2)
    return model.eval()


def after_weights(*layers):
    return nn.Sequential(nn.Linear(6, 4), *layers)


def spread(low, high):
    return torch.linspace(low, high, 4)


class Residual(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.inner = after_weights(st.LIF()), nn.Linear(4, 4)
        self.cell = st.LIF(synapse=[st.Current(4.0), st.Current(9.0), st.Jump()])
        self.mask = nn.Parameter(spread(0.1, 0.4))

    def forward(self, x):
        s = self.first(x)
        y = self.inner(s)
        return self.cell(y + s + s, 0.3 - y / 2, -(s * self.mask).flatten(2) + 0.2)


class InPlace(Residual):
    def forward(self, x):
        s = self.first(x)
        y = alias = self.inner(s)
        y += s
        return self.cell(y, alias, s)


def images(*modules):
    return nn.Sequential(st.OverTime(*modules), st.LIF(), nn.Flatten(2), st.LI())


MODELS = {
    "LIF": lambda: after_weights(st.LIF(7.0, rest=-0.2, reset=-0.5, threshold=0.8, dt=0.5)),
    "per neuron": lambda: after_weights(st.LIF(nn.Parameter(spread(2, 9)), threshold=spread(1, 2))),
    "parametric": lambda: after_weights(st.ParametricLIF(spread(2, 4), threshold=0.4, dt=0.5)),
    "parametric, unscaled": lambda: after_weights(st.ParametricLIF(scales_input=False, rest=0.2)),
    "parametric, current": lambda: after_weights(st.ParametricLIF(3.0, synapse=st.Current(4.0))),
    "IF": lambda: after_weights(st.IF(reset=-0.3, dt=0.1)),
    "LI": lambda: after_weights(st.LI(5.0, rest=0.3)),
    "I": lambda: after_weights(st.LI(float("inf"))),
    "CubaLIF": lambda: after_weights(st.LIF(synapse=st.Current(spread(2, 6)))),
    "CubaLI": lambda: after_weights(st.LI(synapse=st.Current(3.0, average=True), dt=0.5)),
    "exact": lambda: after_weights(st.LIF(synapse=st.ExactCurrent(tau_m=10.0, capacitance=5.0))),
    "IF with a current": lambda: after_weights(st.IF(synapse=st.Current(2.0), dt=0.25)),
    "neuron first": lambda: nn.Sequential(st.LIF(threshold=1.3), nn.Linear(6, 4, bias=False)),
    "threshold": lambda: after_weights(st.surrogate.ATan(), nn.Dropout()),
    "recurrent": lambda: after_weights(st.Recurrent(st.LIF(), 4)),
    "recurrent current": lambda: after_weights(st.Recurrent(st.LIF(synapse=st.Current()), 4)),
    "recurrent first": lambda: st.Recurrent(st.LIF(threshold=1.3), 6),
    "delay": lambda: after_weights(st.Delay(spread(0, 1.5), dt=0.5), st.LIF(dt=0.5)),
    "learned delay": lambda: after_weights(st.Delay(nn.Parameter(spread(0, 2)), max_delay=3.0)),
    "synaptic delays": lambda: st.DelayedLinear(6, 4, torch.randint(4, (4, 6)).float()),
    "one synaptic delay": lambda: st.DelayedLinear(6, 4, 2.0),
    "learned synaptic delays": lambda: nn.Sequential(
        st.DelayedLinear(6, 4, max_delay=3.0, width=1.0), st.LIF()
    ),
    "batch norm": lambda: after_weights(st.OverTime(nn.BatchNorm1d(4)), st.LIF()),
    "lone batch norm": lambda: after_weights(st.LIF(), st.OverTime(nn.BatchNorm1d(4))),
    "branches": Residual,
    "a sum in place": InPlace,
}
SHAPED = {
    "conv": (lambda: images(nn.Conv2d(2, 3, 3, 2, 1), nn.AvgPool2d(2), nn.BatchNorm2d(3)), 2),
    "grouped": (lambda: images(nn.Conv2d(2, 4, (3, 1), dilation=2, groups=2, bias=False)), 2),
    "same": (lambda: images(nn.BatchNorm2d(2), nn.Conv2d(2, 1, 3, padding="same")), 2),
    "sum pool": (lambda: images(nn.AvgPool2d(3, 2, 1, divisor_override=7)), 2),
    "adaptive pool": (lambda: images(nn.Conv2d(2, 2, 1), nn.AdaptiveAvgPool2d((2, 4))), 2),
    "conv1d": (lambda: images(nn.Conv1d(2, 3, 3, padding=1), nn.AvgPool1d(2)), 1),
    "rows": (lambda: nn.Sequential(nn.Linear(8, 3), st.Recurrent(st.LIF(), 3)), 1),
}


def again(model, shape, folder, **options):
    st.nir.export(model, shape, path=folder / "model.nir", **options)
    nir.read(folder / "model.nir", type_check=True)
    return st.nir.load(folder / "model.nir")


@pytest.mark.full_but(
    "a sum in place",
    "adaptive pool",
    "conv1d",
    "learned delay",
    "same",
    "synaptic delays",
    "threshold",
)
@pytest.mark.parametrize("name", [*MODELS, *SHAPED])
def test_layers(name, tmp_path):
    make, shape = (MODELS[name], (6,)) if name in MODELS else (SHAPED[name][0], (2, 8, 8))
    shape = shape[: SHAPED[name][1] + 1] if name in SHAPED else shape
    model, x = strong(make()).double(), spikes(*shape)
    before, expected = copy.deepcopy(model.state_dict()), model(x)
    assert expected.std(0).mean() > 0.05
    loaded = again(model, shape, tmp_path)
    assert_close(loaded(x), expected, rtol=1e-10, atol=1e-10)
    assert_close(again(loaded, shape, tmp_path)(x), expected, rtol=1e-10, atol=1e-10)
    assert_close(model.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize("dt", [1.0, 0.5, 0.1])
def test_times_are_in_seconds_whatever_the_step(dt):
    cell = st.LIF(20.0, synapse=st.Current(5.0), dt=dt)
    nodes = st.nir.export(after_weights(cell, st.Delay(3.0, dt=dt), st.LI(8.0, dt=dt))).nodes
    found = [nodes["1"].tau_mem, nodes["1"].tau_syn, nodes["2"].delay, nodes["3"].tau]
    np.testing.assert_allclose(found, np.array([[0.02, 0.005, 0.003, 0.008]] * 4).T, rtol=1e-12)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("tau", [3.0, 7.0, 10.0, 13.0, 19.0, float("inf")])
def test_an_input_that_just_reaches_threshold_still_fires(tau, dtype):
    model = nn.Sequential(nn.Linear(1, 1, bias=False), st.LIF(tau, threshold=0.75)).to(dtype)
    nn.init.constant_(model[0].weight, 0.75)
    x = spikes(1, dtype=dtype)
    assert torch.equal(st.nir.load(st.nir.export(model))(x), x)


def test_a_chain_comes_back_as_fused_layers_with_its_weights(tmp_path):
    model = strong(after_weights(st.Recurrent(st.LIF(6.0), 4), nn.Linear(4, 2), st.LI(3.0)))
    loaded, x = again(model, None, tmp_path), spikes(6, dtype=torch.float32)
    assert [type(m) for m in loaded.modules()] == [type(m) for m in model.modules()]
    assert_close(dict(loaded.named_parameters()), dict(model.named_parameters()), rtol=0, atol=0)
    with st.backend("cpu"):
        assert torch.equal(loaded(x), model(x))
    assert loaded[1].cell.last_backend == loaded[3].last_backend == "cpu"


def test_a_spiking_mlp_is_exported_without_its_repeating_and_averaging(tmp_path):
    model, x = strong(st.models.SpikingMLP((6, 8, 8, 3))).double(), torch.rand(5, 6).double()
    assert_close(again(model, None, tmp_path)(x.expand(model.steps, 5, 6)).mean(0), model(x))


@pytest.mark.slow
def test_a_spiking_convnet_is_exported_once_it_pools_by_average(tmp_path):
    model, x = st.models.SpikingConvNet((2, 3), 8), torch.rand(2, 1, 28, 28).double()
    with pytest.raises(st.nir.NIRError, match=r"'first\.1' \(MaxPool2d\).*AvgPool2d"):
        st.nir.export(model.eval())
    model.first[1] = model.second[1] = nn.AvgPool2d(2)
    model.double().train()
    for _ in range(40):
        model(x)
    model.dense.weight.data *= 8
    assert (model.eval()(x)[0] != model(x)[1]).all()
    assert_close(again(model, None, tmp_path)(x.expand(model.steps, *x.shape)).mean(0), model(x))


def test_several_inputs_and_outputs_keep_their_order(tmp_path):
    net = st.Network().double()
    for name, part in {"z": st.Input(), "a": st.Input(), "y": st.LIF(), "b": st.LI()}.items():
        net.add(name, part, 4)
    net.connect("z", "y", weight=torch.rand(4, 4))
    net.connect("a", "b", weight=torch.rand(4, 4))
    net.add("idle", st.LIF(rest=2.0, reset=0.0), 4)
    net.connect("idle", "idle", weight=-torch.rand(4, 4))
    z, a = spikes(4), spikes(4)
    out = net.run(30.0, {"z": z, "a": a}, record=["y.spikes", "b.v", "idle.spikes"])
    assert_close(
        again(net, None, tmp_path)(z, a), (out["y.spikes"], out["b.v"], out["idle.spikes"])
    )


def circuit(synapse=None, inhibitory=None):
    net = st.Network(0.5, input="in", output="exc").double()
    net.add("in", st.Input(), 18)
    exc = net.add("exc", st.HomeostaticLIF(8.0, theta=torch.rand(8) / 4), 8)
    net.add("inh", st.LIF(5.0), 8)
    delay = 0.5 * torch.randint(1, 4, (8, 18))
    weight = torch.rand(8, 18) / 8
    net.connect("in", "exc", weight=weight, delay=delay, synapse=synapse, rule=st.PairSTDP())
    filters = st.Convolution((2, 3, 3), 2, 2)
    net.connect("in", "inh", weight=torch.rand(2, 2, 2, 2) / 20, connector=filters)
    net.connect("exc", "inh", weight=1.5 * torch.rand(8), connector=st.OneToOne(), delay=1.5)
    net.connect("inh", "exc", weight=-0.11, connector=st.AllButSelf(), synapse=inhibitory)
    weights = torch.distributions.Uniform(0.0, 0.3)
    net.connect(exc[:5], exc[2:], weight=weights, connector=st.FixedProbability(0.5))
    return net.eval()


@pytest.mark.parametrize(
    "synapses", [(), pytest.param((st.Current(4.0), st.Current(9.0)), marks=pytest.mark.slow)]
)
def test_a_network_with_cycles_and_delays(synapses, tmp_path):
    net, x = circuit(*synapses), spikes(18, steps=40)
    expected, loaded = net(x), again(net, None, tmp_path)
    assert 0.03 < expected.mean() < 0.7
    assert torch.equal(loaded(x), expected)
    assert torch.equal(again(loaded, None, tmp_path)(x), expected)


def test_a_network_among_layers_and_its_self_projection_is_fused(tmp_path):
    net = st.Network(input="in", output="out").double()
    net.add("in", st.Input(), 4)
    net.add("out", st.LIF(), 4)
    net.connect("in", "out", weight=torch.rand(4, 4))
    net.connect("out", "out", weight=torch.randn(4, 4) / 3)
    model, x = strong(after_weights(st.LIF(), net, nn.Linear(4, 2))).double(), spikes(6)
    loaded = again(model, None, tmp_path)
    assert [type(layer) for layer in loaded][2:5] == [st.Delay, nn.Linear, st.Recurrent]
    assert_close(loaded(x), model(x))


@pytest.mark.parametrize("make", [MODELS["recurrent current"], Residual, circuit])
def test_a_loaded_model_trains_copies_and_carries_state(make):
    size = 18 if make is circuit else 6
    loaded, x = st.nir.load(st.nir.export(strong(make()).double(), size)), spikes(size)
    whole = loaded(x)
    with st.carry(loaded) as state:
        first = loaded(x[:11])
        assert loaded(x[:0]).shape == whole[:0].shape
        saved = state.state_dict()
        with pytest.raises(ValueError, match="batch size 3"):
            loaded(x[:, :2])
    for twin in (copy.deepcopy(loaded), pickle.loads(pickle.dumps(loaded))):
        with st.carry(twin, saved):
            assert torch.equal(torch.cat([first, twin(x[11:])]), whole)
    assert torch.equal(loaded(x), whole)
    optimiser = torch.optim.Adam(loaded.parameters(), lr=0.03)
    whole.mean().backward()
    assert all(parameter.grad.abs().sum() > 0 for parameter in loaded.parameters())
    optimiser.step()
    assert loaded(x).mean() < whole.mean()


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 40))]
)
def test_randomly_wired_networks(seed):
    torch.manual_seed(seed)
    net = st.Network(input="0", output="4").double()
    for index, part in enumerate([st.Input(), st.LIF(4.0), st.IF(), st.LIF(9.0), st.LI()]):
        net.add(str(index), part, 3)
    wires = [(0, 1), (1, 4), *(torch.randint(4, (7, 2)) + torch.tensor([0, 1])).tolist()]
    for pre, post in wires:
        delay, tau, shared = torch.randint(1, 4, (3,)).tolist()
        net.connect(
            str(pre),
            str(post),
            weight=torch.rand((3,) if shared == 1 else (3, 3)) - 0.2 * (pre > 0),
            connector=st.OneToOne() if shared == 1 else None,
            delay=float(delay),
            synapse=st.Current(float(tau)) if tau > 1 else None,
        )
    x = spikes(3, steps=40)
    loaded, expected = st.nir.load(st.nir.export(net)), net(x)
    assert expected.any()
    assert_close(loaded(x), expected)
    assert_close(st.nir.load(st.nir.export(loaded))(x), expected)


def test_a_kernel_that_nir_cannot_check_still_comes_back(tmp_path):
    model, x = strong(images(nn.Conv2d(1, 2, (3, 2)))).double(), spikes(1, 5, 5)
    st.nir.export(model, (1, 5, 5), path=tmp_path / "model.nir")
    assert_close(st.nir.load(tmp_path / "model.nir")(x), model(x))


@pytest.mark.slow
@pytest.mark.parametrize("make", [MODELS["recurrent current"], Residual])
def test_a_loaded_model_passes_torch_export(make):
    loaded, x = st.nir.load(st.nir.export(strong(make()), 6)), spikes(6, dtype=torch.float32)
    with st.backend("cpu"):
        assert torch.equal(torch.export.export(loaded, (0 * x,)).module()(x), loaded(x))
