"""Layers behave as any other PyTorch module does."""

import copy
import math
import pickle
import sys

import pytest
import torch
from cells import NEURONS, SIZE, device_for, learn, make
from spiketorch_kernels.cpu import native
from torch import nn
from torch.nn.utils.parametrize import register_parametrization
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import spiketorch as st
from spiketorch.neurons._scan.to_recurrence import lower

DEVICE = device_for("triton")
"""Where the tests of the default backend run: a GPU if there is one."""


@pytest.fixture(params=["reference", "cpu", "triton"])
def device(request):
    """Runs the test on each backend, and gives the device for it."""
    if request.param == "triton":
        pytest.importorskip("triton")
    with st.backend(request.param):
        yield device_for(request.param)


def classifier():
    return nn.Sequential(nn.Linear(6, 20), st.LIF(learn(5.0)), nn.Linear(20, 3), st.LI())


def drive(*shape):
    return 3 * torch.rand(*shape, 6)


def gradients(model, y):
    return [y.detach(), *torch.autograd.grad(y.float().square().mean(), model.parameters())]


def test_calls_of_any_batch_size_start_from_rest(backend):
    model, x = classifier(), drive(9, 32)
    whole = model(x)
    assert model[1].last_backend == backend
    for batch in (7, 1, 32):
        assert_close(model(x[:, :batch]), whole[:, :batch])


@pytest.mark.full_but("reference*", "cpu-shape1", "triton-shape2")
@pytest.mark.parametrize("shape", [(0, 2), (4, 0), (0, 0)])
def test_empty_inputs(shape, device):
    for model in (classifier(), st.Recurrent(st.LIF(), 6)):
        x = drive(*shape).to(device).requires_grad_()
        y = model.to(device)(x)
        y.sum().backward()
        assert y.shape[:2] == shape
        assert x.grad.shape == x.shape


@pytest.mark.full_but("reference")
def test_a_long_sequence_trains_in_chunks(device):
    model, x = classifier().to(device), drive(12, 4).to(device)
    optimiser = torch.optim.SGD(model.parameters(), lr=0.0)
    with st.carry(model) as state:
        pieces = []
        for chunk in x.split(4):
            pieces.append(model(chunk))
            pieces[-1].sum().backward()
            optimiser.step()
            state.detach()
        saved = state.state_dict()
        following = model(x)
        with pytest.raises(ValueError, match=r"batch size 4.*batch size 1.*reset"):
            model(x[:, :1])
        state.reset()
        assert_close(model(x[:, :1]), torch.cat(pieces)[:, :1])
    assert_close(torch.cat(pieces), model(x))
    with st.carry(model, saved):
        assert_close(model(x), following)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))])
def test_copies_compute_the_same_and_stay_in_range_under_an_optimiser(duplicate):
    model, x = classifier(), drive(9, 4)
    expected = gradients(model, model(x))
    twin = duplicate(model)
    assert_close(gradients(twin, twin(x)), expected)
    tau = twin[1].tau
    tau.grad = torch.tensor(1e6)
    torch.optim.SGD([tau], lr=1.0).step()
    assert tau.item() == pytest.approx(1e-3)


@pytest.mark.parametrize("neuron", NEURONS)
def test_every_neuron_is_saved_whole_or_by_its_state_dict(neuron, tmp_path):
    layer, inputs = make(neuron, "conductances")
    fresh, _ = make(neuron, "conductances")
    layer.synapses[1].tau = 2.0
    with st.backend("reference"):
        expected = layer(*inputs)
        torch.save([layer, layer.state_dict()], tmp_path / "saved")
        whole, values = torch.load(tmp_path / "saved", weights_only=False)
        fresh.load_state_dict(values)
        assert torch.equal(whole(*inputs), expected)
        assert_close(fresh(*(x[:, :1] for x in inputs)), expected[:, :1])


def test_an_exported_program_is_saved_and_loaded(tmp_path):
    model, x = classifier(), drive(9, 4)
    torch.export.save(torch.export.export(model, (x,)), tmp_path / "model.pt2")
    assert torch.equal(torch.export.load(tmp_path / "model.pt2").module()(2 * x), model(2 * x))


def test_a_layer_used_twice_cannot_carry_one_state():
    with pytest.raises(ValueError, match="used twice"), st.carry(nn.Sequential(*[st.LIF()] * 2)):
        pass


def test_a_parametrized_constant_is_not_frozen_into_a_kernel():
    layer, x = register_parametrization(st.LI(learn(5.0)), "tau", nn.Softplus()), drive(5, 2)
    with torch.no_grad():
        layer(x)
    assert layer.last_backend == "cpu"
    assert gradients(layer, layer(x))[1] != 0


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_function_transforms_take_the_reference_backend():
    layer, x = st.LIF(), drive(5, 2).div(3).requires_grad_()
    (expected,) = torch.autograd.grad(layer(x).sum(), x)
    with pytest.warns(RuntimeWarning, match=r"torch\.func"):
        assert_close(torch.func.grad(lambda x: layer(x).sum())(x), expected)
    assert_close(torch.func.jacfwd(lambda x: layer(x).sum())(x), expected)
    assert_close(torch.autograd.grad(torch.vmap(layer, 1)(x).sum(), x)[0], expected)


def test_shapes_follow_on_the_meta_device():
    with torch.device("meta"):
        assert st.Recurrent(st.LIF(), 6)(drive(3, 2)).shape == (3, 2, 6)


@pytest.mark.usefixtures("backend")
def test_a_constant_pushed_out_of_range_by_hand_is_held_at_its_limit():
    model = classifier()
    model[1].tau.data.fill_(-3.0)
    assert all(tensor.isfinite().all() for tensor in gradients(model, model(drive(9, 4))))


@pytest.mark.full_but("reference")
def test_autocast_trains_time_constants(device):
    model = nn.Sequential(classifier(), st.Recurrent(st.LIF(), 3)).to(device)
    with torch.autocast(device, torch.bfloat16):
        y = model(drive(9, 4).to(device) * 3)
    y.float().mean().backward()
    assert y.dtype == torch.bfloat16
    assert all(p.grad.isfinite().all() and p.grad.abs().max() > 0 for p in model.parameters())


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing(reentrant):
    model, x = classifier().to(DEVICE), drive(9, 4).to(DEVICE).requires_grad_()
    expected = gradients(model, model(x))[1:]
    checkpoint(model, x, use_reentrant=reentrant).square().mean().backward()
    assert_close([parameter.grad for parameter in model.parameters()], expected)
    with st.carry(model), pytest.raises(RuntimeError, match="cannot be checkpointed"):
        checkpoint(model, x, use_reentrant=reentrant).sum().backward()


def test_only_the_input_is_kept_for_the_backward_pass():
    x, kept = drive(50, 4).requires_grad_(), []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: kept.append(t) or t, lambda t: t):
        st.LIF()(x)
    assert [tensor.data_ptr() for tensor in kept] == [x.data_ptr()]


def test_a_second_derivative_is_refused_not_wrong():
    x = drive(5, 2).requires_grad_()
    with pytest.raises(RuntimeError, match="no second derivative"):
        torch.autograd.grad(st.LIF()(x).sum(), x, create_graph=True)
    with st.backend("reference"):
        (first,) = torch.autograd.grad(st.LIF()(x).sum(), x, create_graph=True)
    assert torch.autograd.grad(first.sum(), x)[0].abs().max() > 0


def test_new_lengths_sizes_and_constants_compile_nothing():
    st.LIF()(drive(3, 2).requires_grad_()).sum().backward()
    loaded = set(native._loaded)
    st.LIF(3.0, threshold=2.0, reset=-1.0, dt=0.1)(drive(3000, 5).requires_grad_()).sum().backward()
    assert set(native._loaded) == loaded


@pytest.mark.full_but("True")
@pytest.mark.parametrize("feedback", [False, True])
def test_opcheck(feedback):
    cell = st.LIF() if feedback else st.LIF(learn(5.0)).to(DEVICE)
    lowered = lower(cell, carried=False, feedback=feedback, recorded=())
    x = drive(5, 2).to(DEVICE).requires_grad_()
    tensors = [x, torch.rand(6, 6, device=DEVICE, requires_grad=True) if feedback else cell.tau]
    parts = [cell, cell.surrogate]
    numbers = [getattr(parts[index], name) for index, name in lowered.numbers]
    kernel = lowered.text, "cpu" if x.is_cpu else "triton"
    torch.library.opcheck(torch.ops.spiketorch.scan, (*kernel, tensors, numbers))
    rest = [torch.rand_like(x)], torch.rand_like(x) if feedback else None
    backward = (*kernel, [tensor.detach() for tensor in tensors], numbers, *rest)
    torch.library.opcheck(torch.ops.spiketorch.scan_backward, backward)


@pytest.mark.full
@pytest.mark.parametrize(
    "compiler", ["aot_eager", pytest.param("inductor", marks=pytest.mark.slow)]
)
def test_torch_compile_matches_eager_and_stops_recompiling(compiler):
    torch.compiler.reset()
    model = nn.Sequential(classifier(), st.Recurrent(st.LIF(), 3)).to(DEVICE)
    compiled = torch.compile(model, fullgraph=True, backend=compiler)

    def check(steps, batch):
        x = 3 * drive(steps, batch).to(DEVICE)
        assert_close(gradients(model, compiled(x)), gradients(model, model(x)))

    check(9, 4)
    check(11, 5)
    with torch.compiler.set_stance("fail_on_recompile"):
        check(30, 7)
    model[0][1].threshold = 0.3
    check(9, 4)


def test_torch_compile_carries_state():
    torch.compiler.reset()
    model, x = classifier().to(DEVICE), drive(8, 4).to(DEVICE)
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    with st.carry(model):
        y = torch.cat([compiled(x[:4]), compiled(x[4:])])
    assert_close(gradients(model, y), gradients(model, model(x)))


def test_a_plastic_network_feeds_a_head_that_learns_by_gradient():
    net = st.Network(input="in", output="out")
    net.add("in", st.Input(), size=8)
    net.add("out", st.LIF(), size=16)
    link = net.connect("in", "out", weight=torch.rand(16, 8) ** 4, rule=st.PairSTDP(w_max=0.8))
    model, before = nn.Sequential(net, nn.Linear(16, 2), st.LI()), link.weight.clone()
    labels = torch.arange(32) % 2
    optimiser = torch.optim.Adam(model.parameters(), lr=0.02)
    for _ in range(40):
        x = (torch.rand(20, 32, 8) < 0.4) & (torch.arange(8) % 2 == labels[:, None])
        scores = model(x).mean(0)
        optimiser.zero_grad()
        nn.functional.cross_entropy(scores, labels).backward()
        optimiser.step()
    assert (scores.argmax(1) == labels).all()
    assert not torch.equal(link.weight, before)


@pytest.mark.usefixtures("reference_backend")
class TestInputs:
    @pytest.fixture
    def reference_backend(self):
        with st.backend("reference"):
            yield

    @pytest.mark.parametrize("dtype", [torch.bool, torch.uint8, torch.int64])
    def test_integers_and_booleans_become_floats(self, dtype):
        x = torch.rand(9, 4) < 0.5
        assert_close(st.LIF(threshold=1.5)(x.to(dtype)), st.LIF(threshold=1.5)(x.float()))

    def test_double_gives_float64_spikes_state_and_gradients(self):
        layer = st.Recurrent(st.LIF(), 6).double()
        with st.carry(layer) as state:
            results = gradients(layer, layer(drive(5, 2)))
            results += state.state_dict()["modules"]["cell"].values()
        assert {tensor.dtype for tensor in results} == {torch.float64}
        assert layer.float()(drive(5, 2)).dtype == torch.float32

    @pytest.mark.parametrize(
        ("call", "error", "message"),
        [
            (lambda: st.LIF()(torch.tensor(1.0)), ValueError, "not a scalar"),
            (lambda: st.LIF()([1.0]), TypeError, "not list"),
            (lambda: st.LIF()(drive(2), drive(2)), TypeError, "one input for each synapse"),
            (lambda: st.LIF(torch.ones(5))(drive(2, 2)), ValueError, r"tau has shape \[5\]"),
            (lambda: st.LIF(torch.ones(6))(drive(2).to("meta")), ValueError, "on meta"),
            (
                lambda: st.LI(synapse=[st.Jump()] * 2)(drive(2), drive(3)),
                ValueError,
                "same shape and device",
            ),
            (lambda: st.Recurrent(st.LIF(), 5)(drive(2, 2)), ValueError, r"nn\.Linear"),
            (lambda: st.HomeostaticLIF()(drive(2)), TypeError, r"st\.Network"),
            (lambda: st.LIF().record(drive(2), variables=["u"]), ValueError, "no variable 'u'"),
            (lambda: st.LI(refractory=2.0), TypeError, "never fires"),
            (lambda: st.LIF(reset_mode="soft"), ValueError, "'subtract'"),
            (lambda: st.LIF(nn.Parameter(torch.tensor(1e-5))), ValueError, "to be learned"),
        ],
    )
    def test_mistakes_are_named(self, call, error, message):
        with pytest.raises(error, match=message):
            call()


@pytest.mark.parametrize("refractory", [0.0, 3.0])
def test_nan_input_shows_in_the_output(refractory, device):
    x = torch.full((6, 2), 2.0, device=device)
    x[1, 0] = math.nan
    y = st.LIF(refractory=refractory)(x)
    assert y.isnan().tolist() == [[False, False]] + [[True, False]] * 5


@pytest.mark.parametrize("synapse", ["jump", "conductances"])
@pytest.mark.parametrize("neuron", NEURONS)
def test_no_neuron_hides_a_nan_whenever_it_arrives(neuron, synapse):
    layer, inputs = make(neuron, synapse, steps=SIZE)
    inputs[-1].diagonal(dim1=0, dim2=2).fill_(math.nan)
    with st.backend("reference"):
        assert torch.equal(layer(*inputs).isnan(), inputs[-1].cumsum(0).isnan())


def test_a_backend_that_cannot_run_says_why(monkeypatch):
    class Noisy(st.LIF):
        def margin(self, state):
            return state.v - torch.rand_like(state.v)

    with st.backend("cpu"), pytest.raises(st.BackendError, match=r"Noisy.*uniform"):
        Noisy()(drive(2))
    with pytest.warns(RuntimeWarning, match="Noisy"):
        assert Noisy()(drive(2)).shape == (2, 6)
    with st.backend("cpu"), pytest.raises(st.BackendError, match="on meta"):
        st.LIF()(drive(2).to("meta"))

    monkeypatch.setitem(sys.modules, "triton", None)
    monkeypatch.delitem(sys.modules, "spiketorch_kernels.gpu.scan", raising=False)
    monkeypatch.delattr("spiketorch_kernels.gpu.scan", raising=False)
    with st.backend("triton"), pytest.raises(st.BackendError, match="import of triton halted"):
        st.LIF()(drive(2))
    assert st.LIF()(drive(2)).shape == (2, 6)
