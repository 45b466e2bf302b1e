"""Poisson sources and schedules."""

import pytest
import torch

import spiketorch as st

pytestmark = pytest.mark.usefixtures("backend")


def sources(size, dt=1.0):
    net = st.Network(dt=dt)
    net.add("p", st.Poisson(), size=size)
    return net


def raster(net, duration, rates, **options):
    return net.run(duration, {"p": rates}, record="p.spikes", **options)["p.spikes"]


@pytest.mark.parametrize(("dt", "steps"), [(1.0, 100), (0.5, 200), (0.1, 1000)])
def test_fifty_hertz_stays_fifty_hertz(dt, steps):
    spikes = raster(sources(2000, dt), 100.0, 50.0)
    assert spikes.shape == (steps, 1, 2000)
    assert spikes.sum().item() == pytest.approx(10_000, abs=4 * 100)


def test_each_source_fires_independently_with_its_own_probability():
    chance = torch.tensor([0, 0.001, 0.3, 0, 0.02, 0.9, 1, 0.5, 0])
    spikes = raster(sources(9), 200.0, (1000 * chance).expand(500, 9))
    draws = spikes.flatten(0, 1)
    error = (chance * (1 - chance) / len(draws)).sqrt()
    assert ((draws.mean(0) - chance).abs() <= 4 * error).all()
    busy = spikes[..., [2, 4, 5, 7]]
    # Against other sources, the next step and the next sample.
    views = [busy[1:, 1:], busy[:-1, 1:], busy[1:, :-1]]
    correlation = torch.cat(views, dim=2).flatten(0, 1).T.corrcoef()
    assert (correlation - torch.eye(12)).abs().max() < 4.5 / len(draws) ** 0.5


def test_a_schedule_holds_each_stimulus_and_rests():
    schedule = st.Schedule(1000 * torch.eye(3), hold=2.0, rest=1.0)
    out = sources(3).run(
        schedule.duration, {"p": schedule}, record=["p.events", "p.binned"], every=3
    )
    assert out["p.events"][:, [0, 2]].tolist() == [[0, 0], [1, 0], [3, 1], [4, 1], [6, 2], [7, 2]]
    assert torch.equal(out["p.binned"][:, 0], 2 * torch.eye(3))


def test_rates_may_change_on_every_step():
    pattern = (torch.rand(12, 3, 20) < 0.4).float()
    assert torch.equal(raster(sources(20), 12.0, 1000 * pattern), pattern)


def test_a_source_with_no_input_or_zero_rates_is_silent():
    assert raster(sources(5), 50.0, torch.zeros(2, 5)).sum() == 0
    assert sources(5).run(50.0, record="p.count", batch=2)["p.count"].tolist() == [[0] * 5] * 2


def test_randomness_follows_the_seed_or_the_generator():
    net = sources(30)
    torch.manual_seed(3)
    first, second = raster(net, 40.0, 100.0), raster(net, 40.0, 100.0)
    before = torch.get_rng_state()
    generator = torch.Generator().manual_seed(3)
    assert torch.equal(raster(net, 40.0, 100.0, generator=generator), first)
    assert torch.equal(raster(net, 40.0, 100.0, generator=generator), second)
    assert not torch.equal(first, second)
    assert torch.equal(torch.get_rng_state(), before)


def test_spikes_depend_on_neither_threads_nor_chunks():
    net, rates = sources(30), 200 * torch.rand(37, 30)
    torch.manual_seed(1)
    torch.set_num_threads(1)
    whole = raster(net, 40.0, rates)
    torch.manual_seed(1)
    torch.set_num_threads(3)
    with st.carry(net):
        assert torch.equal(torch.cat([raster(net, ms, rates) for ms in (1.0, 25.0, 14.0)]), whole)


def test_two_populations_do_not_share_their_noise():
    net = sources(50)
    net.add("q", st.Poisson(), size=50)
    out = net.run(200.0, {"p": 500.0, "q": 500.0}, record=["p.spikes", "q.spikes"])
    assert (out["p.spikes"] == out["q.spikes"]).float().mean() == pytest.approx(0.5, abs=0.02)
