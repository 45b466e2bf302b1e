"""`st.Plastic` as PyTorch users treat a module, and its messages."""

import copy
import io
import math
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from plastic_cases import KINDS, complete, convolution, input_for, linear, spikes
from torch import nn
from torch.nn.utils import parametrize, prune
from torch.testing import assert_close

import spiketorch as st


@pytest.fixture(autouse=True)
def _without_gradients():
    with torch.no_grad():
        yield


def assert_alike(layer, other, x):
    assert torch.equal(layer(x), other(x))
    assert_close(layer.state_dict(), other.state_dict(), atol=0, rtol=0)


@pytest.mark.full_but("convolution")
@pytest.mark.parametrize("kind", KINDS)
def test_copies_and_saved_layers_go_on_alike(kind):
    layer = complete(kind, "step")
    x, file = input_for(layer), io.BytesIO()
    layer(x)
    torch.save(layer, file)
    unused = complete(kind, "step")
    unused.load_state_dict(layer.state_dict())
    for twin in (unused, torch.load(io.BytesIO(file.getvalue()), weights_only=False)):
        assert_alike(copy.deepcopy(layer), twin, x[:, :2])
    assert all(value.is_contiguous() for value in layer.state_dict().values())


def test_the_weight_stays_the_wrapped_modules_own():
    connection = nn.Linear(12, 5, bias=False)
    weight, before = connection.weight, connection.weight.fill_(0.3).clone()
    layer = st.Plastic(connection, st.LIF(), rule=st.PairSTDP())
    assert layer(spikes(12, 3, 12).bool()).dtype == torch.float32
    assert list(map(id, layer.parameters())) == [id(weight)]
    assert not torch.equal(weight, before)


EDITS = {
    "weight_data": lambda layer: layer.connection.weight.data.mul_(0.7),
    "bias_data": lambda layer: layer.connection.bias.data.add_(0.1),
    "no_bias": lambda layer: setattr(layer.connection, "bias", None),
    "theta": lambda layer: setattr(layer.neuron, "theta", 0.2),
    "rate": lambda layer: setattr(layer.rule, "lr_post", 0.2),
    "synapse": lambda layer: setattr(layer.neuron.synapses[0], "tau", 1.0),
    "dt": lambda layer: setattr(layer.neuron, "dt", 0.5),
    "inhibition": lambda layer: setattr(layer, "inhibition", 0.1),
    "update": lambda layer: setattr(layer, "update", "call"),
    "frozen_rule": lambda layer: layer.rule.eval(),
}


@pytest.mark.full
@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_between_calls_takes_effect(edit):
    layer = complete("linear", "step")
    x = input_for(layer)
    layer(x)
    unedited = copy.deepcopy(layer)
    EDITS[edit](layer)
    assert_alike(layer, copy.deepcopy(layer), x)
    unedited(x)
    assert not torch.equal(layer.connection.weight, unedited.connection.weight)


@pytest.mark.full_but("step-convolution")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("update", ["step", "call", "grad"])
def test_pruned_synapses_stay_absent(kind, update):
    layer = KINDS[kind](update=update, normalize=st.Normalize(2.0, every=4.0))
    prune.random_unstructured(connection := layer.connection, "weight", 0.4)
    optimiser, x = torch.optim.SGD(layer.parameters(), 1.0), input_for(layer)
    layer.rule.eval()
    layer(x)
    before = connection.weight_orig.clone()
    with st.backend("reference"):
        layer.train()(x)
    optimiser.step()
    is_changed, is_kept = connection.weight_orig != before, connection.weight_mask == 1
    assert (connection.weight_orig - before).abs().max() > 1e-3
    assert not is_changed[~is_kept].any()


class Halved(nn.Module):
    def forward(self, stored):
        return stored / 2


class Invertible(Halved):
    def right_inverse(self, weight):
        return 2 * weight


def test_a_parametrized_weight_learns_or_says_why_not():
    plain = linear()
    layer, lost, x = copy.deepcopy(plain), copy.deepcopy(plain), input_for(plain)
    parametrize.register_parametrization(layer.connection, "weight", Invertible())
    assert torch.equal(layer(x), plain(x))
    assert_close(layer.connection.weight, plain.connection.weight)
    parametrize.register_parametrization(lost.connection, "weight", Halved())
    with pytest.raises(ValueError, match="right_inverse"):
        lost(x)
    lost.update = "grad"
    lost(x)
    assert lost.connection.parametrizations.weight.original.grad.any()


def test_batches_shapes_and_types_may_change_between_calls():
    layer = linear().eval()
    x = input_for(layer, batch=6)
    expected = layer(x)
    assert torch.equal(layer(x[:, 0]), expected[:, 0])
    assert torch.equal(layer(x.view(12, 2, 3, 12)), expected.view(12, 2, 3, 37))
    assert layer(x[:0, 0]).shape == (0, 37)
    assert layer(x[:0]).shape == (0, 6, 37)
    assert layer.train()(x[:, :0]).shape == (12, 0, 37)
    assert layer.bfloat16()(x).dtype == torch.bfloat16
    maps = convolution()
    assert [maps(spikes(4, 2, 2, n, n)).shape[3] for n in (5, 3, 5)] == [6, 4, 6]


@pytest.mark.full_but("call")
@pytest.mark.parametrize("update", ["step", "call"])
def test_changes_too_small_for_bfloat16_add_up(update):
    neuron = st.HomeostaticLIF(theta=0.5, theta_plus=2e-4)
    rule = st.PairSTDP(lr_pre=0.0, lr_post=2e-5)
    narrow = linear(neuron, rule, update=update).bfloat16()
    wide, x = copy.deepcopy(narrow).float(), input_for(narrow, batch=1)
    before = copy.deepcopy(wide.state_dict())
    for _ in range(60):
        wide(x), narrow(x)
    for key in ("connection.weight", "neuron.theta"):
        expected = float((wide.state_dict()[key] - before[key]).mean())
        assert float((narrow.state_dict()[key] - before[key]).mean()) == pytest.approx(
            expected, rel=0.1
        )


def test_it_may_first_run_in_inference_mode_and_then_learn():
    layer = complete("convolution", "call")
    twin, x = copy.deepcopy(layer), input_for(layer)
    with torch.inference_mode():
        layer(x)
    twin(x)
    with torch.enable_grad():
        assert_alike(layer, twin, x)


def test_samples_return_to_rest_one_by_one():
    layer = complete("linear", "step").eval()
    x = input_for(layer)
    with st.carry(layer) as state:
        first = layer(x)
        state.reset([1])
        second = layer(x)
    assert torch.equal(second[:, 1], first[:, 1])
    assert not torch.equal(second[:, 0], first[:, 0])


def test_threads_lose_no_update():
    layer = linear(rule=st.PairSTDP(w_min=-math.inf, w_max=math.inf), update="grad")
    x = input_for(layer)
    layer(x)
    once = layer.connection.weight.grad.clone()
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(layer, [x] * 11))
    assert_close(layer.connection.weight.grad, 12 * once)


def test_it_learns_inside_a_compiled_model():
    model = nn.Sequential(linear(update="call"), nn.Linear(37, 2).double())
    twin, x = copy.deepcopy(model), input_for(model[0])
    assert_close(torch.compile(model, backend="eager")(x), twin(x))
    assert_close(model.state_dict(), twin.state_dict())


@pytest.mark.full
def test_the_measuring_tools_see_it_and_leave_it_unchanged():
    model = nn.Sequential(convolution(inhibition=0.01))
    x, before = input_for(model[0]), copy.deepcopy(model.state_dict())
    plain = st.count_operations(st.OverTime(model[0].connection), x).total.accumulates
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        rates, counts = st.firing_rates(model, x), st.count_operations(model, x)
    assert_close(model.state_dict(), before, atol=0, rtol=0)
    fired = model.eval()(x)
    assert rates == {"0": pytest.approx(1000 * float(fired.mean()))}
    assert list(counts) == ["0"]
    assert counts["0"].spikes == pytest.approx(float(fired.sum()) / 3)
    assert counts["0"].accumulates == pytest.approx(plain + 2 * counts["0"].spikes)
    with st.watch(model) as activity:
        assert torch.equal(model.train()(x), activity.spikes["0"])


@pytest.mark.full_but("linear")
@pytest.mark.parametrize("kind", KINDS)
def test_what_it_has_learned_goes_to_nir(kind):
    layer = KINDS[kind]()
    x = input_for(layer)
    layer(x)
    graph = st.nir.export(nn.Sequential(layer), tuple(x.shape[2:]))
    assert torch.equal(st.nir.load(graph).double()(x), layer.eval()(x))


class Scaled(nn.Linear):
    def forward(self, x):
        return 2 * super().forward(x)


def plastic(connection=None, neuron=None, **options):
    options = {"rule": st.PairSTDP(), **options}
    return st.Plastic(connection or nn.Linear(3, 2), neuron or st.LIF(), **options)


def resized():
    layer = convolution(st.HomeostaticLIF())
    return layer(spikes(4, 1, 2, 4, 4)), layer(spikes(4, 1, 2, 5, 5))


MISTAKES = {
    "a rule cannot act on a Conv1d": lambda: plastic(nn.Conv1d(1, 1, 1)),
    "a rule cannot act on a DelayedLinear": lambda: plastic(st.DelayedLinear(3, 2, max_delay=2.0)),
    "forward of its own": lambda: plastic(Scaled(3, 2)),
    "LazyLinear, whose input size is not yet known": lambda: plastic(nn.LazyLinear(2)),
    "neuron of st.Plastic must be like": lambda: plastic(neuron=nn.ReLU()),
    "rule of st.Plastic must be like": lambda: plastic(rule=st.PairSTDP),
    "update must be": lambda: plastic(update="batch"),
    "at least 0": lambda: plastic(inhibition=-1.0),
    "2 synapses": lambda: linear(st.LIF(synapse=[st.Jump(), st.Jump()]))(spikes(2, 1, 12)),
    r"takes \[T, B, 12\], not \[2, 1, 5\]": lambda: linear()(spikes(2, 1, 5)),
    r"takes \[T, B, 2, H, W\]": lambda: convolution()(spikes(1, 2, 4, 4)),
    "learns from spikes.*holds 0.5": lambda: linear()(torch.full((2, 1, 12), 0.5)),
    "learns from spikes.*holds -1": lambda: linear()(-torch.ones(2, 1, 12)),
    "learns from spikes.*holds nan": lambda: linear()(torch.full((2, 1, 12), math.nan)),
    "no third factor": lambda: linear()(spikes(2, 1, 12), reward=1.0),
    "does not broadcast": lambda: linear(rule=st.ThreeFactorSTDP())(spikes(2, 3, 12), [1, 2]),
    "3 × 6 × 5 neurons": resized,
    r"broadcasts to \[3, 5, 5\]": lambda: convolution(st.LIF(torch.ones(3)))(spikes(2, 1, 2, 4, 5)),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_get_a_message(message):
    with pytest.raises((TypeError, ValueError), match=message):
        MISTAKES[message]()


def test_a_hook_on_the_connection_draws_a_warning():
    layer = linear()
    layer.connection.register_forward_hook(lambda *_: None)
    with pytest.warns(RuntimeWarning, match="hooks, which will not run"):
        layer(input_for(layer))


def test_a_layer_that_never_fires_or_falls_silent_says_so_once():
    layer = linear(st.LIF(threshold=100.0))
    x = input_for(layer, 300, 1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        counts = []
        for threshold in (100.0, 100.0, 1.0, *[100.0] * 5):
            layer.neuron.threshold = threshold
            layer(x)
            counts.append(sum("without firing" in str(each.message) for each in caught))
    assert counts == [1, 1, 1, 1, 1, 1, 2, 2]
