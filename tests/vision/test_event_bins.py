import pickle

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

import spiketorch as st
from spiketorch.data import EventBins

SENSOR = (12, 8, 2)
DTYPE = [("x", np.int16), ("y", np.int16), ("t", np.int64), ("p", bool)]
BINS = EventBins(SENSOR, time_unit="us")


def stream(count=2000, seed=0):
    rng, events = np.random.default_rng(seed), np.zeros(count, DTYPE)
    for name, end in zip("xypt", (*SENSOR, 20_000), strict=True):
        events[name] = rng.integers(end, size=count)
    events["t"].sort()
    return events


def listed(t, x=0, y=0, p=1):
    return np.rec.fromarrays(np.broadcast_arrays(x, y, t, p), names="x,y,t,p")


@pytest.mark.parametrize(
    ("name", "options", "sensor"),
    [
        ("Denoise", {"filter_time": 1000}, SENSOR),
        ("Downsample", {"spatial_factor": 0.5}, (6, 4, 2)),
        ("CenterCrop", {"sensor_size": SENSOR, "size": (6, 4)}, (6, 4, 2)),
        ("MergePolarities", {}, (12, 8, 1)),
        ("RandomFlipPolarity", {"p": 1}, SENSOR),
        ("RandomTimeReversal", {"p": 1}, SENSOR),
        ("TimeJitter", {"std": 500, "clip_negative": True}, SENSOR),
        ("SpatialJitter", {"sensor_size": SENSOR, "clip_outliers": True}, SENSOR),
        ("UniformNoise", {"sensor_size": SENSOR, "n": 50}, SENSOR),
    ],
)
def test_after_tonics_transforms_it_equals_tonics_frames(name, options, sensor):
    transforms = pytest.importorskip("tonic.transforms")
    bins = EventBins(sensor, time_unit="us", dt=2.0, duration=20.0)
    events = getattr(transforms, name)(**options)(stream())
    to_frame = transforms.ToFrame(sensor, time_window=2000, start_time=0, end_time=20_000)
    expected = to_frame(np.sort(events, order="t"))  # Tonic needs them in order
    assert expected.sum() > 100
    assert np.array_equal(transforms.Compose([bins])(events)[:, 0], expected)


def test_the_emulators_events_come_back_through_tonic():
    transforms = pytest.importorskip("tonic.transforms")
    raster = st.encode.EventCamera()(torch.rand(3, 1, 8, 12))
    step, _, p, y, x = raster.nonzero().T.numpy()
    events = np.array(listed(1000 * step, x, y, p))
    to_frame = transforms.ToFrame(SENSOR, time_window=1000, start_time=0, end_time=30_000)
    assert np.array_equal(to_frame(events), raster[:, 0])
    assert torch.equal(EventBins(SENSOR, time_unit="us", duration=30.0)(events), raster)


def test_a_network_gets_the_raster_of_a_ragged_unsorted_batch():
    streams = [stream()[::-1], stream(0), stream(300, seed=1)[:100]]
    net = st.Network(dt=0.5)
    net.add("events", st.Input(), size=192)
    for binary in (False, True):
        bins = EventBins(SENSOR, time_unit="us", dt=0.5, binary=binary)
        raster, (spikes, duration) = bins(streams), bins.spike_times(streams)
        with st.backend("reference"):
            out = net.run(duration, {"events": spikes}, record=["events.spikes"])
        assert torch.equal(out["events.spikes"], raster.flatten(2))
        assert torch.equal(raster[:, :1], bins(stream()))
        assert (raster.max() == 1) if binary else (raster.sum() == 2100)


def test_collate_is_time_first():
    collate = pickle.loads(pickle.dumps(BINS.collate))
    loader = DataLoader([(stream(seed=n), n) for n in range(3)], batch_size=3, collate_fn=collate)
    raster, labels = next(iter(loader))
    assert raster.shape == (20, 3, 2, 8, 12)
    assert labels.tolist() == [0, 1, 2]


@pytest.mark.parametrize(("unit", "per_ms"), [("s", 1e-3), ("ms", 1), ("us", 1000), ("ns", 10**6)])
@pytest.mark.parametrize("dt", [1.0, 0.1])
def test_an_event_on_an_edge_starts_its_step_in_every_unit(unit, per_ms, dt):
    spikes, _ = EventBins(SENSOR, time_unit=unit, dt=dt).spike_times(
        listed(np.arange(999) * per_ms)
    )
    assert spikes.times.tolist() == pytest.approx(list(range(999)))


def test_a_late_clock():
    events = listed(np.array([999_999, 0, 1_000_000], np.uint64) + 1_700_000_000_000_000_001)
    assert EventBins(SENSOR, time_unit="ns", start="first")(events).sum((1, 2, 3, 4)).tolist() == [
        2,
        1,
    ]
    with pytest.raises(ValueError, match="start='first'"):
        EventBins(SENSOR, time_unit="ns")(events)
    with pytest.raises(MemoryError, match="time_unit"):
        EventBins(SENSOR, time_unit="ms")(listed([10**11]))
    with pytest.warns(UserWarning, match="time_unit"):
        assert not EventBins(SENSOR, time_unit="ns", duration=5.0)(events).any()


def test_an_empty_stream_is_silent():
    assert torch.equal(BINS(stream(0)), torch.zeros(1, 1, 2, 8, 12))
    bins = EventBins(SENSOR, time_unit="us", duration=5.0, start="first")
    spikes, duration = bins.spike_times([stream(0)] * 2)
    assert (len(spikes.times), spikes.batch, duration) == (0, 2, 5)


def test_signed_polarity_and_audio():
    assert BINS(listed([0, 0, 0], p=[-1, 1, 1]))[0, 0, :, 0, 0].tolist() == [1, 2]
    audio = np.rec.fromarrays([[2500], [699], [1]], names="t,x,p")
    assert EventBins((700, 1, 1), time_unit="us")(audio).nonzero().tolist() == [[2, 0, 0, 0, 699]]


@pytest.mark.parametrize("bad", [{"x": 12}, {"x": -1}, {"y": 8}, {"p": 2}, {"t": -1}])
def test_an_event_out_of_range_is_named_or_dropped(bad):
    ((name, value),) = bad.items()
    events = listed(**{"t": [0, 0]} | {name: [0, value]})
    with pytest.raises(ValueError, match=f"event 1 of stream 1 has {name} = {value}"):
        BINS([stream(), events])
    assert EventBins(SENSOR, time_unit="us", drop_outside=True)(events).sum() == 1


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_seconds_on_the_edges_of_steps_give_one_event_a_step(dtype):
    seconds = (np.arange(2000) / 1000 + 3).astype(dtype)
    raster = EventBins(SENSOR, time_unit="s", start=3.0)(listed(seconds))
    assert raster.flatten(1).sum(1).tolist() == [1] * 2000


def test_bad_input_is_refused():
    for call, message in [
        (lambda: BINS(np.zeros((5, 4))), "structured array"),
        (lambda: BINS(stream()[["x", "t", "p"]]), "needs 'y'"),
        (lambda: BINS(listed([np.nan])), "finite"),
        (lambda: BINS([]), "at least one stream"),
        (lambda: EventBins(SENSOR), "time_unit"),
        (lambda: EventBins(SENSOR, time_unit="min"), "time_unit"),
        (lambda: EventBins((2, 8, 12), time_unit="us"), "width, height"),
        (lambda: EventBins(SENSOR, time_unit="us", start="last"), "start"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
