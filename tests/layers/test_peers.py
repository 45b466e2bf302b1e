"""Every translation and difference in docs/other-libraries.md, against the libraries themselves."""

import math

import pytest
import torch

import spiketorch as st
from spiketorch.surrogate import ATan, FastSigmoid, Rectangle, Sigmoid, Triangle

# The peers use torch.jit, which torch has deprecated.
pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit")

DECAY, THRESHOLD = 0.8, 0.75
TAU = -1 / math.log(DECAY)
SYNAPTIC_DECAY = 0.6
SYNAPTIC_TAU = -1 / math.log(SYNAPTIC_DECAY)
# snnTorch's spikes are float32 whatever the input, and so are the gradients that pass them.
SNNTORCH_TOLERANCE = 1e-5


def double(value):
    return torch.tensor(value, dtype=torch.float64)


def noise(scale=0.6):
    return 0.2 + scale * torch.randn(40, 3, 11, dtype=torch.float64)


def run(layer, x):
    x = x.clone().requires_grad_()
    spikes = layer(x).double()
    grad = torch.randn(x.shape, dtype=x.dtype, generator=torch.Generator().manual_seed(1))
    return spikes.detach(), torch.autograd.grad(spikes, x, grad)[0]


def assert_same(ours, theirs, x=None, *, backend="reference", tolerance=1e-10):
    """The four kinds of reset use the cpu backend; the rest spare its compile time."""
    x = noise() if x is None else x
    with st.backend(backend):
        spikes, grad = run(ours, x)
    expected_spikes, expected_grad = run(theirs, x)
    assert 0.02 < spikes.mean() < 0.8
    assert grad.abs().mean() > 1e-3
    assert torch.equal(spikes, expected_spikes)
    torch.testing.assert_close(grad, expected_grad, rtol=tolerance, atol=tolerance)


def lif(tau=TAU, threshold=THRESHOLD, **options):
    return st.LIF(tau, threshold=threshold, **options).double()


def scaled(layer, factor):
    return lambda x: layer(factor * x)


@pytest.fixture
def snn():
    pytest.importorskip("snntorch.surrogate")
    return pytest.importorskip("snntorch")


@pytest.fixture
def jelly():
    pytest.importorskip("spikingjelly.activation_based.neuron")
    return pytest.importorskip("spikingjelly.activation_based")


@pytest.fixture
def norse():
    return pytest.importorskip("norse.torch")


def snn_loop(cell):
    return lambda x: torch.stack([cell(step)[0] for step in x])


def leaky(snn, **options):
    return snn_loop(snn.Leaky(double(DECAY), THRESHOLD, **options))


def lif_node(jelly, **options):
    options = {"decay_input": False, "surrogate_function": jelly.surrogate.ATan()} | options
    return jelly.neuron.LIFNode(1 / (1 - DECAY), v_threshold=THRESHOLD, step_mode="m", **options)


def norse_loop(cell):
    def layer(x):
        state, spikes = None, []
        for step in x:
            fired, state = cell(step, state)
            spikes.append(fired)
        return torch.stack(spikes)

    return layer


def lif_box(norse, **options):
    p = norse.LIFBoxParameters(double((1 - DECAY) / 0.001), v_th=double(THRESHOLD), **options)
    return norse_loop(norse.LIFBoxCell(p, dt=0.001))


@pytest.mark.full_but("zero-False-options1")
@pytest.mark.parametrize(
    ("mechanism", "delay", "options"),
    [
        ("zero", True, {"detach_reset": True}),
        ("zero", False, {}),
        (
            "subtract",
            True,
            {"reset_mode": "subtract", "reset": THRESHOLD * (1 - 1 / DECAY), "detach_reset": True},
        ),
    ],
)
def test_snntorch_resets(snn, mechanism, delay, options):
    theirs = leaky(snn, reset_mechanism=mechanism, reset_delay=delay)
    assert_same(lif(**options), theirs, backend="cpu", tolerance=SNNTORCH_TOLERANCE)


def test_snntorch_immediate_subtraction_agrees_while_it_ends_below_threshold(snn):
    ours, theirs = lif(reset_mode="subtract"), leaky(snn, reset_delay=False)
    x = noise().clamp(max=0.99 * THRESHOLD)
    assert_same(ours, theirs, x, backend="cpu", tolerance=SNNTORCH_TOLERANCE)

    burst = double([2.5 * THRESHOLD, 0.0]).view(2, 1, 1)
    with st.backend("reference"):
        assert ours(burst).flatten().tolist() == [1, 1]
    assert leaky(snn, reset_delay=False)(burst).flatten().tolist() == [1, 0]


@pytest.mark.parametrize(
    ("name", "argument", "surrogate"),
    [("atan", 3.0, ATan), ("fast_sigmoid", 10.0, FastSigmoid), ("sigmoid", 5.0, Sigmoid)],
)
def test_snntorch_surrogates(snn, name, argument, surrogate):
    theirs = leaky(snn, reset_mechanism="zero", spike_grad=getattr(snn.surrogate, name)(argument))
    ours = lif(surrogate=surrogate(argument), detach_reset=True)
    assert_same(ours, theirs, tolerance=SNNTORCH_TOLERANCE)


def test_snntorch_synaptic(snn):
    cell = snn.Synaptic(double(SYNAPTIC_DECAY), double(DECAY), THRESHOLD)
    ours = lif(
        synapse=st.Current(SYNAPTIC_TAU),
        reset_mode="subtract",
        reset=THRESHOLD * (1 - 1 / DECAY),
        detach_reset=True,
    )
    assert_same(scaled(ours, 1 / (1 - DECAY)), snn_loop(cell), tolerance=SNNTORCH_TOLERANCE)


@pytest.mark.parametrize("detach", [False, True])
@pytest.mark.parametrize(
    ("v_reset", "options"),
    [(0.0, {}), (-0.25, {"rest": -0.25}), (None, {"reset_mode": "subtract"})],
)
def test_spikingjelly_resets(jelly, v_reset, options, detach):
    theirs = lif_node(jelly, v_reset=v_reset, detach_reset=detach)
    backend = "reference" if v_reset else "cpu"
    assert_same(lif(detach_reset=detach, **options), theirs, backend=backend)


def test_spikingjelly_defaults_decay_the_input(jelly):
    ours = lif(-1 / math.log(1 - 1 / 2.0), threshold=1.0, surrogate=Sigmoid(4.0))
    assert_same(scaled(ours, 1 / 2.0), jelly.neuron.LIFNode(step_mode="m"), noise(2.0))


def test_spikingjelly_if_node(jelly):
    assert_same(st.IF(surrogate=Sigmoid(4.0)).double(), jelly.neuron.IFNode(step_mode="m"))


@pytest.mark.parametrize(
    ("name", "alpha", "surrogate"),
    [
        ("ATan", 3.0, ATan(3.0)),
        ("Sigmoid", 5.0, Sigmoid(5.0)),
        ("SuperSpike", 1.0, FastSigmoid(1.0)),
        ("PiecewiseQuadratic", 2.0, Triangle(1 / 2.0)),
        ("Rect", 2.0, Rectangle(1 / 2.0)),
    ],
)
def test_spikingjelly_surrogates(jelly, name, alpha, surrogate):
    theirs = lif_node(jelly, surrogate_function=getattr(jelly.surrogate, name)(alpha))
    assert_same(lif(surrogate=surrogate), theirs)


def test_norse_leak_and_reset_voltages(norse):
    theirs = lif_box(norse, v_leak=double(0.125), v_reset=double(-0.25))
    ours = lif(rest=0.125, reset=-0.25, surrogate=FastSigmoid(1.0))
    assert_same(scaled(ours, 1 - DECAY), theirs, noise(3.0))


def test_norse_subtraction_ignores_v_reset(norse):
    subtract = norse.functional.reset.reset_subtract
    theirs = lif_box(norse, reset_method=subtract, v_reset=double(-0.25))
    ours = lif(reset_mode="subtract", surrogate=FastSigmoid(1.0))
    assert_same(scaled(ours, 1 - DECAY), theirs, noise(3.0))


@pytest.mark.parametrize(
    ("method", "alpha", "surrogate"),
    [
        ("super", 100.0, FastSigmoid(1.0)),
        ("super", 5.0, FastSigmoid(1.0)),
        ("triangle", 1.0, Triangle(1.0)),
    ],
)
def test_norse_surrogates(norse, method, alpha, surrogate):
    theirs = lif_box(norse, method=method, alpha=alpha)
    assert_same(scaled(lif(surrogate=surrogate), 1 - DECAY), theirs, noise(3.0))


def test_norse_lif_cell_has_a_current_synapse(norse):
    p = norse.LIFParameters(
        tau_syn_inv=double((1 - SYNAPTIC_DECAY) / 0.001),
        tau_mem_inv=double((1 - DECAY) / 0.001),
        v_th=double(THRESHOLD),
    )
    ours = lif(synapse=st.Current(SYNAPTIC_TAU), surrogate=FastSigmoid(1.0))
    assert_same(ours, norse_loop(norse.LIFCell(p, dt=0.001)), noise(1.0))


@pytest.mark.parametrize(("library", "fires"), [("snn", False), ("jelly", True), ("norse", False)])
def test_exactly_at_threshold(request, library, fires):
    peer = request.getfixturevalue(library)
    if library == "norse":  # With dt·tau_mem_inv = 1, the input is the voltage.
        p = peer.LIFBoxParameters(double(1.0), v_th=double(THRESHOLD))
        theirs = norse_loop(peer.LIFBoxCell(p, dt=1.0))
    else:
        theirs = leaky(peer) if library == "snn" else lif_node(peer)
    x = double([THRESHOLD, THRESHOLD + 1e-9]).view(1, 1, 2)
    with st.backend("reference"):
        assert lif()(x).flatten().tolist() == [1, 1]
    assert theirs(x).flatten().tolist() == [fires, 1]


def test_snntorch_spikes_are_always_float32(snn):
    x = noise()
    with st.backend("reference"):
        assert (leaky(snn)(x).dtype, lif()(x).dtype) == (torch.float32, torch.float64)


@pytest.mark.parametrize(("library", "build"), [("snn", leaky), ("jelly", lif_node)])
def test_peers_carry_state_between_calls_as_carry_does(request, library, build):
    options = {"reset_mechanism": "zero"} if library == "snn" else {}
    ours, theirs, x = lif(), build(request.getfixturevalue(library), **options), noise()
    first, second = theirs(x).double(), theirs(x).double()
    assert not torch.equal(first, second)
    with st.backend("reference"):
        assert all(torch.equal(ours(x), first) for _ in range(2))
        with st.carry(ours):
            assert all(torch.equal(ours(x), expected) for expected in (first, second))
