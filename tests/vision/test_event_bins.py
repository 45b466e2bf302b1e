import math
import pickle
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pandas as pd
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


def steps_of(t, unit, **options):
    bins = EventBins(SENSOR, time_unit=unit, **options)
    spikes, _ = bins.spike_times(listed(t))
    return (spikes.times / bins.dt).round().long().tolist()


@pytest.mark.parametrize(("unit", "step"), [("s", Fraction(1, 1000)), ("ms", 1), ("us", 1000)])
def test_every_float16_time_lands_in_the_step_of_its_value(unit, step):
    times = np.arange(0x7C00, dtype=np.uint16).view(np.float16)
    times = times[times.astype(float) < 1000 * step]
    assert steps_of(times, unit) == [math.floor(Fraction(float(t)) / step) for t in times]


@pytest.mark.parametrize("start", [0, "first"])
@pytest.mark.parametrize(
    ("dtype", "per_unit", "unit", "late"),
    [
        (np.float32, 1e6, "s", 7_000_000),
        (np.float32, 1e3, "ms", 7_000_000),
        (np.float32, 1, "us", 15_000_000),
        (np.float64, 1e6, "s", 1_700_000_000_000_000),
        (np.longdouble, 1e6, "s", 7_000_000),
    ],
)
def test_a_microsecond_either_side_of_an_edge_is_told_apart(dtype, per_unit, unit, late, start):
    elapsed = np.add.outer(1000 * np.arange(1, 500), [-1, 0, 1]).ravel()
    elapsed, origin = np.append(0, elapsed), late + 123 * (start == "first")
    times = ((origin + elapsed) / per_unit).astype(dtype)
    assert steps_of(times, unit, start=start or late / per_unit) == (elapsed // 1000).tolist()


def test_the_float32_just_below_an_edge_stays_in_its_step():
    edges = (np.arange(1, 30_000) / 1000).astype(np.float32)
    assert steps_of(edges, "s") == list(range(1, 30_000))
    assert steps_of(np.nextafter(edges, 0), "s") == list(range(29_999))


def test_times_too_coarse_for_the_step_are_announced():
    with pytest.warns(UserWarning, match="float16.* only 4 ms"):
        assert steps_of(np.float16([5000, 5004]), "ms") == [5000, 5004]


@pytest.mark.parametrize(
    "holder",
    [
        dict,
        pd.DataFrame,
        lambda fields: pd.DataFrame(fields).to_records(),
        lambda fields: SimpleNamespace(numpy=pd.DataFrame(fields).to_records),
    ],
    ids=["dict", "data frame", "structured array", "event store"],
)
@pytest.mark.parametrize(
    "names",
    [
        "x,y,t,on",
        "x,y,timestamp,polarity",
        "xs,ys,ts,ps",
        "X,Y,Time [µs],Pol",
        "xAddr,yAddr,timeStamp,is_increase",
    ],
)
def test_fields_are_found_as_readers_name_them(names, holder):
    events = stream()
    fields = {name: events[own] for name, own in zip(names.split(","), "xytp", strict=True)}
    assert torch.equal(BINS(holder(fields)), BINS(events))


def test_an_hdf5_group_or_table_is_a_stream(tmp_path):
    with pytest.importorskip("h5py").File(tmp_path / "events.h5", "w") as file:
        file["table"] = stream()
        for name in "xytp":
            file[f"events/{name}"] = stream()[name]
        assert torch.equal(BINS([file["events"], file["table"]]), BINS([stream()] * 2))


def test_a_cochleas_units_are_x():
    spikes = {"times": np.float16([0.0025]), "units": [699]}
    assert EventBins((700, 1, 1), time_unit="s")(spikes).nonzero().tolist() == [[2, 0, 0, 0, 699]]


@pytest.mark.parametrize("unit", ["s", "ns"])
@pytest.mark.parametrize("dtype", ["m8[us]", "M8[us]"])
def test_times_that_know_their_unit_are_converted(dtype, unit):
    assert steps_of(np.array([999, 1000, 2500]).astype(dtype), unit) == [0, 1, 2]


def test_a_short_name_comes_before_the_others():
    events = {"x": [0], "y": [0], "p": [1], "t": [2000], "timestamp": [9000]}
    assert len(BINS(events)) == 3


def test_bad_input_is_refused():
    for call, message in [
        (lambda: BINS(np.zeros((5, 4))), "structured array"),
        (lambda: BINS(stream()[["x", "t", "p"]]), "needs 'y'"),
        (lambda: BINS(listed([np.nan])), "finite"),
        (lambda: BINS({"ts": [0], "time": [0]}), "could be 't'"),
        (lambda: BINS({"t_ms": [0]}), "is in ms, but time_unit"),
        (lambda: BINS({"t": [0, 1], "x": [0], "y": [0], "p": [0]}), r"must be \[events\]"),
        (lambda: BINS([]), "at least one stream"),
        (lambda: EventBins(SENSOR), "time_unit"),
        (lambda: EventBins(SENSOR, time_unit="min"), "time_unit"),
        (lambda: EventBins((2, 8, 12), time_unit="us"), "width, height"),
        (lambda: EventBins(SENSOR, time_unit="us", start="last"), "start"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
