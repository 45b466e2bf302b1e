import copy

import pytest
import torch

import spiketorch as st
from spiketorch.data import load
from spiketorch.models import DiehlCook, diehl_cook


@pytest.fixture(scope="module")
def digits():
    return load().train.inputs[:8]


@pytest.fixture
def net():
    torch.manual_seed(0)
    return DiehlCook(10)


@pytest.fixture
def showings(monkeypatch):
    """The rates [B, N] of every showing, in order."""
    seen, show = [], DiehlCook._show
    monkeypatch.setattr(
        DiehlCook, "_show", lambda net, r: seen.append(r.flatten(0, 1)) or show(net, r)
    )
    return seen


def test_a_pixel_fires_at_a_quarter_of_its_value(net, digits):
    torch.testing.assert_close(net.encode(digits.reshape(8, 28, 28)), digits / 4)
    net.image_length = 2000.0
    torch.testing.assert_close(net.encode(digits).norm(dim=1), torch.full((8,), 500.0))


@pytest.mark.parametrize(
    ("shape", "value"),
    [((784,), 0), ((1, 100), 0), ((1, 784), -1), ((1, 784), 256), ((1, 784), torch.nan)],
)
def test_bad_images_are_refused(net, shape, value):
    with pytest.raises(ValueError, match="pixels"):
        net.encode(torch.full(shape, value))


@pytest.mark.full
@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("length", [None, 2350.0])
def test_a_black_image_is_shown_once_and_evokes_nothing(net, showings, training, length):
    net.train(training).image_length = length
    response = net.present(net.encode(torch.zeros(1, 784)))
    assert len(showings) == 1
    assert not response.counts.any()
    assert net.input_weight.isfinite().all()


@pytest.mark.parametrize("training", [True, False])
def test_only_a_weak_image_is_repeated_and_each_time_32_hz_higher(net, digits, showings, training):
    rates = net.encode(digits[:1]) * torch.tensor([[5.0], [0.3]])
    with st.carry(net.train(training)):
        response = net.present(rates)
    assert (response.counts.sum(1) >= 5).all()
    assert len(showings) > 1
    for repeat, shown in enumerate(showings[1:], 1):
        torch.testing.assert_close(shown.sum(0), rates[1] * (63.75 + 32 * repeat) / 63.75)


def test_turns_learn_what_separate_calls_learn(net, digits):
    rates, separate = 4 * net.encode(digits[:3])[:, None], copy.deepcopy(net)
    torch.manual_seed(1)
    with st.carry(net):
        counts = net.present(rates).counts
    torch.manual_seed(1)
    with st.carry(separate):
        assert torch.equal(counts, torch.stack([separate.present(r).counts for r in rates]))
    torch.testing.assert_close(net.input_weight, separate.input_weight)


def test_a_weak_turn_is_repeated_after_the_others(net, digits, showings):
    rates = net.encode(digits[:1]) * torch.tensor([0.3, 5.0, 0.0])[:, None, None]
    with st.carry(net):
        counts = net.present(rates).counts.sum((1, 2))
    assert (counts[:2] >= 5).all()
    assert counts[2] == 0
    assert [len(shown) for shown in showings[:2]] == [3, 1]
    torch.testing.assert_close(showings[1], rates[0] * (63.75 + 32) / 63.75)


def test_repeats_of_a_hopeless_image_are_bounded(net, showings):
    net.eval().image_length = 2350.0
    net.input_weight.zero_()
    assert not net.present(net.encode(255 * torch.eye(784)[:1])).counts.any()
    assert len(showings) == 1 + diehl_cook.MAX_REPEATS


def test_learning_stops_in_eval(net, digits):
    before = copy.deepcopy(net.state_dict())
    assert net.eval().present(net.encode(digits)).counts.any()
    torch.testing.assert_close(net.state_dict(), before, rtol=0, atol=0)
    net.train().present(net.encode(digits[:1]))
    assert not torch.equal(net.state_dict()["populations.exc.neuron.theta"], torch.full((10,), 20))


def test_inhibition_lands_two_steps_after_an_excitatory_spike():
    net = DiehlCook(2, inputs=1, source=st.Input()).eval()
    net.input_weight.copy_(torch.tensor([[200.0], [0.0]]))
    spikes = torch.zeros(10, 1, 1).index_fill(0, torch.tensor(0), 1)
    with st.backend("reference"):
        out = net.run(5.0, {"pixels": spikes}, record=["exc.spikes", "exc.v"])
    fired = out["exc.spikes"][:, 0, 0].nonzero()[0]
    assert (out["exc.v"][:, 0, 1] < -65.1).nonzero()[0] == fired + 2


@pytest.mark.full
def test_reference_and_fused_agree_on_a_fixed_raster(digits):
    torch.manual_seed(0)
    fused = DiehlCook(10, source=st.Input()).double()
    reference = copy.deepcopy(fused)
    raster = (torch.rand(300, 1, 784) < 2 * fused.encode(digits[:1]) * fused.dt / 1000).double()
    spikes = {}
    for name, net in {"cpu": fused, "reference": reference}.items():
        with st.backend(name):
            spikes[name] = net.run(150.0, {"pixels": raster}, record=["exc.spikes"])["exc.spikes"]
    assert spikes["cpu"].sum() >= 5
    assert torch.equal(spikes["cpu"], spikes["reference"])
    torch.testing.assert_close(fused.input_weight, reference.input_weight, rtol=0, atol=1e-9)


def test_it_still_encodes_once_its_synapses_may_grow():
    net, images = DiehlCook(4), 255 * torch.rand(2, 784)
    expected = net.encode(images)
    net.allow_growth()
    assert torch.equal(net.encode(images), expected)
