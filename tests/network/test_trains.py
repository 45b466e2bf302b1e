"""Statistics of spike trains, against dense arithmetic and closed forms."""

import math

import pytest
import torch
from circuits import forgetful, pair, random_spikes
from torch.testing import assert_close

import spiketorch as st


@pytest.fixture
def raster():
    spikes = random_spikes(205, 2, 6, chance=0.1)
    spikes[:, 0, 0] = 0
    spikes[20:, 1, 5] = 0
    return spikes


def test_statistics_match_those_of_the_raster(raster):
    trains = st.SpikeTrains.from_raster(raster, dt=0.5)
    counts = raster[:200].view(10, 20, 2, 6).sum(1)
    assert_close(trains.rates(), raster.mean(0) * 2000)
    assert_close(trains.fano(10.0), counts.var(0) / counts.mean(0), equal_nan=True)
    assert_close(trains.population_rate(10.0), counts.mean(2) * 100)
    for train, cv in zip(raster.flatten(1).T, trains.cv(min_spikes=10).flatten(), strict=True):
        intervals = train.nonzero()[:, 0].diff().double()
        expected = intervals.std() / intervals.mean() if train.sum() >= 10 else math.nan
        assert cv == pytest.approx(float(expected), nan_ok=True)


def test_poisson_trains_have_cv_and_fano_factor_one_and_regular_ones_zero():
    poisson = st.SpikeTrains.from_raster(torch.rand(40_000, 1, 50) < 0.005)
    assert poisson.cv().mean() == pytest.approx(1, abs=0.04)
    assert poisson.fano(200.0).mean() == pytest.approx(1, abs=0.05)
    regular = st.SpikeTrains.from_raster((torch.arange(100) % 5 == 0).view(100, 1, 1))
    assert (regular.cv(), regular.fano(20.0)) == (0, 0)


def test_a_part_keeps_its_times(raster):
    part = st.SpikeTrains.from_raster(raster, dt=0.5).between(10.0).between(20.0, 60.0)
    assert_close(part.rates(), raster[40:120].mean(0) * 2000)
    assert_close(part.times, 20 + raster[40:120].nonzero()[:, 0].double() / 2)


@pytest.mark.parametrize("record", ["in.events", "in.spikes"])
def test_a_recording_gives_its_trains(raster, record):
    out = pair(forgetful(), dt=0.5, sources=6).run(102.5, {"in": raster}, record=record)
    assert_close(out.trains("in").rates(), raster.mean(0) * 2000)
    with pytest.raises(KeyError, match=r"out\.events"):
        out.trains("out")


def test_silence_has_rate_zero_and_no_other_statistic():
    trains = st.SpikeTrains.from_raster(torch.zeros(10, 1, 2))
    assert not trains.rates().any()
    assert trains.cv().isnan().all()
    assert trains.fano(2.0).isnan().all()


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda trains: trains.between(5.0, 5.0), "not a span"),
        (lambda trains: trains.between(0.0, 1e3), "0 to 205 ms"),
        (lambda trains: trains.fano(150.0), "fewer than 2 windows"),
        (lambda trains: trains.population_rate(-1.0), "window"),
        (lambda trains: trains.cv(min_spikes=2), "at least 3"),
    ],
)
def test_bad_questions_are_refused(raster, ask, message):
    with pytest.raises(ValueError, match=message):
        ask(st.SpikeTrains.from_raster(raster))
