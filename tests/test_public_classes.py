"""What every public class owes its users: saving, copying, converting, freezing and resetting.

These run on the reference backend, so that they compile nothing. The tests of each family show
that the kernels agree with it.
"""

import copy
import gc
import inspect
import io
import math

import pytest
import torch
from public_cases import (
    LAYERS,
    SIZE,
    STEPS,
    Connector,
    SparseConnector,
    build,
    call,
    make,
    network_inputs,
    public,
    small_network,
)
from torch import nn
from torch.testing import assert_close

import spiketorch as st
from spiketorch import encode, models, once

CASES = [(kind, False) for kind in public(nn.Module, Connector, SparseConnector)]
CASES += [(kind, True) for kind in LAYERS]


def label(kind):
    return f"{kind.__module__.split('.')[1]}.{kind.__name__}"


def each(kinds):
    return pytest.mark.parametrize("kind", list(kinds), ids=label)


@pytest.fixture(autouse=True)
def _reference():
    with st.backend("reference"):
        yield


def every_class(turn):
    """Each class takes one of the four tests by default, and all under `make reproduce`.

    Gives the test `new`, which makes a model around the class from a seed.
    """

    def case(index, kind, as_layer):
        def new(seed=0):
            torch.manual_seed(seed)
            return build(kind, as_layer)

        # Brunel's smallest size has a million synapses.
        is_slow = index % 4 != turn or kind is models.Brunel
        name = label(kind) + "-layer" * as_layer
        return pytest.param(new, id=name, marks=[pytest.mark.slow] * is_slow)

    return pytest.mark.parametrize("new", [case(k, *each) for k, each in enumerate(CASES)])


def most(model):
    """The batch size to train with."""
    return 1 if isinstance(model, st.Neurogenesis) else 3


def same(actual, expected):
    assert_close(actual, expected, rtol=0, atol=0)


def learned(model):
    return {
        key: value.tolist() if isinstance(value, torch.Tensor) else copy.deepcopy(value)
        for key, value in model.state_dict().items()
    }


def learns(model):
    kinds = st.Rule, st.Normalize, st.HomeostaticLIF, models.CompetitiveLayer, nn.BatchNorm2d
    kinds += once.OrderSTDP, once.Readout
    return any(isinstance(module, kinds) for module in model.modules())


def through_a_file(value, weights_only):
    file = io.BytesIO()
    torch.save(value, file)
    file.seek(0)
    return torch.load(file, weights_only=weights_only)


def tensors(model):
    """Those that `.to()` knows, and those in plain attributes, which it would miss."""
    plain = (value for module in model.modules() for value in vars(module).values())
    return [*model.parameters(), *model.buffers(), *filter(torch.is_tensor, plain)]


def float_types(values):
    return {value.dtype for value in values if value.is_floating_point()}


@pytest.mark.full_but("models.BalancedCircuitB", "models.SpikingConvNet")
@every_class(0)
def test_eval_repeats_itself_and_learns_nothing_until_train(new):
    model = new().eval()
    before, first = learned(model), call(model, 3)
    assert any(values.any() for values in first.values())
    call(model, 1, slice(2))
    same(call(model, 3), first)
    assert learned(model) == before
    call(model.train(), most(model))
    assert (learned(model) != before) == learns(model)


@pytest.mark.full_but("encode.Poisson")
@every_class(1)
def test_copies_and_saved_values_go_on_as_the_original(new):
    model, fresh = new(), new(seed=1)
    untrained = [copy.deepcopy(model), through_a_file(model, weights_only=False)]
    expected = call(model, most(model))
    for twin in untrained:
        same(call(twin, most(model)), expected)
    fresh.load_state_dict(through_a_file(model.state_dict(), weights_only=True), strict=True)
    trained = [copy.deepcopy(model), through_a_file(model, weights_only=False), fresh]
    expected = call(model, 1)
    for twin in trained:
        same(call(twin, 1), expected)
        assert learned(twin) == learned(model)


@every_class(2)
def test_conversion_after_a_run_leaves_nothing_behind(new):
    model = new()
    if isinstance(getattr(model, "tool", None), st.SynchronyLearning):
        model.tool.eval()  # Delays may not change under carried spikes.
    with st.carry(model) as state:
        for dtype in (torch.float32, torch.float64, torch.float32):
            out = call(model.to(dtype), 1, slice(3), dtype)
            assert float_types([*out.values(), *tensors(model)]) == {dtype}
            if not isinstance(model, encode.Saccades):  # Its chance of a saccade is no signal.
                for carried in state.state_dict()["modules"].values():
                    kinds = float_types(carried.values())
                    assert dtype in kinds or not kinds
    assert all(tensor.is_meta for tensor in tensors(model.to("meta")))


@pytest.mark.full_but("models.DelayLineMotion", "models.SlowCurrentCircuit")
@every_class(3)
def test_carried_state_keeps_its_batch_size_and_one_reset_clears_it(new):
    model = new()
    nested = nn.Sequential(nn.ModuleDict({"deep": model}))
    with st.carry(nested) as state:
        call(model, 1, slice(7))
        # A phase code carries only its clock, which suits any batch.
        if state.state_dict()["modules"] and not isinstance(model, encode.Phase):
            with pytest.raises(ValueError, match=r"size \[?1.*size \[?2.*reset|batch of 1"):
                call(model, 2, slice(1))
        fresh = copy.deepcopy(model)
        state.reset()
        same(call(model, most(model)), call(fresh, most(model)))
    assert learned(model) == learned(fresh)


@pytest.mark.full_but("synapses.GapJunction")
@pytest.mark.parametrize(
    "case",
    [
        *((kind, False) for kind in public(st.Neuron, st.Synapse, st.Rule, st.Normalize)),
        *((kind, True) for kind in LAYERS),
    ],
    ids=lambda case: label(case[0]) + "-layer" * case[1],
)
def test_single_steps_equal_the_whole(case):
    model = build(*case).double()
    twin, x = copy.deepcopy(model), 30 * torch.rand(STEPS, 2, SIZE, dtype=torch.float64)

    def run(model, steps):
        if isinstance(model, st.Neuron):
            return model.record(x[steps])["v"]
        inputs = network_inputs(model, 2, steps)
        return model.run(len(x[steps]) * model.dt, inputs, record="out.v")["out.v"]

    torch.manual_seed(0)
    whole = run(twin, slice(None))
    torch.manual_seed(0)
    with st.carry(model):
        steps = [run(model, slice(step, step + 1)) for step in range(STEPS)]
    assert_close(torch.cat(steps), whole)
    assert_close(model.state_dict(), twin.state_dict())


def with_learned_time_constants(kind):
    layer = build(kind, as_layer=True)
    for module in layer.modules():
        for name in getattr(module, "_ranges", ()):
            if name.startswith("tau"):
                setattr(module, name, nn.Parameter(torch.tensor(getattr(module, name))))
    return nn.ModuleList([nn.Linear(SIZE, SIZE), layer])


@pytest.mark.parametrize("precision", ["float64", "autocast"])
@each(kind for kind in LAYERS if kind is not models.ProductCell)  # It needs two inputs.
def test_a_layer_trains_in_chunks_with_gradients_for_its_time_constants(kind, precision):
    dtype = torch.float64 if precision == "float64" else torch.float32
    model = with_learned_time_constants(kind).to(dtype)
    (linear, layer), optimiser = model, torch.optim.SGD(model.parameters(), lr=1e-9)
    with st.carry(model) as state:
        for x in torch.rand(2, 6, 3, SIZE, dtype=dtype):
            optimiser.zero_grad()
            with torch.autocast("cpu", torch.bfloat16, enabled=precision == "autocast"):
                # A cell that fires in every step stays at its reset, so one sample is faint.
                loss = (
                    layer.record(10 * linear(x).abs() * torch.tensor([[1], [1], [1e-3]]))["v"]
                    .square()
                    .mean()
                )
            loss.backward()
            optimiser.step()
            state.detach()
    for name, parameter in model.named_parameters():
        assert parameter.grad.isfinite().all(), name
        assert parameter.grad.any(), name


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*reference")
@each(LAYERS)
def test_a_layer_compiles_to_one_graph(kind):
    torch.compiler.reset()
    model = nn.Sequential(*with_learned_time_constants(kind))
    x, results = 30 * torch.rand(4, 3, SIZE), []
    with st.backend(None):
        for run in (model, torch.compile(model, fullgraph=True, backend="aot_eager")):
            torch.manual_seed(0)
            y = run(x)
            gradients = torch.autograd.grad(y.sum(), model.parameters(), materialize_grads=True)
            results.append([y, *gradients])
    assert_close(*results)


def weight_change(rule, copies):
    """Each step's change, always from the same weights."""
    torch.manual_seed(0)
    net = small_network(rule=rule).double()
    weight = net.projections["in->out"].weight
    before = weight.clone()
    # Outweighed by the teacher, so that the updates change no spike.
    net.populations["out"].neuron.threshold = 50.0
    inputs = {name: x.expand(-1, copies, -1) for name, x in network_inputs(net, 1).items()}
    changes = []
    with st.carry(net):
        for step in range(STEPS):
            net.run(net.dt, {name: x[step, None] for name, x in inputs.items()})
            changes.append(weight - before)
            weight.copy_(before)
    return torch.stack(changes)


@pytest.mark.full_but("plasticity.VogelsSTDP")
@each(public(st.Rule))
def test_eight_copies_of_a_sample_reduce_as_asked(kind):
    def rule(reduction):
        made = kind(reduction=reduction)
        # A spike's update sees the weight that the step's arrivals left: an effect of order lr².
        for name in {"lr", "lr_pre", "lr_post", "a_plus", "a_minus"} & set(made._ranges):
            setattr(made, name, 1e-8)
        return made

    one = weight_change(rule("mean"), 1)
    assert one.abs().max() > 1e-11
    assert_close(weight_change(rule("mean"), 8), one, rtol=0, atol=1e-13)
    assert_close(weight_change(rule("sum"), 8), 8 * one, rtol=0, atol=1e-13)


@each(public(st.Rule))
def test_a_rule_keeps_no_autograd_history_and_spares_absent_synapses(kind):
    normalize = st.Normalize(every=2.0)
    net = small_network(rule=make(kind), connector=st.AllButSelf(), normalize=normalize)
    link = net.projections["in->out"]
    link.weight = nn.Parameter(link.weight)
    before = link.weight.detach().clone()
    inputs = {name: x.requires_grad_() for name, x in network_inputs(net, 3).items()}
    with st.carry(net):
        out = net.run(STEPS * net.dt, inputs, record=["out.v", "in->out.weight"])
        carried = net._slot.tensors()
    assert not any(value.requires_grad for value in (*out.values(), *carried.values()))
    assert not link.weight.equal(before)
    assert not link.weight.diagonal().any()


def test_an_optimiser_leaves_absent_synapses_at_zero():
    net = st.Network(input="in", output="out")
    net.add("in", st.Input(), SIZE)
    net.add("out", st.LI(), SIZE)
    weight = nn.Parameter(torch.ones(SIZE, SIZE))
    net.connect("in", "out", weight=weight, connector=st.AllButSelf())
    optimiser = torch.optim.AdamW(net.parameters(), lr=0.1)
    for _ in range(3):
        optimiser.zero_grad()
        net(torch.ones(4, 2, SIZE)).sum().backward()
        optimiser.step()
    assert torch.equal(weight == 0, torch.eye(SIZE, dtype=torch.bool))
    assert weight.max() < 0.9


@pytest.mark.slow
def test_memory_is_flat_over_thousands_of_learning_steps(backend):
    def held():
        live = [each for each in gc.get_objects() if type(each) is torch.Tensor]
        assert not any(each.grad_fn for each in live if id(each) not in earlier)
        return sum(each.numel() for each in live if id(each) not in earlier)

    gc.collect()
    others = [each for each in gc.get_objects() if type(each) is torch.Tensor]
    earlier = set(map(id, others))
    net, sizes = small_network(rule=st.TripletSTDP()), []
    spikes = (torch.rand(100, 1, SIZE) < 0.1).float().requires_grad_()
    with st.carry(net):
        for runs in (1, 20):
            for _ in range(runs):
                net.run(50.0, {"in": spikes, "teacher": spikes})
            gc.collect()
            sizes.append(held())
    assert 0 < sizes[1] <= sizes[0]


@each([st.Pruning, st.SynchronyLearning])
@pytest.mark.parametrize("frozen", ["tool", "network", "network.projections"])
def test_eval_on_either_side_stops_an_edit_between_runs(kind, frozen):
    model = build(kind)
    model.network.projections["in->out"].rule = st.PairSTDP(lr_pre=0.0, lr_post=0.0)
    before = learned(model)
    model.get_submodule(frozen).eval()
    call(model, 2)
    assert learned(model) == before
    call(model.train(), 2)
    assert learned(model) != before


@each(
    # The others show an image for 350 ms.
    pytest.param(kind, marks=[pytest.mark.slow] * (kind is not models.ConvolutionalSTDP))
    for kind in public(st.Network)
    if hasattr(kind, "present")
)
def test_presenting_in_eval_starts_from_rest_even_inside_carry(kind):
    net = make(kind).eval()
    source = next(iter(net.populations.values()))
    # Certain spikes, so that nothing is left to chance.
    rates = torch.full((2, source.size), 1000 / net.dt)
    with st.carry(net):
        net.run(7.0, {source.name: rates[:1]})
        inside = net.present(rates).counts
    assert inside.any()
    same(inside, net.present(rates).counts)


def takes(*names):
    found = [getattr(encode, name) for name in encode.__all__]
    return [each for each in found if set(names) <= set(inspect.signature(each).parameters)]


@pytest.mark.parametrize(("dt", "steps"), [(1.0, 100), (0.5, 200), (0.1, 1000)])
class TestTimeStep:
    @pytest.mark.parametrize("encoder", takes("duration", "dt"), ids=lambda each: each.__name__)
    def test_encoders_agree_on_100_ms(self, encoder, dt, steps):
        x, options = torch.ones(1, 8, 8), {"duration": 100.0, "dt": dt}
        if encoder is encode.RankOrder:
            options["size"] = (8, 8)
        spikes = encoder(**options)(x) if isinstance(encoder, type) else encoder(x, **options)
        assert len(spikes) == steps

    @each(takes("frame_rate", "dt"))
    def test_cameras_agree_on_100_ms(self, kind, dt, steps):
        size = [(8, 8)] * ("size" in inspect.signature(kind).parameters)
        assert len(kind(*size, frame_rate=50.0, dt=dt)(torch.rand(5, 1, 8, 8))) == steps

    @pytest.mark.full_but("1.0-100")
    def test_fifty_hertz_stays_fifty_hertz(self, dt, steps):
        net = st.Network(dt)
        net.add("softmax", st.SoftmaxWTA(50.0), 2)
        net.add("window", st.WindowedWTA(0.0), 2)
        net.inject("window", st.InjectedCurrent(math.log(25.0)))
        net.add("sum", st.LI(1e9), 1)
        net.inject("sum", st.PoissonBackground(50.0, weight=1.0))
        out = net.run(100.0, batch=500, record=["softmax.spikes", "window.count", "sum.v"])
        assert len(out["softmax.spikes"]) == len(out["sum.v"]) == steps
        totals = [out["softmax.spikes"], out["window.count"], out["sum.v"][-1]]
        totals.append(encode.Poisson(100.0, dt, max_rate=50.0)(torch.ones(500)))
        totals.append(encode.Phase(100.0, dt, frequency=50.0)(torch.ones(500)))
        assert [float(each.sum()) for each in totals] == pytest.approx([2500] * 5, abs=4 * 50)
