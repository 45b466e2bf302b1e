"""Outputs and gradients of the generated kernels against the reference backend."""

import copy

import pytest
import torch
from cells import (
    F64,
    NEURONS,
    PAIRS,
    SIZE,
    SYNAPSES,
    device_for,
    learn,
    make,
    outputs_and_gradients,
)
from torch.testing import assert_close

import spiketorch as st


@pytest.fixture(params=["cpu", "triton"])
def fused(request):
    if request.param == "triton":
        pytest.importorskip("triton")
    return request.param


def assert_agree(layer, inputs, backend, chunks=None, tolerance=1e-9):
    expected = outputs_and_gradients(layer, inputs, "reference")
    assert all(tensor.abs().max() > 0 for tensor in expected)
    actual = outputs_and_gradients(layer, inputs, backend, chunks)
    assert_close(actual, expected, rtol=tolerance, atol=tolerance)


@pytest.mark.full_but("triton-ParametricLIF-jump")
@pytest.mark.parametrize(("neuron", "synapse"), PAIRS)
def test_every_neuron_and_synapse(neuron, synapse, fused):
    assert_agree(*make(neuron, synapse), fused)


@pytest.mark.full_but("cpu-chunks1")
@pytest.mark.parametrize("chunks", [1, [7, 0, 17]])
def test_chunks_give_the_whole_sequences_outputs_and_gradients(chunks, fused):
    cell, inputs = make("LIF", "current")
    for backend in ("reference", fused):
        assert_agree(st.Recurrent(cell, SIZE).double(), inputs, backend, chunks)


@pytest.mark.full_but("cpu-shape2")
@pytest.mark.parametrize("shape", [(9, 1, 1), (5, 5, 16), (4, 2, 1, 37)])
def test_recurrent_layers_of_awkward_shapes(shape, fused):
    layer = st.Recurrent(st.LIF(), shape[-1]).double()
    assert_agree(layer, [0.3 + torch.rand(shape, dtype=F64)], fused)


@pytest.mark.parametrize("name", ["cpu", pytest.param("triton", marks=pytest.mark.slow)])
def test_a_recurrent_layer_wide_enough_for_two_threads(name):
    torch.set_num_threads(2)
    layer = st.Recurrent(st.LIF(), 130).double()
    assert_agree(layer, [torch.rand(15, 9, 130, dtype=F64)], name)


@pytest.fixture
def products_by_torch(monkeypatch):
    """Sends narrow recurrent layers the way of wide ones, and lists the products' shapes."""
    monkeypatch.setattr(
        pytest.importorskip("spiketorch_kernels.gpu.scan"), "WIDEST_FUSED_FEEDBACK", 0
    )
    shapes, mm = [], torch.mm
    monkeypatch.setattr(torch, "mm", lambda x, y, out: shapes.append(x.shape) or mm(x, y, out=out))
    return shapes


@pytest.mark.full_but("LI-jump-None")
@pytest.mark.parametrize(
    ("neuron", "synapse", "chunks"),
    [("LIF", "current", [3, 0, 5]), ("LI", "jump", None)]
    # Voltages that feed back into a conductance grow without bound, so these are those that spike.
    + [pytest.param(k, "conductances", 5, marks=pytest.mark.slow) for k in NEURONS if k != "LI"],
)
def test_feedback_by_one_matrix_product_a_step(neuron, synapse, chunks, products_by_torch):
    steps = 24 if synapse == "conductances" else 8
    cell, inputs = make(neuron, synapse, steps)
    assert_agree(st.Recurrent(cell, SIZE).double(), inputs, "triton", chunks)
    assert products_by_torch == [(3, SIZE)] * 3 * steps  # forward, replay and backward


def test_autocast_does_not_narrow_those_products(products_by_torch):
    layer, x = st.Recurrent(st.LI(), 9), torch.rand(4, 2, 3, 9)
    expected = outputs_and_gradients(layer, [x], "reference")
    with torch.autocast(device_for("triton"), torch.bfloat16):
        assert_close(outputs_and_gradients(layer, [x], "triton"), expected)
    assert products_by_torch


@pytest.mark.full_but("cpu-shape2")
@pytest.mark.parametrize("shape", [(5,), (5, 1), (5, 17), (3, 2, 4, 5, 5), (3, 2, 3001)])
def test_float32_on_awkward_shapes(shape, fused):
    assert_agree(st.LIF(), [torch.rand(shape)], fused, tolerance=1e-5)


def assert_within_the_published_tolerance(layer, inputs, backend):
    """Float32 against the float64 reference, as docs/layers.md states it."""
    narrow, inputs = copy.deepcopy(layer).float(), [x.float() for x in inputs]
    wide = copy.deepcopy(narrow).double()
    y, *gradients = outputs_and_gradients(narrow, inputs, backend)
    exact, *expected = outputs_and_gradients(wide, [x.double() for x in inputs], "reference")
    assert y.dtype == torch.float32
    assert (~torch.isclose(y.double(), exact, rtol=1e-5, atol=1e-5)).double().mean() <= 1e-5
    _, *autograds = outputs_and_gradients(narrow, inputs, "reference")
    for index, (gradient, wanted) in enumerate(zip(gradients, expected, strict=True)):
        allowed = 1e-3 * wanted.norm()
        if index >= len(inputs):
            # A constant's gradient is a sum. Where it cancels, autograd loses the digits too.
            allowed = max(allowed, 2 * (autograds[index] - wanted).norm())
        assert (gradient - wanted).norm() < allowed


def test_float32_over_a_million_neuron_steps():
    torch.set_num_threads(2)
    x = 0.2 + 0.5 * torch.randn(200, 10, 501)
    name = "triton" if torch.cuda.is_available() else "cpu"
    assert_within_the_published_tolerance(st.LIF(), [x], name)
    whole, chunked = (outputs_and_gradients(st.LIF(), [x], name, n)[0] for n in (None, 7))
    assert torch.equal(whole, chunked)


@pytest.mark.slow
@pytest.mark.parametrize("synapse", SYNAPSES)
@pytest.mark.parametrize("neuron", NEURONS)
def test_every_neuron_and_synapse_in_float32(neuron, synapse, fused):
    assert_within_the_published_tolerance(*make(neuron, synapse), fused)


@pytest.mark.full_but("triton")
def test_constants_per_channel(fused):
    layer = st.LIF(learn(5.0, 3, 1, 1), threshold=torch.tensor([0.8, 1.0])).double()
    assert_agree(layer, [torch.rand(8, 2, 3, 5, 2, dtype=F64)], fused)


@pytest.mark.parametrize(
    "view",
    [lambda x: x.transpose(0, 2), lambda x: x[::2, :, 1:], lambda x: x[:1].expand(7, -1, -1)],
    ids=["transposed", "sliced", "expanded"],
)
def test_inputs_and_gradients_need_not_be_contiguous(view, fused):
    results = []
    for backend in ("reference", fused):
        torch.manual_seed(0)
        x = torch.rand(6, 5, 9).to(device_for(backend))
        with st.backend(backend):
            y = st.LIF()(view(x.requires_grad_()))
        losses = y.sum(), y.mean(0).square().sum(), y.transpose(0, 1).flatten()[::2].sum()
        results.append(
            [torch.autograd.grad(loss, x, retain_graph=True)[0].cpu() for loss in losses]
        )
    assert_close(*results)


@pytest.mark.full_but("cpu-dtype1")
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_narrow_storage_keeps_float32_arithmetic(dtype, fused):
    # In bfloat16 itself, these steps would be too small to raise the voltage.
    x = torch.full((40, 5), 2.0**-9).to(dtype)
    x[0] = 0.9375
    expected = outputs_and_gradients(st.LIF(1e5), [x.float()], "reference")
    y, gradient = outputs_and_gradients(st.LIF(1e5), [x], fused)
    assert y.dtype == gradient.dtype == dtype
    assert y.sum() == 5
    assert torch.equal(y.float(), expected[0])
    assert_close(gradient.float(), expected[1], rtol=torch.finfo(dtype).eps, atol=1e-4)


class EveryFunction(st.Neuron):
    spiking = False

    def __init__(self):
        super().__init__(synapse=st.Current())
        self.constant("power", learn(1.5))
        self.transient("v", initial="power")

    def integrate(self, state, current, conductance):
        x, positive = current - 2 + 0.1 * state.v, current + 0.1
        smooth = x.expm1() * 0.1 + x.tanh() + x.sin() * x.cos() + x.atan() + x.erf() + 2**x * 0.1
        roots = positive.sqrt() + positive.log() + positive.log1p() + positive**self.power * 0.1
        kinks = x.abs() + x.relu() + torch.maximum(x, -x * x) + torch.minimum(x, self.power)
        steps = x.clamp(min=-1).clamp(max=self.power) + x.round() + x.floor() + x**-2 * x**5 * 0.01
        return {"v": 0.2 * (smooth + roots + kinks + steps + st.functional.exprel(-x * x))}


def test_the_derivative_of_every_function(fused):
    assert_agree(EveryFunction().double(), [torch.rand(10, 50, dtype=F64)], fused)


@pytest.mark.full_but("triton")
def test_a_users_surrogate_and_recorded_variables(fused):
    class Gaussian(st.surrogate.Surrogate):
        def derivative(self, x):
            return torch.exp(-x * x)

    class Recorded(st.LIF):
        def forward(self, x):
            return torch.stack(list(self.record(x, variables=["v", "synapses.0.i"]).values()))

    layer = Recorded(3.0, synapse=st.Current(), surrogate=Gaussian())
    assert_agree(layer, [torch.rand(12, 2, 5, dtype=F64)], fused)
