"""Encoders and spike trains round time by the library's one rule."""

import math
from fractions import Fraction

import pytest
import torch

import spiketorch as st
from spiketorch import encode


def nearest(steps):
    return math.floor(steps + Fraction(1, 2))


def fired(raster):
    return raster.flatten(1).nonzero()[:, 0].tolist()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("last", [4, 10, 50, 350])
def test_latencies_on_half_steps_all_take_the_later_one(last, dtype):
    x = (1 - (torch.arange(last, dtype=torch.float64) + 0.5) / last).to(dtype)
    wanted = list(range(1, last + 1))
    assert fired(encode.latency(x, last + 1.0)) == wanted
    assert fired(encode.phase(x, last + 1.0, frequency=1000 / (last + 1))) == wanted
    assert fired(encode.linear_latency(x, last / 10 + 0.1, 0.1, reference=last / 10)) == wanted


def test_synchrony_at_a_half_step_takes_the_later_one():
    steps = [fired(encode.synchrony(torch.ones(1), 1.0, 0.1, at=k / 10 + 0.05)) for k in range(9)]
    assert steps == [[k] for k in range(1, 10)]
    with pytest.raises(ValueError, match="does not include"):
        encode.synchrony(torch.ones(1), 3.0, at=2.5)


@pytest.mark.parametrize(("rate", "dt"), [(60, "1"), (400, "1"), (800, "0.1"), (160, "0.1")])
def test_frames_and_cycles_start_at_the_nearest_step(rate, dt):
    wanted = [nearest(Fraction(1000 * k, rate) / Fraction(dt)) for k in range(301)]
    camera = encode.EventCamera(rate, float(dt), retention=0.0, timed=False)
    flashes = (torch.arange(300) % 2 == 0).float().view(-1, 1, 1, 1)
    with st.carry(camera):
        spikes = torch.cat([camera(part) for part in flashes.split(7)])
    assert [*fired(spikes), len(spikes)] == wanted
    cycles = encode.phase(torch.ones(1), wanted[-1] * float(dt), float(dt), frequency=rate)
    assert fired(cycles) == wanted[:-1]


def test_an_event_falls_in_the_nearest_step_of_its_frame():
    levels = torch.arange(1, 9).view(1, 1, 1, -1)
    spikes = encode.EventCamera(25.0, 4.0, threshold=0.1)(0.1 * levels + 0.01)
    assert spikes[:, 0, 1, 0].argmax(0).tolist() == [9, 9, 9, 9, 9, 9, 8, 8]


@pytest.mark.parametrize("window", [Fraction(5, 2), Fraction(50, 3), Fraction(4)], ids=str)
def test_windows_of_spike_trains_do_not_drift(window):
    raster = (torch.rand(1000, 2, 5) < 0.3).double()
    edges = [nearest(k * window) for k in range(int(1000 / window) + 1)]
    parts = raster.tensor_split(edges[1:-1])
    trains = st.SpikeTrains.from_raster(raster)
    rates = torch.stack([1000 * part.mean((0, 2)) for part in parts])
    torch.testing.assert_close(trains.population_rate(float(window)), rates)
    counts = torch.stack([part.sum(0) for part in parts])
    torch.testing.assert_close(trains.fano(float(window)), counts.var(0) / counts.mean(0))


def test_parts_between_half_steps_hold_one_step_each():
    trains = st.SpikeTrains.from_raster(torch.ones(9, 1, 1))
    assert [trains.between(k + 0.5, k + 1.5).times.tolist() for k in range(8)] == [
        [k] for k in range(1, 9)
    ]


def test_two_spikes_in_one_step_count_twice():
    raster = torch.tensor([2.0, 0.0, 1.0, 0.5]).view(-1, 1, 1)
    assert st.SpikeTrains.from_raster(raster).times.tolist() == [0, 0, 2, 3]
