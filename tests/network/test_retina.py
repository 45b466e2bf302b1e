import copy
import math
import pickle

import pytest
import scipy.signal
import torch
import torch.nn.functional as F

import spiketorch as st
from spiketorch.models import (
    DelayLineMotion,
    OrientationMaps,
    Retina,
    RetinaScale,
    TwoTransmitterMotion,
)
from spiketorch.models.maps import RETINA_CELL
from spiketorch.models.motion import SUBSAMPLER_CELL

MODELS = [Retina, OrientationMaps, DelayLineMotion, TwoTransmitterMotion]


@pytest.fixture(autouse=True)
def _reference():
    with st.backend("reference"):
        yield


def busy_events(height, width):
    return (torch.rand(60, 2, 2, height, width) < 0.1).float()


def test_the_scales_tile_the_output():
    retina = Retina(32, 32)
    assert [grid.shape for grid in retina.grids] == [(31, 31), (10, 10), (4, 4)]
    assert retina.slices == (slice(0, 1922), slice(1922, 2122), slice(2122, 2154))


def test_spike_times_of_a_sensor_of_another_size_are_refused():
    spikes, duration = st.encode.EventCamera().spike_times(torch.rand(2, 1, 8, 10))
    out = Retina(8, 10).run(duration, {"events": spikes}, record=["events.spikes"])
    assert out["events.spikes"].any()
    with pytest.raises(ValueError, match=r"sensor of \[2, 8, 10\]"):
        Retina(10, 8).run(duration, {"events": spikes})


def test_bipolars_pool_each_channel_through_a_gaussian():
    retina = Retina(16, 19, gain=2.0)
    x = torch.zeros(4, 1, 2, 16, 19)
    x[0] = torch.rand(2, 16, 19)
    current = retina.run(4.0, {"events": x.flatten(2)}, record=["events->bipolar.i"])
    found_maps = retina.maps(current["events->bipolar.i"][3, 0])
    for scale, found in zip(retina.scales, found_maps, strict=True):
        line = torch.exp(-((torch.arange(scale.size) - scale.size // 2) ** 2) / 2 / scale.sigma**2)
        kernel = 2.0 * line[:, None] * line / line.sum() ** 2
        full = F.conv2d(x[0, 0, :, None], kernel[None, None], padding="same")[:, 0]
        sites = slice(scale.offset, None, scale.step)
        torch.testing.assert_close(found, full[:, sites, sites])


def weights(net, name):
    """A projection as a dense [post, pre]."""
    link = net.projections[name]
    pre, post = link.edges()
    dense = torch.zeros(net.populations[link.post].size, net.populations[link.pre].size)
    return dense.index_put((post, pre), link.weight, accumulate=True)


def cell(net, index, channel, row, column):
    return int(net.maps(torch.arange(net.slices[-1].stop))[index][channel, row, column])


def normal(squared_distance, variance, size):
    line = torch.exp(-((torch.arange(size) - size // 2) ** 2) / 2 / variance)
    return math.exp(-squared_distance / 2 / variance) / float(line.sum()) ** 2


def test_the_cells_have_the_published_least_weights():
    assert RETINA_CELL.least_weight() == pytest.approx(1.87, abs=0.005)
    assert SUBSAMPLER_CELL.least_weight() == pytest.approx(6.8, abs=0.005)


def test_inhibition_is_the_overlap_of_two_kernels_at_their_distance_in_the_image():
    retina = Retina(16, 16, gain=2.0)
    lateral, between = (weights(retina, f"{pre}->ganglion") for pre in ("amacrine", "ganglion"))
    # On pixels (6, 6), (6, 9) and (7, 8).
    middle, beside, fine = (
        cell(retina, 1, 0, 1, 1),
        cell(retina, 1, 0, 1, 2),
        cell(retina, 0, 0, 6, 7),
    )
    assert lateral[beside, middle] == pytest.approx(-2.4 * normal(9, 2 * 0.8655**2, 7), rel=1e-5)
    variance = 0.57**2 + 0.8655**2
    assert between[fine, middle] == pytest.approx(-2.4 * normal(5, variance, 7), rel=1e-5)
    assert between[beside, fine] == pytest.approx(-2.4 * normal(2, variance, 3), rel=1e-5)
    assert between[middle, fine] == 0  # beyond the width of the source's scale
    assert not any(between[span, span].any() for span in retina.slices)
    assert not lateral[0::2, 1::2].any()
    assert not between[0::2, 1::2].any()


@pytest.mark.full_but("channels1-1-2")
@pytest.mark.parametrize("scale", range(3))
@pytest.mark.parametrize(("channels", "copies"), [([0], 1), ([1], 1), ([0, 1], 0)])
def test_a_lone_ganglion_spike_is_relayed_and_on_with_off_is_not(scale, channels, copies):
    retina = Retina(16, 16)
    v = torch.full((retina.slices[-1].stop,), -65.0)
    retina.maps(v)[scale][channels, 1, 1] = 0.0
    out = retina.run(12.0, initial={"ganglion.v": v}, record=["ganglion.count", "relay.count"])
    assert torch.equal(out["ganglion.count"][0], (v == 0).float())
    assert torch.equal(out["relay.count"], copies * out["ganglion.count"])


def test_the_surround_silences_a_uniform_flash_but_not_a_spot():
    x = torch.zeros(16, 2, 2, 12, 12)
    x[0, 0, 1], x[0, 1, 1, 6, 6] = 1, 1
    for amacrines, flash in ((True, 0), (False, 1)):
        retina = Retina(12, 12, amacrines=amacrines, competition=False, mixing=False)
        assert retina.maps(retina(x).sum(0))[0][:, 1, 5, 5].tolist() == [flash, 1]


def test_a_line_fires_only_the_map_of_its_orientation():
    net, x = OrientationMaps(19, 19), torch.zeros(16, 4, 2, 19, 19)
    lines = x[0, :, 1]
    lines[0, 9], lines[2, :, 9] = 1, 1
    lines[1], lines[3] = torch.eye(19).flip(0), torch.eye(19)
    spikes = torch.stack([cells.sum((1, 2, 3)) for cells in net.maps(net(x).sum(0))], 1)
    assert torch.equal(spikes > 0, torch.eye(4, dtype=torch.bool))
    shares = torch.einsum("lyx,myx->lm", lines[:, 6:13, 6:13], net.kernels)
    assert shares.diag().tolist() == pytest.approx([0.787, 0.581] * 2, abs=5e-4)
    assert shares.fill_diagonal_(0).max() <= 0.22


def test_orientation_maps_inhibit_themselves_by_the_autocorrelation():
    net = OrientationMaps(16, 16, angles=[45.0], gain=1.0)
    overlap = scipy.signal.correlate2d(net.kernels[0], net.kernels[0], mode="same")
    around = net.maps(weights(net, "amacrine->ganglion")[cell(net, 0, 0, 2, 2)])[0][0, 1:4, 1:4]
    torch.testing.assert_close(around, torch.tensor(-1.2 * overlap / overlap.sum())[::3, ::3])


@pytest.mark.full_but("OrientationMaps")
@pytest.mark.parametrize("model", MODELS)
def test_a_model_is_a_layer_that_streams_saves_and_copies(model):
    net, x = model(10, 12), busy_events(10, 12)
    whole = net(x)
    assert whole.any()
    assert torch.equal(net(x.flatten(2)), whole)
    twin = copy.deepcopy(pickle.loads(pickle.dumps(net)))
    twin.load_state_dict(net.state_dict())
    with st.carry(twin):
        assert torch.equal(torch.cat([twin(x[:23]), twin(x[23:])]), whole)


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_the_kernels_agree_with_the_reference(model, fused):
    net, x = model(10, 12).double(), busy_events(10, 12)[:, :1].double()
    expected = net(x)
    with st.backend(fused):
        assert expected.any()
        assert torch.equal(net(x), expected)


def test_a_users_cells_can_join_one_scale():
    retina = Retina(16, 16)
    grid, span = retina.grids[1], retina.slices[1]
    retina.add("mine", st.LIF(), grid.size)
    relays = retina.populations["relay"][span]
    retina.connect(relays, "mine", connector=st.OneToOne(), weight=2.0)
    x = busy_events(16, 16).flatten(2)
    out = retina.run(60.0, {"events": x}, record=["relay.spikes", "mine.spikes"])
    assert out["mine.spikes"].any()
    assert torch.equal(out["mine.spikes"][1:], out["relay.spikes"][:-1, :, span])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Retina(7, 32), "pad or enlarge"),
        (lambda: Retina(0, 32), "height and width"),
        (lambda: Retina(8, 8, gain=math.nan), "gain must be positive"),
        (lambda: Retina(8, 8, scales=[]), "at least one scale"),
        (lambda: Retina(8, 8, scales=[RetinaScale(4, 1.0, 1, 0)]), "odd"),
        (lambda: Retina(8, 8, scales=[RetinaScale(3, 0.0, 1, 0)]), "sigma"),
        (lambda: Retina(8, 8, scales=[RetinaScale(-3, 1.0, 1, 0)]), "size"),
        (lambda: Retina(8, 8, dt=2.0), "delay"),
        (lambda: Retina(8, 9)(torch.zeros(3, 1, 2, 9, 8)), r"\[steps, batch, 2, 8, 9\]"),
        (lambda: Retina(8, 8)(torch.zeros(3, 1, 8, 8)), "EventCamera"),
        (lambda: Retina(8, 8).maps(torch.zeros(128)), "each cell of 'relay'"),
        (lambda: OrientationMaps(8, 8, angles=[]), "angles"),
        (lambda: DelayLineMotion(8, 8, speeds=[]), "at least one speed"),
        (lambda: DelayLineMotion(8, 8, speeds=[-90]), "speed must be positive"),
        (lambda: DelayLineMotion(8, 8, sites=1), "sites"),
        (lambda: TwoTransmitterMotion(8, 8, strip=2), "odd"),
        (lambda: TwoTransmitterMotion(3, 8), "pad or enlarge"),
        (lambda: TwoTransmitterMotion(8, 8, tau_slow=0), "tau"),
    ],
)
def test_a_mistake_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
