"""`st.Linear` and `st.Conv2d` against torch's own."""

import copy

import pytest
import torch
from spiketorch_kernels.cpu.products import events
from spiketorch_kernels.operators import products
from torch import nn
from torch.nn.utils import parametrizations, prune
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import spiketorch as st

F64 = torch.float64


@pytest.fixture
def always(monkeypatch):
    """Events at any size and share, so that small cases reach the kernels."""
    monkeypatch.setattr(events, "paying_share", lambda *_: 1.0)
    monkeypatch.setattr(products, "_FEWEST_INPUTS", 0)


@pytest.fixture(params=[1, 2, 3])
def threads(request):
    before = torch.get_num_threads()
    torch.set_num_threads(request.param)
    yield
    torch.set_num_threads(before)


def spikes(*shape, share=0.1, dtype=F64):
    return (torch.rand(shape) < share).to(dtype)


def channels_last(x):
    return x.movedim(-3, -1).contiguous().movedim(-1, -3)


def pair(kind, *sizes, dtype=F64, **options):
    ours = getattr(st, kind)(*sizes, dtype=dtype, **options)
    theirs = getattr(nn, kind)(*sizes, dtype=dtype, **options)
    theirs.load_state_dict(ours.state_dict())
    return ours, theirs


def torch_over_time(layer):
    is_convolution = isinstance(layer, nn.Conv2d)
    return lambda x: (st.OverTime(layer) if is_convolution and x.ndim == 5 else layer)(x)


def check(ours, theirs, x, backend="cpu", grad=None, **tolerance):
    x = x.detach().requires_grad_()
    found, wanted = ours(x), torch_over_time(theirs)(x)
    assert ours.last_backend == backend
    assert found.is_contiguous() == wanted.is_contiguous()
    grad = torch.randn_like(wanted) if grad is None else grad
    results = [
        (y, *torch.autograd.grad(y, [x, *layer.parameters()], grad))
        for y, layer in ((found, ours), (wanted, theirs))
    ]
    assert_close(*results, equal_nan=True, **tolerance)


@pytest.mark.full_but("1-1-shape0-dtype1", "1-64-shape2-dtype0")
@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize("shape", [(1, 1), (3, 5, 7), (70, 64), (9, 4, 130), (1100, 67), (33,)])
@pytest.mark.parametrize("outputs", [1, 40, 64, 200])
def test_linear_equals_torch(shape, outputs, dtype, always, threads):
    layers = pair("Linear", shape[-1], outputs, dtype=dtype, bias=outputs != 40)
    tolerance = {} if dtype == F64 else {"atol": 1e-3, "rtol": 1e-4}
    x = spikes(*shape, dtype=dtype)
    for given in (x, x * torch.randn(shape, dtype=dtype), 0 * x, torch.randn_like(x)):
        check(*layers, given, **tolerance)


WINDOWS = [
    {"kernel_size": 3, "padding": 1},
    {"kernel_size": 1, "stride": 2, "bias": False},
    {"kernel_size": (2, 5), "stride": (3, 2), "padding": (2, 6)},
    {"kernel_size": 3, "dilation": (2, 3), "padding": (1, 3)},
    {"kernel_size": (4, 3), "padding": "same"},
    {"kernel_size": 3, "padding": "valid"},
    {"kernel_size": 3, "padding": (1, 2), "padding_mode": "circular"},
]


@pytest.mark.full_but(
    "1--2-32-{'kernel_size': 3, 'padding': 1}",
    "1-input-2-32-{'kernel_size': 3, 'dilation': (2, 3), 'padding': (1, 3)}",
    "1-weight-29-70-{'kernel_size': 3, 'padding': 1}",
    "2-weight-29-70-{'kernel_size': 1, 'stride': 2, 'bias': False}",
)
@pytest.mark.filterwarnings("ignore:Using padding='same'")
@pytest.mark.parametrize("window", WINDOWS, ids=str)
@pytest.mark.parametrize(("channels", "outputs"), [(1, 3), (2, 32), (29, 70), (64, 5)])
@pytest.mark.parametrize("last", ["", "input", "weight"])
def test_convolution_equals_torch(window, channels, outputs, last, always, threads):
    layers = pair("Conv2d", channels, outputs, **window)
    x = spikes(3, 2, channels, 11, 9)
    x = channels_last(x) if last == "input" else x
    if last == "weight":
        layers = [layer.to(memory_format=torch.channels_last) for layer in layers]
    for given in (x, x * torch.randn_like(x), x[0], x[0, 0], x[:, :, :, 1:]):
        check(*layers, given)


@pytest.mark.parametrize("lay_out", [torch.clone, channels_last])
def test_layers_of_real_size_choose_by_the_share_of_spikes(lay_out, threads):
    cases = [
        (pair("Linear", 300, 256, dtype=torch.float32), (20, 64, 300)),
        (pair("Conv2d", 32, 64, 3, padding=1, dtype=torch.float32), (4, 5, 32, 21, 20)),
    ]
    for layers, shape in cases:
        for share, backend in ((0.02, "cpu"), (0.6, "reference")):
            x = spikes(*shape, share=share, dtype=torch.float32)
            check(*layers, lay_out(x), backend, atol=2e-3, rtol=1e-4)


MAKERS = {
    "linear": lambda: (pair("Linear", 9, 5), spikes(6, 2, 9, share=0.3)),
    "convolution": lambda: (pair("Conv2d", 2, 3, 2, padding=1), spikes(2, 2, 2, 4, 3, share=0.3)),
}
each_kind = pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)


@each_kind
@pytest.mark.parametrize("value", [torch.nan, torch.inf])
@pytest.mark.parametrize("where", ["input", "weight", "gradient"])
def test_what_is_not_finite_spreads_as_in_torch(make, value, where, always):
    layers, x = make()
    grad = torch.randn_like(layers[0](x))
    spoiled = {"input": [x], "gradient": [grad], "weight": [each.weight.data for each in layers]}
    for tensor in spoiled[where]:
        tensor.view(-1)[3] = value
    check(*layers, x, grad=grad)


@each_kind
def test_second_derivatives_equal_torch(make, always):
    (ours, theirs), x = make()
    gain, results = torch.rand_like(x).requires_grad_(), []
    for layer, call in ((ours, ours), (theirs, torch_over_time(theirs))):
        wanted = [gain, *layer.parameters()]
        loss = call(x * gain).sin().sum()
        first = torch.autograd.grad(loss, wanted, create_graph=True)
        results.append(torch.autograd.grad(loss + sum(g.square().sum() for g in first), wanted))
    assert ours.last_backend == "cpu"
    assert_close(*results)


@each_kind
def test_transforms_and_batched_gradients_equal_torch(make, always):
    (ours, theirs), x = make()
    wanted = torch.func.jacrev(torch_over_time(theirs))(x)
    assert_close(torch.func.jacfwd(ours)(x), wanted)
    assert_close(torch.autograd.functional.jacobian(ours, x, vectorize=True), wanted)


@each_kind
def test_booleans_and_counts_are_taken(make, always):
    (ours, _), x = make()
    assert_close((ours(x.bool()), ours((3 * x).to(torch.uint8))), (ours(x), ours(3 * x)))


@each_kind
def test_the_input_is_not_kept_and_may_change(make, always):
    (ours, theirs), x = make()
    torch_over_time(theirs)(x).sum().backward()
    y = ours(x)
    x.fill_(1)
    y.sum().backward()
    assert_close(ours.weight.grad, theirs.weight.grad)


@pytest.mark.full_but("<lambda>-linear")
@each_kind
@pytest.mark.parametrize(
    "change",
    [parametrizations.weight_norm, lambda layer: prune.l1_unstructured(layer, "weight", 0.5)],
)
def test_computed_weights_learn(make, change, always):
    layers, x = make()
    check(*map(change, copy.deepcopy(layers)), x)


@each_kind
def test_compiled_and_exported_layers_run_the_kernels(make, always, monkeypatch):
    (ours, theirs), x = make()
    calls, launch = [], events._launch
    monkeypatch.setattr(events, "_launch", lambda *args: calls.append(1) or launch(*args))
    free = {0: torch.export.Dim("steps")}
    program = torch.export.export(ours, (x,), dynamic_shapes=(free,)).module()
    for run in (torch.compile(ours, fullgraph=True, backend="aot_eager"), program):
        given = torch.cat([x, x]).requires_grad_()
        results = []
        for call, layer in ((run, run), (torch_over_time(theirs), theirs)):
            y = call(given)
            results.append((y, *torch.autograd.grad(y.sin().sum(), [given, *layer.parameters()])))
        assert_close(*results)
    assert len(calls) == 4


@pytest.mark.full_but("channels_last")
@pytest.mark.parametrize("lay_out", [torch.clone, channels_last])
def test_the_operator_passes_torchs_checks(lay_out, always):
    x, weight = lay_out(spikes(3, 2, 5, 4)), torch.randn(3, 2, 2, 2, dtype=F64)
    for arguments in (
        (x, weight, None, [1, 2, 1, 0, 1, 1, 1]),
        (x, torch.randn(3, 4, dtype=F64), torch.randn(3, dtype=F64), []),
    ):
        given = [a.requires_grad_() if torch.is_tensor(a) else a for a in arguments]
        assert set(torch.library.opcheck(torch.ops.spiketorch.product, given).values()) == {
            "SUCCESS"
        }


def test_torch_runs_what_the_kernels_do_not(always):
    check(*pair("Conv2d", 4, 6, 3, groups=2), spikes(2, 2, 4, 5, 5), "reference")
    layers, x = pair("Linear", 8, 4, dtype=torch.float32), spikes(5, 8, dtype=torch.float32)
    with torch.autocast("cpu"):
        check(*layers, x, "reference")
    with st.backend("reference"):
        check(*layers, x, "reference")
    assert_close(torch.jit.script(layers[0])(x), layers[1](x))
    assert_close(torch.fx.symbolic_trace(nn.Sequential(layers[0]))(x), layers[1](x))
    assert layers[0](x[:0]).shape == (0, 4)


def test_shapes_that_do_not_fit_are_refused(always):
    with pytest.raises(RuntimeError, match="shapes cannot be multiplied"):
        st.Linear(8, 4)(torch.zeros(5, 7))
    with pytest.raises(RuntimeError, match="Kernel size can't be greater"):
        st.Conv2d(1, 1, 5)(torch.zeros(2, 2, 1, 3, 3))
    with pytest.raises(ValueError, match=r"takes \[T, B, C, H, W\].*not \[3, 3\]"):
        st.Conv2d(1, 1, 1)(torch.zeros(3, 3))


def spiking(surrogate):
    return st.LIF(nn.Parameter(torch.tensor(5.0)), surrogate=surrogate)


BLOCKS = {
    "linear": (lambda s: [spiking(s), st.Linear(40, 70)], (9, 3, 40)),
    "recurrent": (lambda s: [st.Recurrent(spiking(s), 40), st.Linear(40, 7)], (9, 3, 40)),
    "flattened": (lambda s: [spiking(s), nn.Flatten(2), st.Linear(60, 9)], (9, 3, 3, 4, 5)),
    "convolution": (lambda s: [spiking(s), st.Conv2d(3, 70, 3, 2, 1)], (9, 3, 3, 6, 5)),
    "pooled": (
        lambda s: [spiking(s), st.OverTime(nn.AvgPool2d(2), st.Conv2d(3, 4, 2))],
        (9, 3, 3, 6, 6),
    ),
}


@pytest.mark.full_but("1-Rectangle-recurrent-clone", "1-Triangle-convolution-channels_last")
@pytest.mark.parametrize("lay_out", [torch.clone, channels_last])
@pytest.mark.parametrize("block", BLOCKS)
@pytest.mark.parametrize("kind", [st.surrogate.Rectangle, st.surrogate.Triangle])
def test_a_sparse_surrogate_changes_only_the_spikes_gradient(kind, block, lay_out, always, threads):
    make, shape = BLOCKS[block]
    x, results, by_spikes = torch.randn(shape, dtype=F64), [], []
    x = (lay_out(x) if block in ("convolution", "pooled") else x).requires_grad_()
    for sparse in (False, True):
        torch.manual_seed(0)
        model = nn.Sequential(*make(kind(0.5, sparse=sparse))).double()
        fired = model[0](x)
        loss = model[1:](fired).sin().sum()
        by_fired, *others = torch.autograd.grad(loss, [fired, x, *model.parameters()])
        results.append(others), by_spikes.append(by_fired)
    assert_close(*results)
    assert results[0][0].any()
    assert by_spikes[0].all()
    assert by_spikes[1].count_nonzero() < 0.5 * x.numel() or block == "pooled"


@pytest.mark.parametrize(
    "between", [lambda s: s.mul_(2), lambda s: s[1:], lambda s: s.roll(1, -1), lambda s: s.mT]
)
def test_spikes_that_were_changed_on_the_way_keep_exact_gradients(between, always):
    x, layer = torch.randn(5, 8, 8, dtype=F64, requires_grad=True), st.Linear(8, 3, dtype=F64)
    cells = [st.LIF(surrogate=st.surrogate.Rectangle(sparse=k)) for k in (False, True)]
    assert_close(*(torch.autograd.grad(layer(between(c(x))).sin().sum(), x) for c in cells))


@pytest.mark.full
def test_a_checkpoint_recomputes_on_the_backend_that_it_began_with(always):
    model = nn.Sequential(st.Linear(6, 5), st.DelayedLinear(5, 4, max_delay=9.0), st.LI())
    x, weights = (torch.rand(12, 2, 6) < 0.2).float(), list(model.parameters())
    wanted, losses = torch.autograd.grad(model(x).sum(), weights), []
    for name in ("reference", None):
        with st.backend(name):
            losses.append(checkpoint(model, x, use_reentrant=False).sum())
    for name in (None, "reference"):
        for loss in losses:
            with st.backend(name):
                assert_close(torch.autograd.grad(loss, weights, retain_graph=True), wanted)


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize("leading", [(), (2,), (3, 2)])
def test_a_scripted_convolution(leading):
    conv, x = st.Conv2d(1, 2, 3, padding=1, padding_mode="reflect"), torch.rand(*leading, 1, 5, 5)
    assert_close(conv(x), torch.jit.script(conv)(x))
