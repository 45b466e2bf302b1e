import copy
import math
import pickle

import pytest
import torch

import spiketorch as st
from spiketorch.encode import EventCamera, jitter


def pixel(values):
    return torch.as_tensor(values, dtype=torch.float32).view(-1, 1, 1, 1)


def video(*shape):
    generator = torch.Generator().manual_seed(0)
    walk = 0.06 * torch.randn(*shape, generator=generator, dtype=torch.float64).cumsum(0)
    return (0.5 + walk).clamp(0, 1)


def test_a_ramp_gives_21_on_events_and_the_reference_follows():
    camera, total = EventCamera(retention=1), torch.zeros(2)
    with st.carry(camera):
        for frame in pixel(range(256)).split(1):
            total += camera(frame / 255).sum(0).flatten()
            assert (frame - 255 * camera.reference()).abs() < 11.5
    assert total.tolist() == [0, 21]


def test_forgetting_resends_a_still_pixel():
    spikes = EventCamera(threshold=0.05)(pixel([1] * 20))
    assert (spikes[:, 0, 1].flatten().nonzero().flatten() // 10).tolist() == [0, 7, 13, 19]
    assert not spikes[:, :, 0].any()


def test_adaptation_cuts_flicker():
    flicker = pixel([100, 130] * 250) / 255
    fixed, adaptive = (EventCamera(retention=1, adaptive=on)(flicker).sum() for on in (False, True))
    assert fixed == 500
    assert 0 < adaptive <= 100


@pytest.mark.parametrize("adaptive", [False, True])
def test_it_equals_the_equations_pixel_by_pixel(adaptive):
    frames = video(60, 2, 2, 3)
    expected = torch.zeros(600, 2, 2, 2, 3, dtype=torch.float64)
    for b, y, x in torch.ones(2, 2, 3).nonzero().tolist():
        reference, threshold = 0.0, 12 / 255
        for k, intensity in enumerate(frames[:, b, y, x].tolist()):
            change = intensity - reference
            fires = abs(change) >= threshold
            if fires:
                early = min(math.floor(abs(change) / threshold), 10)
                expected[10 * k + 10 - early, b, int(change > 0), y, x] = 1
            reference = 0.99 * reference + fires * change
            if adaptive:
                threshold = min(max(threshold * (1.5 if fires else 0.99), 6 / 255), 168 / 255)
    assert torch.equal(EventCamera(adaptive=adaptive)(frames), expected)


@pytest.mark.parametrize("dt", [1.0, 0.5, 0.1])
def test_event_times_do_not_depend_on_dt(dt):
    frame = torch.tensor([12, 36, 255]).view(1, 1, 1, 3) / 255
    spikes, duration = EventCamera(dt=dt).spike_times(frame)
    assert spikes.times.tolist() == pytest.approx([9, 7, 0])
    assert duration == pytest.approx(10)
    assert EventCamera(dt=dt, timed=False).spike_times(frame)[0].times.tolist() == [0, 0, 0]


def test_90_frames_a_second_do_not_drift():
    camera, elapsed = EventCamera(90), 0
    with st.carry(camera):
        for count in range(1, 181):
            elapsed += len(camera(pixel([0])))
            assert abs(elapsed - count * 1000 / 90) <= 0.5


def test_chunks_equal_the_whole_and_plain_calls_start_from_rest():
    camera, frames = EventCamera(90, adaptive=True), video(30, 2, 3, 4)
    whole = camera(frames)
    with st.carry(camera) as state:
        parts = [camera(part) for part in frames[:13].split([1, 0, 12])]
    with st.carry(camera, state.state_dict()):
        parts.append(camera(frames[13:]))
    assert torch.equal(torch.cat(parts), whole)
    for same in (camera, copy.deepcopy(camera), pickle.loads(pickle.dumps(camera))):
        assert torch.equal(same(frames), whole)
    assert torch.equal(camera(frames[:, 1:]), whole[:, 1:])


def test_spike_times_give_a_network_the_raster():
    camera, frames = EventCamera(90, 0.5), video(7, 2, 3, 4).float()
    net = st.Network(dt=0.5)
    net.add("events", st.Input(), size=24)
    spikes, duration = camera.spike_times(frames)
    with st.backend("reference"):
        out = net.run(duration, {"events": spikes}, record=["events.spikes"])
    assert torch.equal(out["events.spikes"], camera(frames).flatten(2))


def test_a_primed_camera_sends_only_changes():
    spikes = EventCamera(primed=True, retention=1)(pixel([0.8, 0.8, 0.2]))
    assert spikes.nonzero().tolist() == [[20, 0, 0, 0, 0]]


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_the_float_type_is_kept(dtype):
    assert EventCamera()(pixel([1]).to(dtype)).dtype == dtype


def test_a_refused_call_leaves_the_state_alone():
    camera = EventCamera(retention=1)
    with st.carry(camera):
        camera(torch.ones(1, 2, 4, 4))
        with pytest.raises(ValueError, match="4×5, but the earlier ones were 4×4"):
            camera(torch.ones(1, 2, 4, 5))
        with pytest.raises(ValueError, match=r"batch size 2.*batch size 1"):
            camera(torch.ones(1, 1, 4, 4))
        with pytest.raises(ValueError, match="255"):
            camera(torch.full((1, 2, 4, 4), 200))
        with pytest.raises(ValueError, match="NaN"):
            camera(torch.full((1, 2, 4, 4), math.nan))
        with pytest.raises(ValueError, match="frames, batch, height, width"):
            camera(torch.ones(2, 4, 4))
        with pytest.raises(ValueError, match="differ in size"):
            camera([torch.ones(2, 4, 4), torch.ones(2, 4, 5)])
        assert not camera([torch.ones(2, 4, 4)]).any()


def test_a_raster_too_large_for_memory_is_refused():
    with pytest.raises(MemoryError, match="spike_times"):
        EventCamera(frame_rate=1e-9)(pixel([1]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"frame_rate": 2000}, "under one step"),
        ({"frame_rate": 0}, "frame_rate"),
        ({"threshold": 12}, "255"),
        ({"retention": 1.1}, "retention"),
        ({"rise": 0.5}, "rise"),
        ({"adaptive": True, "threshold": 0.01}, "bounds"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        EventCamera(**options)


def test_jitter_starts_centred_and_walks_within_one_pixel():
    dots = torch.zeros(50, 3, 5)
    dots[:, 1, 2] = 1
    frames = jitter(dots, 10, pad=2, generator=torch.Generator().manual_seed(0))
    assert frames.shape == (10, 50, 7, 9)
    offsets = frames.nonzero()[:, 2:].view(10, 50, 2) - torch.tensor([3, 4])
    assert not offsets[0].any()
    assert offsets.abs().max() == 1
    assert offsets.diff(dim=0).abs().max() == 1
    assert len(offsets[-1].unique(dim=0)) == 9
