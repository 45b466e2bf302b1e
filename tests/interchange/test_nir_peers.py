"""Models go to and from snnTorch, Norse and SpikingJelly through files, and keep their spikes."""

from itertools import product

import numpy as np
import pytest
import torch
from torch import nn

import spiketorch as st

nir = pytest.importorskip("nir")
pytest.importorskip("nirtorch")
snn = pytest.importorskip("snntorch")
norse = pytest.importorskip("norse.torch")

pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::FutureWarning", "error:this NIR graph"
)
SIZE, STEPS = 16, 50


@pytest.fixture(autouse=True)
def _without_compiling():
    with st.backend("reference"), torch.no_grad():
        yield


def spikes(*shape):
    return (torch.rand(STEPS, 4, *shape) < 0.3).float()


def each(value, shape=(SIZE,)):
    return torch.full(shape, value)


def weights(scale=1.0):
    layer = nn.Linear(SIZE, SIZE)
    nn.init.uniform_(layer.weight, -0.2 * scale, 0.3 * scale)
    return layer


def step_through(model, x, *, passes_state):
    outputs, state = [], None
    for now in x:
        y = model(now, state) if passes_state and state is not None else model(now)
        y, state = (y[0], y[1]) if isinstance(y, tuple) else (y, None)
        outputs.append(y)
    return torch.stack(outputs)


def assert_same_spikes(found, expected):
    assert 0.02 < expected.mean() < 0.8
    assert torch.equal(found, expected.to(found))


def snntorch_cell(kind, shape=(SIZE,), **options):
    decays = [each(0.8, shape)] * kind.endswith("Synaptic") + [each(0.9, shape)]
    if kind.startswith("R"):
        options["linear_features"] = SIZE
    return getattr(snn, kind)(*decays, threshold=each(1.0, shape), init_hidden=True, **options)


def from_snntorch(make, x, folder, **options):
    """Our model from its file, and its spikes."""
    from snntorch.export_nir import export_to_nir

    traced, model = make(), make()
    model.load_state_dict(traced.state_dict())
    nir.write(folder / "peer.nir", export_to_nir(traced, x[0], ignore_dims=[0]))
    expected = step_through(model, x, passes_state=False)
    return st.nir.load(folder / "peer.nir", dialect="snntorch", **options), expected


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("reset", ["zero", "subtract"])
@pytest.mark.parametrize("kind", ["Leaky", "Synaptic", "RLeaky", "RSynaptic"])
def test_from_snntorch(kind, reset, late, tmp_path):
    if kind == "RSynaptic" and not late:
        pytest.skip("snnTorch's RSynaptic cannot run with reset_delay=False")

    def make():
        options = {"reset_mechanism": reset, "reset_delay": late}
        cells = (snntorch_cell(name, **options) for name in (kind, "Leaky"))
        # Strong enough that a neuron is at times still above threshold after a subtraction.
        return nn.Sequential(weights(4), next(cells), weights(), next(cells))

    mode = "hard" if reset == "zero" else "subtract"
    x = spikes(SIZE)
    loaded, expected = from_snntorch(make, x, tmp_path, reset_mode=mode, reset_delay=late)
    assert_same_spikes(loaded(x), expected)
    if late == (reset == "subtract"):
        with pytest.warns(UserWarning, match="dialect='snntorch'"):
            assert_same_spikes(st.nir.load(tmp_path / "peer.nir", reset_mode=mode)(x), expected)


@pytest.mark.filterwarnings("ignore:divide by zero")
@pytest.mark.parametrize("kind", ["Leaky", "Synaptic"])
def test_snntorch_decays_at_and_beyond_their_limits(kind, tmp_path):
    def make():
        decays = torch.tensor([1.0, 1.2, 0.0, -0.3, 0.9, 1.0, 1.01, 0.5])
        both = [decays.repeat_interleave(2)] * (kind == "Synaptic") + [decays.repeat(2)]
        options = {"reset_mechanism": "zero", "reset_delay": False, "init_hidden": True}
        return nn.Sequential(weights(), getattr(snn, kind)(*both, threshold=each(1.0), **options))

    x = spikes(SIZE)
    loaded, expected = from_snntorch(make, x, tmp_path, reset_mode="hard", reset_delay=False)
    assert_same_spikes(loaded(x), expected)


def test_a_convolutional_model_from_snntorch(tmp_path):
    def make():
        conv, cell = nn.Conv2d(1, 4, 3), snntorch_cell("Leaky", (4, 2, 2), reset_mechanism="zero")
        last = snntorch_cell("Leaky", reset_mechanism="zero")
        return nn.Sequential(conv, nn.AvgPool2d(2), cell, nn.Flatten(), weights(2), last)

    x = 3 * spikes(1, 6, 6)
    loaded, expected = from_snntorch(make, x, tmp_path, reset_mode="hard")
    assert_same_spikes(loaded(x), expected)


def norse_cell(kind, dt):
    membrane = {"tau_mem_inv": each(100.0), "v_leak": each(0.0), "v_th": each(0.3)}
    if kind == "IAFCell":
        return norse.IAFCell(norse.IAFParameters(v_th=each(1.0)), dt=dt)
    if kind == "LIFCell":
        return norse.LIFCell(norse.LIFParameters(tau_syn_inv=each(200.0), **membrane), dt=dt)
    return norse.LIFBoxCell(norse.LIFBoxParameters(**membrane), dt=dt)


@pytest.mark.parametrize("kind", ["LIFBoxCell", "LIFCell", "IAFCell"])
@pytest.mark.parametrize("dt", [1.0, 0.5])
def test_from_norse(kind, dt, tmp_path):
    scale = 3 / dt if kind == "LIFBoxCell" else 1
    model = norse.SequentialState(
        weights(scale), norse_cell(kind, dt / 1000), weights(scale), norse_cell(kind, dt / 1000)
    )
    x = spikes(SIZE)
    nir.write(tmp_path / "peer.nir", norse.to_nir(model, x[0], dt=dt / 1000))
    loaded = st.nir.load(tmp_path / "peer.nir", dt, dialect="norse")
    expected = step_through(model, x, passes_state=True)
    assert_same_spikes(loaded(x), expected)
    with pytest.warns(UserWarning, match="dialect='norse'"):
        assert_same_spikes(st.nir.load(tmp_path / "peer.nir", dt)(x), expected)


def test_from_norse_that_was_exported_for_another_step():
    model, x = norse.SequentialState(weights(), norse_cell("LIFCell", 0.0005)), spikes(SIZE)
    loaded = st.nir.load(norse.to_nir(model, x[0]), 0.5, dialect="norse", time_unit=1e6)
    assert_same_spikes(loaded(x), step_through(model, x, passes_state=True))


def test_from_norse_with_its_default_parameters():
    model = norse.SequentialState(weights(9), norse.LIFCell(), weights(), norse.LIBoxCell())
    x = spikes(SIZE)
    with pytest.warns(UserWarning, match="dt=1 .*a guess"):
        loaded = st.nir.load(norse.to_nir(model, x[0]), dialect="norse")
    torch.testing.assert_close(loaded(x), step_through(model, x, passes_state=True))


JELLY = {
    "IF": lambda n, **options: n.IFNode(**options),
    "LIF": lambda n, **options: n.LIFNode(2.0, **options),
    "LIF, whole input": lambda n, **options: n.LIFNode(4.0, decay_input=False, **options),
    "PLIF": lambda n, **options: n.ParametricLIFNode(3.0, **options),
    "CUBALIF": lambda n, **options: n.CUBALIFNode(0.5, 0.75, **options),
}


def jelly(name):
    return pytest.importorskip(f"spikingjelly.activation_based.{name}")


@pytest.mark.parametrize(("dt", "reset"), [(0.1, 0.0), (2.0, -0.5)])
@pytest.mark.parametrize("kind", JELLY)
def test_from_spikingjelly(kind, dt, reset, tmp_path):
    cells = [JELLY[kind](jelly("neuron"), v_reset=reset) for _ in range(2)]
    scale = {"LIF": 6, "PLIF": 8, "CUBALIF": 1}.get(kind, 3)
    model, x = nn.Sequential(weights(scale), cells[0], weights(scale), cells[1]), spikes(SIZE)
    jelly("nir_exchange").export_to_nir(model, x[0], tmp_path / "peer.nir", dt=dt / 1000)
    loaded = st.nir.load(tmp_path / "peer.nir", dt, dialect="spikingjelly")
    assert_same_spikes(loaded(x), step_through(model, x, passes_state=False))


@pytest.mark.full_but("reference*")
@pytest.mark.parametrize("kind", ["IF", "LIF", "LIF, whole input", "CUBALIF"])
def test_spikingjelly_fires_at_its_threshold(kind, backend):
    model = nn.Sequential(JELLY[kind](jelly("neuron")))
    x = torch.randint(-4, 9, (STEPS, 64, SIZE)) / (4 if kind == "LIF" else 8)
    graph = jelly("nir_exchange").export_to_nir(model, x[0])
    expected = step_through(model, x, passes_state=False)
    strict = st.nir.load(graph, 0.1, dialect="spikingjelly", fires_at_threshold=False)
    with st.backend(backend):
        assert_same_spikes(st.nir.load(graph, 0.1, dialect="spikingjelly")(x), expected)
        assert not torch.equal(strict(x), expected)


def test_a_convolutional_model_from_spikingjelly_is_recognised_with_its_step():
    layer, neuron = jelly("layer"), jelly("neuron")
    front = layer.Conv2d(1, 4, 3), neuron.IFNode(), layer.AvgPool2d(2), layer.Flatten()
    last = weights(3), neuron.LIFNode(5.0, decay_input=False)
    model, x = nn.Sequential(*front, *last), 3 * spikes(1, 6, 6)
    jelly("functional").set_step_mode(model, "m")
    graph = jelly("nir_exchange").export_to_nir(model, x, dt=0.0005)
    with pytest.warns(UserWarning, match=r"dialect='spikingjelly'.*\n.*dt=0\.5"):
        loaded = st.nir.load(graph)
    assert loaded[-1].dt == 0.5
    assert_same_spikes(loaded(x), model(x))


def run_there(peer, path, x, dt):
    if peer == "norse":
        return step_through(norse.from_nir(nir.read(path), dt=dt / 1000), x, passes_state=True)
    from snntorch.import_nir import import_from_nir

    return step_through(import_from_nir(nir.read(path)), x, passes_state=True)


def convolutional(dt, divisor):
    pool = nn.AvgPool2d(2, divisor_override=divisor)
    front = st.OverTime(nn.Conv2d(1, 4, 3), nn.BatchNorm2d(4), pool)
    front[1].bias.fill_(0.3)
    return nn.Sequential(front, st.LIF(dt=dt), nn.Flatten(2), weights(), st.LIF(dt=dt)).eval()


OURS = {
    "LIF": lambda dt: st.LIF(10 * dt, dt=dt),
    "IF": lambda dt: st.IF(dt=dt),
    "current": lambda dt: st.LIF(10 * dt, threshold=0.5, synapse=st.Current(5 * dt), dt=dt),
    "per neuron": lambda dt: st.LIF(dt * torch.linspace(3, 20, SIZE), dt=dt),
    "recurrent": lambda dt: st.Recurrent(st.LIF(10 * dt, dt=dt), SIZE),
}


@pytest.mark.full_but("recurrent-norse", "recurrent-snntorch")
@pytest.mark.parametrize(
    ("kind", "peer"),
    [
        *product([*OURS, "sum pool"], ["snntorch", "norse"]),
        *product(["average pool", "conv1d"], ["snntorch"]),
    ],
)
def test_ours_give_our_spikes_in_a_peer(kind, peer, tmp_path):
    dt, path = 0.5, tmp_path / "ours.nir"
    if kind in OURS:
        model, x = nn.Sequential(weights(), OURS[kind](dt), weights(), st.LIF(dt=dt)), spikes(SIZE)
    elif kind == "conv1d":
        model, x = nn.Sequential(st.OverTime(nn.Conv1d(2, 8, 3)), st.LIF(dt=dt)), spikes(2, 9)
    else:
        model, x = convolutional(dt, 1 if kind == "sum pool" else None), spikes(1, 6, 6)
    st.nir.export(model, x.shape[2:], path=path, dialect=peer)
    assert_same_spikes(st.nir.load(path)(x), model(x))
    assert_same_spikes(run_there(peer, path, x, dt), model(x))


@pytest.mark.parametrize("peer", ["snntorch", "norse"])
@pytest.mark.parametrize("kind", ["LIF", "current"])
def test_with_no_dialect_only_the_discretisation_differs(kind, peer, tmp_path):
    model, x = nn.Sequential(weights(), OURS[kind](0.1)), spikes(SIZE)
    st.nir.export(model, path=tmp_path / "ours.nir")
    theirs, ours = run_there(peer, tmp_path / "ours.nir", x, 0.1), model(x)
    assert not torch.equal(theirs, ours)
    np.testing.assert_allclose(theirs.sum(), ours.sum(), rtol=0.1)


@pytest.mark.parametrize(
    ("peer", "layer", "message"),
    [
        ("snntorch", st.LI(), "this kind of node"),
        ("snntorch", st.LIF(rest=0.2, reset=0.0), "rest other than 0"),
        ("snntorch", st.LIF(threshold=torch.linspace(1, 2, SIZE)), "thresholds that differ"),
        ("norse", st.Delay(2.0), "this kind of node"),
        ("norse", st.LIF(reset=-1.0), "reset other than 0"),
    ],
)
def test_what_a_peer_would_misread_is_refused(peer, layer, message):
    with pytest.raises(st.nir.NIRError, match=f"'1'.*importer of {peer}.*{message}"):
        st.nir.export(nn.Sequential(weights(), layer), dialect=peer)


def test_branches_are_refused_for_norse():
    class Skip(nn.Module):
        def __init__(self):
            super().__init__()
            self.first, self.second, self.cell = weights(), weights(), st.LIF()

        def forward(self, x):
            return self.cell(self.first(x) + self.second(x))

    with pytest.raises(st.nir.NIRError, match=r"importer of norse.*branches"):
        st.nir.export(Skip(), SIZE, dialect="norse")


def test_a_subtraction_that_the_leak_would_hide_is_refused(tmp_path):
    def make():
        cell = snn.Leaky(beta=each(1e-4), threshold=each(1.0), init_hidden=True)
        return nn.Sequential(weights(), cell)

    with pytest.raises(st.nir.NIRError, match=r"beta is under 0\.001"):
        from_snntorch(make, spikes(SIZE), tmp_path, reset_mode="subtract")
