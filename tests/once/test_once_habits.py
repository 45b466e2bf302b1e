"""The layers as PyTorch users treat them. tests/test_public_classes.py saves and copies them."""

import copy
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import inf, nn
from torch.nn.parallel import DistributedDataParallel
from torch.nn.utils import parametrize, prune
from torch.testing import assert_close

import spiketorch as st
from spiketorch import once


def conv(**options):
    return once.Conv2d(2, 4, 3, **{"threshold": 3.0, "weight_std": 0.2, **options})


def readout(inputs=72):
    return once.Readout(inputs, 3, threshold=inputs / 15, duration=5, regulation=0.1)


def stack():
    bank = once.FilterBank.centre_surround([1.0])
    return nn.Sequential(bank, once.RankTimes(5), conv(), once.Pool2d(2))


def times(batch=3):
    return once.RankTimes(5)(torch.randn(batch, 2, 6, 6))


def test_filters_learn_the_two_bars_that_the_images_hold(backend):
    images = torch.zeros(2, 1, 5, 5)
    images[0, 0, 2], images[1, 0, :, 2] = 1, 1
    layer = once.Conv2d(1, 2, 5, threshold=1.0, rule=once.OrderSTDP(0.3, -0.3))
    bars = once.RankTimes(1)(images)
    for index in range(60):
        layer(bars[index % 2, None])
    distances = torch.cdist(images.flatten(1), layer.weight.flatten(1))
    assert distances.amin(1).max() < 0.01


def test_the_readout_learns_to_tell_noisy_orders_apart():
    labels, layer = torch.randint(3, (600,)), readout()
    x = once.RankTimes(5)(torch.rand(3, 72)[labels] + 0.3 * torch.randn(600, 72))
    assert (layer(x[:400], labels[:400]) == labels[:400]).float().mean() < 0.7
    assert (layer.eval()(x[400:]) == labels[400:]).float().mean() > 0.95


@pytest.mark.parametrize("frozen", ["", "rule"])
def test_eval_on_the_layer_or_its_rule_keeps_every_bit(frozen):
    layer, x = conv(), times()
    before = layer.weight.clone()
    layer.get_submodule(frozen).eval()
    expected = layer(x)
    assert layer.weight.equal(before)
    assert layer.train()(x).equal(expected)
    assert not layer.weight.equal(before)


def test_a_frozen_readout_ignores_labels_and_epochs():
    layer = readout()
    layer(times(), torch.arange(3))
    before = copy.deepcopy(layer.eval().state_dict())
    layer(times(), torch.arange(3))
    layer.next_epoch()
    assert_close(layer.state_dict(), before, rtol=0, atol=0)


def test_edits_between_calls_take_effect():
    layer, x = conv(), times()
    layer(x)
    fresh = conv(threshold=2.0, stride=2, padding=1, winners=once.Winners(1, 0))
    fresh.rule = once.OrderSTDP(0.5, -0.1)
    layer.threshold, layer.stride, layer.padding = 2.0, 2, 1
    layer.winners.count, layer.rule.a_plus, layer.rule.a_minus = 1, 0.5, -0.1
    layer.weight.data.copy_(fresh.weight)
    assert layer(x).equal(fresh(x))
    assert layer.weight.equal(fresh.weight)
    layer.weight = nn.Parameter(torch.full((7, 2, 2, 2), 0.5))
    assert layer(x.requires_grad_()).shape == (3, 7, 4, 4)
    assert (layer.weight != 0.5).any()
    assert not layer(x).requires_grad


def test_a_bad_or_misspelt_option_is_reported():
    layer = conv()
    for name, value in {"threshold": 0.0, "stride": 0, "padding": (1, -1)}.items():
        with pytest.raises(ValueError, match=name):
            setattr(layer, name, value)
    with pytest.warns(UserWarning, match="did you mean 'threshold'"):
        layer.treshold = 2.0
    with pytest.raises(AttributeError):
        layer.kernel_size = 5
    for rule in (st.PairSTDP(), once.OrderSTDP):
        with pytest.raises(TypeError, match=r"such as st\.once\.OrderSTDP\(\)"):
            conv(rule=rule)


def test_hooks_see_the_winners_and_may_replace_them():
    layer = conv()
    before = layer.weight.clone()

    def only_map_two(_module, _inputs, chosen):
        return chosen.masked_fill(chosen[..., :1] != 2, -1)

    layer.winners.register_forward_hook(only_map_two)
    layer(times(30))
    assert (layer.weight != before).flatten(1).any(1).tolist() == [False, False, True, False]


@pytest.mark.parametrize("make", [conv, readout])
@pytest.mark.parametrize("tool", ["parametrize", "prune"])
def test_a_computed_weight_fires_but_refuses_to_learn(make, tool):
    layer, x = make(), times()
    plain = copy.deepcopy(layer).eval()
    if tool == "prune":
        layer.weight = nn.Parameter(layer.weight)
        prune.random_unstructured(layer, "weight", 0.1)
    else:
        parametrize.register_parametrization(layer, "weight", nn.Softplus(5))
    plain.weight = layer.weight.detach().clone()
    assert_close(layer.fire(x), plain.fire(x))
    with pytest.raises(RuntimeError, match="parametrized or pruned"):
        layer(x) if make is conv else layer(x, torch.arange(3))


def test_learning_under_data_parallelism_is_refused(monkeypatch):
    monkeypatch.setattr(DistributedDataParallel, "_active_ddp_module", object())
    conv().eval()(times())
    with pytest.raises(RuntimeError, match="each rank would learn other weights"):
        conv()(times())


@pytest.mark.full_but("cpu-aot_eager")
@pytest.mark.parametrize(
    "compiler", ["aot_eager", pytest.param("inductor", marks=pytest.mark.slow)]
)
def test_a_compiled_network_learns_in_one_graph_and_stops_recompiling(backend, compiler):
    class Whole(nn.Module):
        def __init__(self):
            super().__init__()
            self.features, self.readout = stack(), readout(36)

        def forward(self, images, labels):
            return self.readout(self.features(images), labels)

    torch.compiler.reset()
    eager = Whole()
    twin = copy.deepcopy(eager)
    compiled = torch.compile(twin, fullgraph=True, backend=compiler)
    for turn in range(4):
        batch = torch.rand(2 + turn, 1, 8, 8), torch.randint(3, (2 + turn,))
        for model in (eager, twin):
            model.features[2].rule.a_plus = 0.01 * (turn + 1)
            model.readout.next_epoch()
        with torch.compiler.set_stance("fail_on_recompile" if turn > 1 else "default"):
            assert compiled(*batch).equal(eager(*batch))
    assert_close(twin.state_dict(), eager.state_dict())


def test_threads_share_a_layer_and_lose_no_update():
    layer, batches = conv().eval(), [times(8) for _ in range(16)]
    with ThreadPoolExecutor(4) as pool:
        assert_close(list(pool.map(layer, batches)), [layer(x) for x in batches])
        # One neuron wins every time, so the order of the updates does not matter.
        shared = once.Conv2d(2000, 1, 1, threshold=1.0)
        alone, x = copy.deepcopy(shared), torch.zeros(1, 2000, 1, 1)
        list(pool.map(shared, [x] * 100))
    alone(x.expand(100, -1, -1, -1))
    assert shared.weight.equal(alone.weight)


def test_any_strides_give_the_same(backend):
    layer, x = conv(), times(6)[::2].mT
    twin = copy.deepcopy(layer).to(memory_format=torch.channels_last)
    assert layer(x).equal(twin(x.contiguous()))
    assert layer.weight.equal(twin.weight)


def test_empty_and_silent_batches_pass_and_teach_nothing(fused):
    model, last = stack(), readout(36)
    before = copy.deepcopy([model.state_dict(), last.state_dict()])
    with st.backend(fused), warnings.catch_warnings(action="error"):
        assert last(model(torch.zeros(0, 1, 8, 8)), torch.arange(0)).shape == (0,)
        assert model(torch.zeros(2, 1, 8, 8)).isinf().all()
    assert_close([model.state_dict(), last.state_dict()], before, rtol=0, atol=0)


def test_other_precisions():
    model, images = stack().eval(), torch.rand(2, 1, 8, 8)
    expected = model(images)
    with torch.autocast("cpu", torch.bfloat16), torch.inference_mode():
        assert model(images).equal(expected)
    assert model(images.double()).dtype == torch.float64
    layer, x = conv().bfloat16(), times()
    assert layer.fire(x.bfloat16()).times.equal(copy.deepcopy(layer).float()(x))
    assert model.to("meta")(images.to("meta")).shape == expected.shape


def test_the_rank_code_keeps_its_steps_apart_in_half_precision():
    assert len(once.RankTimes(1000)(torch.rand(1, 1000).bfloat16() + 1).unique()) == 1000


@pytest.mark.parametrize("make", [conv, readout, lambda: once.Pool2d(2)])
@pytest.mark.parametrize(
    ("spoil", "error", "message"),
    [
        (lambda x: x.isfinite(), TypeError, "spike times, not a tensor of torch.bool"),
        (lambda x: x.numpy(), TypeError, "spike times, not ndarray"),
        (lambda x: x.isfinite().float().expand(4, *x.shape), ValueError, r"spike trains x \[T"),
        (lambda x: x.nan_to_num(posinf=-1), ValueError, "holds -1, .* inf for a silent neuron"),
        (lambda x: x * 0, ValueError, "holds NaN"),
    ],
)
def test_input_that_is_no_spike_times_is_refused(make, spoil, error, message):
    with pytest.raises(error, match=message):
        make().eval()(spoil(times()))


def test_pixels_and_spikes_in_place_of_times_draw_a_warning():
    with pytest.warns(UserWarning, match="looks like pixels or spikes"):
        conv()((torch.rand(3, 2, 6, 6) < 0.2).float())


@pytest.mark.parametrize("training", [True, False])
def test_a_layer_that_never_fires_says_so(backend, training):
    with pytest.warns(RuntimeWarning, match="no neuron .* threshold of 99. Lower the threshold"):
        conv(threshold=99.0).train(training)(times())


def spoilt(layer, value):
    layer.weight.view(-1)[0] = value
    return layer


def learn_from(winners):
    layer, x = conv(), times(1)
    layer.rule(layer, x, layer.fire(x).times, torch.tensor(winners))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: conv()(times()[:, :1]), "takes 2 maps, but got 1"),
        (lambda: conv()(times()[..., :2]), "6×2 are too small for a window of 3×3"),
        (lambda: once.Pool2d(7)(times()), "too small"),
        (lambda: spoilt(conv(), torch.nan)(times()), "weight .* NaN"),
        (lambda: spoilt(conv(), 1.5)(times()), "weights from 0 to 1"),
        (lambda: learn_from([[[4, 0, 0]]]), "outside the 4 maps of 4×4"),
        (lambda: learn_from([[[0, -1, 0]]]), "outside"),
        (lambda: learn_from([[0, 0, 0]]), r"winners have the wrong shape"),
        (lambda: once.Winners()(times(), times(2)), "of one shape"),
        (lambda: readout(70)(times()), "takes 70 spike times a sample, but got 72"),
        (lambda: readout()(times()), r"readout\(times, labels\), or call eval"),
        (lambda: readout()(times(), torch.tensor([0, 1, 3])), "class from 0 to 2"),
        (lambda: readout()(times(), torch.tensor([0, 1])), r"labels must be \[3\]"),
        (lambda: readout()(times() * 2, torch.arange(3)), "fires at 8, after .* duration of 5"),
        (lambda: once.RankTimes()(torch.tensor([[1, inf]])), "spike times already"),
        (lambda: once.RankTimes()(torch.ones(3)), r"\[batch, ...\]"),
        (lambda: once.FilterBank(torch.ones(1, 2, 3)), "odd sides"),
        (lambda: stack()(torch.ones(3, 64)), r"takes images \[batch, channels"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mistake()
