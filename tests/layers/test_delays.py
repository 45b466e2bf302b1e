import copy
import pickle

import pytest
import torch
from torch import nn
from torch.func import functional_call
from torch.nn.functional import linear
from torch.testing import assert_close

import spiketorch as st

LAYERS = {
    "number": lambda: st.Delay(2.0),
    "channels": lambda: st.Delay(torch.tensor([0.0, 4.0, 1.0])),
    "learned channels": lambda: st.Delay(nn.Parameter(torch.tensor([0.3, 3.6, 1.2])), max_delay=4),
    "shared synapses": lambda: st.DelayedLinear(3, 2, 2.0),
    "synapses": lambda: st.DelayedLinear(3, 2, 4 * torch.rand(2, 3)),
    "learned synapses": lambda: st.DelayedLinear(3, 2, max_delay=4.0),
    "wide synapses": lambda: st.DelayedLinear(3, 2, max_delay=4.0, width=1.5),
    "gaussian synapses": lambda: st.DelayedLinear(3, 2, max_delay=8.0, shape="gaussian"),
}


@pytest.fixture(params=LAYERS)
def layer(request):
    return LAYERS[request.param]()


def impulse(steps, channels=1):
    x = torch.zeros(steps, 1, channels)
    x[1] = 1
    return x


def one_synapse(delay, **options):
    layer = st.DelayedLinear(1, 1, delay, bias=False, **options)
    nn.init.ones_(layer.weight)
    return layer


def one_channel(delay, **options):
    return st.Delay(delay, **options)


each_kind = pytest.mark.parametrize("make", [one_channel, one_synapse])


@pytest.mark.parametrize("dt", [1.0, 0.5, 0.1])
def test_a_spike_arrives_once_on_its_channels_step(dt):
    y = st.Delay(torch.tensor([0.0, 3.0, 1.0 + 0.4 * dt]), dt=dt)(impulse(40, 3))
    expected = [[1, 0, 0], [1 + round(1 / dt), 0, 2], [1 + round(3 / dt), 0, 1]]
    assert y.nonzero().tolist() == expected
    assert y.sum() == 3
    assert st.Delay(3.0, dt=dt)(impulse(40)).nonzero().tolist() == [[1 + round(3 / dt), 0, 0]]


@pytest.mark.parametrize("learned", [False, True])
def test_each_synapse_has_its_own_delay(learned):
    steps = torch.randint(6, (4, 3))
    delay = nn.Parameter(0.5 * steps) if learned else 0.5 * steps
    layer, x = st.DelayedLinear(3, 4, delay, max_delay=2.5, dt=0.5), torch.rand(9, 2, 5, 3)
    expected = layer.bias.detach().repeat(9, 2, 5, 1)
    for i in range(4):
        for j in range(3):
            expected[steps[i, j] :, ..., i] += layer.weight[i, j] * x[: 9 - steps[i, j], ..., j]
    assert_close(layer(x), expected)


@pytest.mark.parametrize("zero", [0.0, torch.zeros(3), nn.Parameter(torch.zeros(3))])
def test_zero_delays_are_no_delays(zero):
    x, layer = torch.rand(5, 2, 3), st.DelayedLinear(3, 4, zero, max_delay=3.0)
    assert torch.equal(st.Delay(zero, max_delay=3.0)(x), x)
    assert_close(layer(x), linear(x, layer.weight, layer.bias))


@each_kind
def test_a_fractional_learned_delay_shares_the_spike_until_it_is_fixed(make):
    layer = make(nn.Parameter(torch.tensor(1.75)), max_delay=3.0)
    assert layer(impulse(5)).flatten().tolist() == [0, 0, 0.25, 0.75, 0]
    layer.delay = layer.delay.detach()
    assert layer(impulse(5)).flatten().tolist() == [0, 0, 0, 1, 0]


def test_width_spreads_a_spike_and_loses_none_of_it():
    layer = one_synapse(nn.Parameter(torch.tensor(2.0)), max_delay=4.0, width=1.0)
    assert layer(impulse(6)).flatten().tolist() == [0, 0, 0.25, 0.5, 0.25, 0]
    layer.width = 30.0
    assert_close(layer(impulse(6)).sum(), torch.tensor(1.0))


@pytest.mark.parametrize("width", [0.0, 0.4, 6.0])
def test_a_gaussian_has_its_closed_form(width):
    delay = nn.Parameter(torch.tensor(4.2))
    layer = one_synapse(delay, max_delay=20.0, width=width, shape="gaussian", dt=0.5)
    bell = torch.exp(-0.5 * ((torch.arange(41) - 8.4) / (0.27 + 2 * width)) ** 2)
    assert_close(layer(impulse(42)).flatten()[1:], bell / bell.sum())


@pytest.mark.full_but("options0-shape0-dtype0", "options0-shape0-dtype1")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "shape", [(1, 1, 1), (70, 3, 14), (9, 21, 35), (40, 2, 16, 5), (150, 16, 3)]
)
@pytest.mark.parametrize("options", [{}, {"width": 2.5}, {"shape": "gaussian"}, {"fixed": True}])
def test_the_kernels_equal_a_convolution_over_all_lags(options, shape, dtype, monkeypatch):
    is_fixed = "fixed" in options
    layer = st.DelayedLinear(shape[-1], 131, max_delay=30.0, **({} if is_fixed else options))
    layer.delay = layer.delay.detach() if is_fixed else layer.delay
    layer, x = layer.to(dtype), torch.randn(shape, dtype=dtype, requires_grad=True)
    grad, sources = torch.randn(*shape[:-1], 131, dtype=dtype), [x, *layer.parameters()]
    with st.backend("reference"):
        wanted = layer(x)
    monkeypatch.delattr("spiketorch_kernels.operators.lag_operator.dense")
    with st.carry(layer):
        chunks = torch.cat([layer(part) for part in x.split(33)])
    results = [(y, *torch.autograd.grad(y, sources, grad)) for y in (wanted, layer(x), chunks)]
    tolerance = {"atol": 1e-3, "rtol": 1e-3} if dtype == torch.float32 else {}
    assert_close(results[1:], [results[0]] * 2, **tolerance)


def test_very_long_delays_take_no_more_memory():
    layer, x = st.DelayedLinear(300, 300, max_delay=1e6, bias=False), torch.rand(5, 1, 300)
    nn.init.constant_(layer.delay, 1e6).data[0, 0] = 2.0
    y = layer(x)
    assert_close(y[2:, 0, 0], layer.weight[0, 0] * x[:3, 0, 0])
    assert y.count_nonzero() == 3


def test_second_derivatives_match_finite_differences():
    layer = LAYERS["learned synapses"]().double()
    x = torch.rand(6, 2, 3, dtype=torch.float64, requires_grad=True)

    def run(x, weight, delay):
        return functional_call(layer, {"weight": weight, "delay": delay}, x)

    assert torch.autograd.gradgradcheck(run, (x, layer.weight, layer.delay))


@each_kind
@pytest.mark.parametrize("delay", [0.0, 1.0, 1.3, 3.0])
def test_arrival_time_has_slope_one_even_on_whole_steps_and_at_the_limits(make, delay):
    layer = make(nn.Parameter(torch.tensor(delay)), max_delay=3.0, dt=0.5)
    arrival = (layer(impulse(10)).flatten() * 0.5 * torch.arange(10)).sum()
    arrival.backward()
    assert_close(arrival, torch.tensor(0.5 + delay))
    assert_close(layer.delay.grad, torch.tensor(1.0))


@each_kind
def test_an_optimiser_keeps_delays_in_range_and_can_leave_the_limits(make):
    layer = copy.deepcopy(make(nn.Parameter(torch.tensor(1.5)), max_delay=3.0))
    optimiser = torch.optim.SGD([layer.delay], lr=100.0)
    for sign, limit in [(-1, 3.0), (1, 0.0), (-1, 3.0)]:
        optimiser.zero_grad()
        (sign * layer(impulse(6)).flatten() * torch.arange(6)).sum().backward()
        optimiser.step()
        assert layer.delay.item() == limit


def test_a_delay_at_a_limit_that_float32_rounds_up_still_loads():
    saved, loaded = (st.DelayedLinear(1, 1, max_delay=0.3, dt=0.1) for _ in range(2))
    nn.init.constant_(saved.delay, 0.3)
    loaded.load_state_dict(saved.state_dict())
    assert torch.equal(loaded.delay, saved.delay)


def test_gradients_match_finite_differences(layer):
    names = [name for name, _ in layer.double().named_parameters()]
    x = torch.rand(6, 2, 3, dtype=torch.float64, requires_grad=True)

    def run(x, *values):
        return functional_call(layer, dict(zip(names, values, strict=True)), x)

    assert torch.autograd.gradcheck(run, (x, *layer.parameters()))


def test_chunks_equal_the_whole_in_outputs_and_gradients(layer):
    x = torch.rand(11, 2, 3, requires_grad=True)
    with st.carry(layer) as state:
        chunks = torch.cat([layer(part) for part in x.split([1, 0, 2, 7, 1])])
        with pytest.raises(ValueError, match=r"batch size 2.*batch size 1"):
            layer(x[:, :1])
        state.reset()
        assert_close(layer(x[:, :1]), chunks[:, :1])
    sources = [x, *layer.parameters()]
    got, want = (torch.autograd.grad(y.square().sum(), sources) for y in (chunks, layer(x)))
    assert_close((chunks, got), (layer(x), want))


def test_carried_state_survives_saving_and_changes_to_the_input(layer):
    x = torch.rand(8, 2, 3)
    with st.carry(layer) as state:
        buffer = x[:5].clone()
        layer(buffer)
        buffer.zero_()
    twin = copy.deepcopy(layer)
    with st.carry(twin, state.state_dict()):
        assert_close(twin(x[5:]), layer(x)[5:])


def test_copies_compute_the_same(layer):
    x = torch.rand(7, 2, 3)
    for twin in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert torch.equal(twin(x), layer(x))


def test_fixed_delays_may_grow_by_loading_assigning_or_editing():
    loaded, assigned, edited = (one_synapse(torch.ones(1, 1)) for _ in range(3))
    loaded.load_state_dict(one_synapse(torch.full((1, 1), 5.0)).state_dict())
    assigned.delay = 5.0
    edited.delay.fill_(5.0)
    for layer in (loaded, assigned, edited):
        assert layer(impulse(8)).nonzero().tolist() == [[6, 0, 0]]


def test_awkward_inputs(layer):
    x = torch.rand(2, 3, 7).permute(2, 0, 1) < 0.5
    y = layer(x.float().contiguous())
    assert_close(layer(x), y)
    assert layer(x[:0]).shape == y[:0].shape
    assert layer(x[:, :0]).shape == y[:, :0].shape
    assert layer(torch.full((7, 2, 3), torch.nan))[-1].isnan().all()
    assert layer.double()(x.double()).dtype == torch.float64


def test_autocast_trains(layer):
    x = torch.rand(7, 2, 3, requires_grad=True)
    with torch.autocast("cpu", torch.bfloat16):
        y = layer(x.bfloat16())
    assert_close(y.float(), layer(x), atol=0.02, rtol=0.02)
    for gradient in torch.autograd.grad(y.float().square().sum(), [x, *layer.parameters()]):
        assert gradient.isfinite().all()
        assert gradient.abs().sum() > 0


def test_compiled_layers_match_eager_ones():
    layers = nn.ModuleList(make() for make in LAYERS.values())
    x = torch.rand(7, 2, 3, requires_grad=True)

    def run(x):
        return torch.cat([layer(x) for layer in layers], -1)

    got, want = torch.compile(run, fullgraph=True, backend="aot_eager")(x), run(x)
    assert_close(got, want)
    sources = [x, *layers.parameters()]
    assert_close(*(torch.autograd.grad(y.square().sum(), sources) for y in (got, want)))


@pytest.mark.skipif(torch.__version__ < "2.7", reason="PyTorch 2.6 compiles again for each width")
def test_annealing_and_carrying_stop_recompiling():
    layer, x = LAYERS["wide synapses"](), torch.rand(12, 2, 3)
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    with torch.no_grad():
        for step, width in enumerate([1.5, 1.2, 0.9, 0.6]):
            layer.width = width
            with torch.compiler.set_stance("default" if step < 2 else "fail_on_recompile"):
                assert_close(compiled(x), layer(x))
        with st.carry(layer):
            chunks = torch.cat([compiled(part) for part in x.chunk(3)])
        assert_close(chunks, layer(x))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: st.Delay(-1.0), "at least 0"),
        (lambda: st.Delay(torch.tensor([1.0, torch.nan])), "NaN"),
        (lambda: st.Delay(5.0, max_delay=4.0), "at most 4"),
        (lambda: st.Delay(nn.Parameter(torch.ones(3))), "pass max_delay"),
        (lambda: st.Delay(torch.ones(4))(torch.ones(5, 2, 3)), "does not broadcast"),
        (lambda: st.Delay(1.0, dt=0.0), "dt must be"),
        (lambda: st.DelayedLinear(3, 2), "needs delays; pass delay="),
        (lambda: st.DelayedLinear(3, 2, torch.ones(3, 2)), r"which is \[2, 3\]"),
        (lambda: st.DelayedLinear(3, 2, 1.0)(torch.ones(5, 3)), "time first"),
        (lambda: st.DelayedLinear(3, 2, 1.0)(torch.ones(5, 1, 4)), r"not \[5, 1, 4\]"),
        (lambda: st.DelayedLinear(3, 2, 1.0)(torch.ones(5, 1, 3).double()), "convert"),
        (lambda: st.DelayedLinear(3, 2, 1.0)(torch.ones(5, 1, 3, device="meta")), "move one"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_vectorised_jacobian(layer):
    x, jacobian = torch.rand(12, 1, 3), torch.autograd.functional.jacobian
    assert_close(jacobian(layer, x, vectorize=True), jacobian(layer, x))


def test_samples_to_reset_in_narrow_integers():
    layer, x = st.Delay(1.0), torch.ones(1, 200, 1)
    with st.carry(layer) as state:
        layer(x)
        with pytest.raises(TypeError, match=r"\.bool\(\) for a mask"):
            state.reset(torch.tensor([1], dtype=torch.uint8))
        state.reset(torch.tensor([1], dtype=torch.int8))
        assert (layer(x).flatten() == 0).nonzero().tolist() == [[1]]
