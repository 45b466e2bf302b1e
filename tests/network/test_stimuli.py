"""Injected, noisy and Poisson drive, and spikes given as times."""

import math

import pytest
import torch
from circuits import F64, forgetful, pair
from torch.testing import assert_close

import spiketorch as st

pytestmark = pytest.mark.usefixtures("backend")


def driven(stimulus, size, *, neuron=None, dt=1.0, dtype=F64, **options):
    net = st.Network(dt=dt).to(dtype)
    net.add("cells", neuron or forgetful(), size=size)
    net.inject("cells", stimulus, name="drive", **options)
    return net


def voltage(net, duration, inputs=None, **options):
    return net.run(duration, inputs, record="cells.v", **options)["cells.v"]


def test_an_unconnected_vogels_abbott_neuron_fires_at_53_hz():
    cell = st.LIF(20.0, rest=-60.0, threshold=-50.0, refractory=5.0)
    net = driven(st.InjectedCurrent(20.0), 1, neuron=cell, dt=0.1)
    steps = net.run(100.0, record="cells.events")["cells.events"][:, 0]
    assert (10_000 / steps.diff()).tolist() == pytest.approx([53] * 4, abs=0.5)


def test_a_current_given_to_a_run_acts_in_the_same_step():
    net, current = driven(st.InjectedCurrent(), 37), torch.randn(6, 2, 37, dtype=F64)
    assert_close(voltage(net, 6.0, {"drive": current}), current)
    assert_close(voltage(net, 3.0, {"drive": -2.0}), torch.full((3, 1, 37), -2.0, dtype=F64))
    assert not voltage(net, 3.0).any()
    played = voltage(net, 6.0, {"drive": st.Schedule(current[:2], hold=2.0, rest=1.0)})
    assert_close(played, current[[0, 0, 0, 1, 1, 1]] * torch.tensor([1, 1, 0] * 2)[:, None, None])


@pytest.mark.full_but("reference*")
@pytest.mark.parametrize(("dt", "tau"), [(1.0, 5.0), (0.1, 5.0), (1.0, 0.0)])
def test_noise_has_its_mean_spread_and_correlation_time_at_any_step(dt, tau):
    net = driven(st.NoisyCurrent(3.0, std=2.0, tau=tau), 4000, dt=dt)
    v = voltage(net, 30.0, every=5.0, batch=2)[-2:].flatten(1)
    assert v[1].mean() == pytest.approx(3.0, abs=0.1)
    assert v[1].std() == pytest.approx(2.0, rel=0.04)
    assert v.corrcoef()[0, 1] == pytest.approx(1 / math.e if tau else 0, abs=0.05)
    assert v[1].view(2, -1).corrcoef()[0, 1].abs() < 0.07


@pytest.mark.full_but("reference*")
@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize("mean", [0.0, 0.05, 2.0, 64.0])
def test_background_counts_are_poisson(mean, dtype):
    net = driven(st.PoissonBackground(10_000 * mean, weight=0.5), 2000, dt=0.1, dtype=dtype)
    counts = (voltage(net, 10.0).flatten() / 0.5).round().long()
    k = torch.arange(200, dtype=F64)
    exact = torch.exp(torch.xlogy(k, mean) - mean - torch.lgamma(k + 1)).cumsum(0)
    found = counts.bincount(minlength=200).cumsum(0) / len(counts)
    assert (found - exact).abs().max() < 2 / math.sqrt(len(counts))


def test_a_background_through_a_synapse_has_the_mean_of_campbells_theorem():
    rate = torch.tensor([0.0, 500.0, 4000.0]).repeat_interleave(1000)
    synapse = st.Current(5.0, average=True)
    net = driven(st.PoissonBackground(rate, weight=0.2), 3000, synapse=synapse)
    out = net.run(60.0, record=["cells.v", "drive.i"])
    assert out["drive.i"].shape == (60, 1, 3000)
    means = out["cells.v"][40:].view(-1, 3, 1000).mean((0, 2))
    assert means.tolist() == pytest.approx([0, 0.5, 4.0], rel=0.03)


def test_spike_times_play_like_the_raster_that_they_describe():
    net = pair(forgetful(), dt=0.5, sources=4, targets=2, weight=torch.randn(2, 4))
    times, neurons, samples = [2.0, 0.1, 2.2, 1.0, 1.1, 9.0], [3, 0, 1, 2, 2, 0], [2, 0, 2, 1, 1, 0]
    raster = torch.zeros(8, 3, 4)
    raster[[4, 0, 4, 2], [2, 0, 2, 1], [3, 0, 1, 2]] = torch.tensor([1.0, 1, 1, 2])

    def play(given, **options):
        return dict(net.run(4.0, {"in": given}, record=["in.spikes", "out.v"], **options))

    assert_close(play(st.SpikeTimes(times, neurons, samples)), play(raster))
    assert_close(play(st.SpikeTimes(times, neurons), batch=2), play(raster.sum(1, True), batch=2))
    assert not play(st.SpikeTimes([], []))["out.v"].any()


def test_only_spike_times_without_samples_suit_any_batch():
    net = pair(forgetful())
    with st.carry(net):
        net.run(1.0, batch=3)
        out = net.run(2.0, {"in": st.SpikeTimes([0.0], [0])}, record="in.count")
    assert out["in.count"].tolist() == [[1]] * 3
    with pytest.raises(ValueError, match="pass batch=3"):
        net.run(2.0, {"in": st.SpikeTimes([0.0], [0], [0])}, batch=3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([-1.0], [0]), "not negative"),
        (([math.nan], [0]), "finite"),
        (([1.0], [1]), "from 0 to 0"),
        (([1.0, 2.0], [0]), "equally long"),
        (([1.0], [0], [-1]), "samples"),
    ],
)
def test_bad_spike_times_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        pair(forgetful()).run(3.0, {"in": st.SpikeTimes(*arguments)})


def test_bad_stimuli_are_refused():
    with pytest.raises(ValueError, match="takes no input"):
        voltage(driven(st.InjectedCurrent(1.0), 3), 1.0, {"drive": 1.0})
    with pytest.raises(ValueError, match=r"currents .* NaN"):
        voltage(driven(st.InjectedCurrent(), 3), 1.0, {"drive": math.nan})
    with pytest.raises(ValueError, match="give one number, or 3"):
        driven(st.InjectedCurrent(torch.ones(4)), 3)
    with pytest.raises(ValueError, match="needs no synapse"):
        driven(st.NoisyCurrent(std=1.0), 3, synapse=st.Current())
    net = driven(st.PoissonBackground(1000.0, weight=1.0), 3)
    net.injections["drive"].stimulus.rate = 65_000.0
    with pytest.raises(ValueError, match="over 64 spikes in a step"):
        net.run(1.0)
