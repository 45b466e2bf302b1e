"""The competitive layer and the cochlea that feeds it."""

import copy
import io
import math
import pickle

import pytest
import torch
from torch.nn.functional import normalize
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

from spiketorch.encode import cochlea
from spiketorch.models import CompetitiveLayer


def patterns(*shape):
    return normalize(torch.rand(*shape, 30) ** 4, dim=-1)


def test_each_input_in_turn_updates_the_weights_as_the_equations_say():
    layer, inputs = CompetitiveLayer(30, 40, slope=9.0, lr=0.4).double(), patterns(2, 3).double()
    w, expected = layer.weight.clone(), []
    for x in inputs.flatten(0, 1):
        h = w @ x
        expected.append(1 / (1 + torch.exp(-2 * 9.0 * (h - sorted(h)[-4]))))
        w = normalize(w + 0.4 * expected[-1][:, None] * x, dim=1)
    assert_close(layer(inputs), torch.stack(expected).view(2, 3, 40))
    assert_close(layer.weight, w)


def test_every_update_leaves_unit_weights_and_nineteen_winners():
    layer = CompetitiveLayer(30).double()
    for x in patterns(50):
        assert (layer(x) > 0.5).sum() == 19
        assert (layer.weight.norm(dim=1) - 1).abs().max() < 1e-5
        assert layer.weight.min() >= 0


def test_eval_is_frozen_and_differentiable_and_train_keeps_no_graph():
    layer, x = CompetitiveLayer(30, 20).double(), patterns(3).double().requires_grad_()
    before = layer.weight.clone()
    assert torch.autograd.gradcheck(layer.eval(), x)
    assert torch.equal(layer.weight, before)
    first = layer(x[0])
    learning = layer.train()(x)
    assert_close(learning[0], first)
    assert not torch.equal(layer.weight, before)
    assert not learning.requires_grad
    assert not layer.weight.requires_grad


def test_copies_and_saved_states_go_on_as_the_original_does():
    layer = CompetitiveLayer(30, 20, winners=5, slope=3.0, lr=0.1)
    layer(patterns(5))
    file, loaded = io.BytesIO(), CompetitiveLayer(30, 20)
    torch.save(layer.state_dict(), file)
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    twins, x = [loaded, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))], patterns(4)
    expected = layer(x)
    for twin in twins:
        assert torch.equal(twin(x), expected)
        assert torch.equal(twin.weight, layer.weight)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
def test_it_learns_in_any_float_type(dtype):
    layer, x = CompetitiveLayer(30, 20).to(dtype), patterns(4).to(dtype)
    exact = copy.deepcopy(layer).double()
    tolerance = {"rtol": 0, "atol": 100 * torch.finfo(dtype).eps if dtype.itemsize > 2 else 5e-3}
    assert_close(layer(x), exact(x).to(dtype), **tolerance)
    assert_close(layer.weight, exact.weight.to(dtype), **tolerance)


@pytest.mark.parametrize("training", [True, False])
def test_autocast_an_empty_batch_and_silence_are_harmless(training):
    layer, x = CompetitiveLayer(30, 20).train(training), patterns(4)
    expected = copy.deepcopy(layer)(x)
    with torch.autocast("cpu"):
        assert torch.equal(layer(x), expected)
    assert layer(patterns(0)).shape == (0, 20)
    assert (layer(torch.zeros(30)) == 0.5).all()
    assert layer.weight.isfinite().all()


def test_bad_input_is_refused_before_anything_is_learned(monkeypatch):
    layer = CompetitiveLayer(30, 20)
    before = layer.weight.clone()
    with pytest.raises(ValueError, match=r"\[\.\.\., 30\], not \[30, 2\]"):
        layer(torch.ones(30, 2))
    with pytest.raises(ValueError, match="NaN"):
        layer(torch.cat([patterns(1), torch.full((1, 30), math.nan)]))
    monkeypatch.setattr(DistributedDataParallel, "_active_ddp_module", object())
    with pytest.raises(RuntimeError, match="each rank"):
        layer(patterns(1))
    assert torch.equal(layer.weight, before)


@pytest.mark.parametrize(
    "bad", [{"neurons": 0}, {"winners": 201}, {"winners": 1.5}, {"slope": 0}, {"lr": -1}], ids=str
)
def test_bad_settings_are_named(bad):
    with pytest.raises(ValueError, match=f"{next(iter(bad))} must be"):
        CompetitiveLayer(30, **bad)


def test_the_cochlea_follows_its_equations_at_any_level():
    def rate(fibre):
        centre = 125 * 160 ** (fibre / 49)
        width = 1.019 * centre / (12.7 * (centre / 1000) ** 0.3)
        parts = ((75_000, 300), (25_000, 2000))
        power = sum(p * (1 + ((f - centre) / width) ** 2) ** -4 for p, f in parts)
        return 1 / (1 + math.exp(-(10 * math.log10(max(power, 1e-12)) - 30) / 5))

    expected = normalize(torch.tensor([rate(j) for j in range(50)], dtype=torch.float64), dim=0)
    power = torch.tensor([[3, 1], [3e-9, 1e-9], [0, 0]], dtype=torch.float64)
    rates = cochlea(power, torch.tensor([300, 2000]), 50)
    assert_close(rates, torch.stack([expected, expected, 0 * expected]))
    half = cochlea(power[0].half(), torch.tensor([300, 2000]), 50)
    assert_close(half, expected.half())


@pytest.mark.parametrize(
    ("power", "frequencies", "fibres", "message"),
    [
        ([-3.0], [100.0], 5, "not decibels"),
        ([1.0], [-100.0], 5, "negative frequencies"),
        ([1.0, 1.0], [100.0], 5, r"got \[2\] and \[1\]"),
        ([1.0], [100.0], 0, "fibres must be"),
    ],
)
def test_the_cochlea_refuses_what_is_no_spectrum(power, frequencies, fibres, message):
    with pytest.raises(ValueError, match=message):
        cochlea(torch.tensor(power), torch.tensor(frequencies), fibres)
