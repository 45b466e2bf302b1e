"""`FixedTotal`, and delays that are drawn."""

import pytest
import scipy.stats
import torch
from torch.distributions import Normal, Uniform

import spiketorch as st
from spiketorch.network.connectors import random


def connected(size, connector, pre=slice(None), post=slice(None), **options):
    net = st.Network(dt=0.1)
    cells = net.add("cells", st.LIF(), size=size)
    return net.connect(cells[pre], cells[post], connector=connector, **{"weight": 1.0} | options)


def repeats(link, size):
    """How often each pair is joined, [pre, post]."""
    pre, post = link.edges()
    return (pre * size + post).bincount(minlength=size * size).view(size, size)


@pytest.fixture(params=[7, 1 << 16], ids=["many pieces", "one piece"])
def pieces(request, monkeypatch):
    monkeypatch.setattr(random, "_SORTED_AT_ONCE", request.param)


@pytest.mark.parametrize(("size", "n"), [(1, 50), (3, 0), (3, 1), (5, 1000), (100_000, 300)])
def test_the_total_is_exact_and_the_list_is_sound(pieces, size, n):
    link = connected(size, st.FixedTotal(n))
    assert link.synapse_count == n
    link._check_synapses()


def test_the_repeats_of_a_pair_are_binomial(pieces):
    counts = repeats(connected(60, st.FixedTotal(7200)), 60)
    assert counts.diagonal().sum() > 60
    found = counts.clamp(max=6).flatten().bincount()
    law = scipy.stats.binom(7200, 1 / 3600)
    expected = [3600 * p for p in (*law.pmf(range(6)), law.sf(5))]
    assert scipy.stats.chisquare(found, expected).pvalue > 1e-3
    for degrees in (counts.sum(0), counts.sum(1)):  # neither uneven nor too even
        assert 1e-3 < scipy.stats.chisquare(degrees).pvalue < 1 - 1e-3


def test_low_pairs_are_not_favoured_among_many():
    """A 32-bit draw would give the first half of these pairs 51.5% of the synapses."""
    size = int((2**32 / 16.5) ** 0.5)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(random, "_SORTED_AT_ONCE", 1 << 20)
        pre, _ = connected(size, st.FixedTotal(200_000)).edges()
    assert float((pre < size / 2).double().mean()) == pytest.approx(0.5, abs=0.005)


@pytest.mark.parametrize(("pre", "post"), [((0, 6), (0, 6)), ((0, 4), (2, 6)), ((3, 6), (0, 5))])
def test_without_self_connections_every_other_pair_is_as_likely(pieces, pre, post):
    pre, post = slice(*pre), slice(*post)
    counts = repeats(connected(6, st.FixedTotal(3000, self_connections=False), pre, post), 6)
    allowed = torch.zeros(6, 6, dtype=torch.bool)
    allowed[pre, post] = True
    allowed.fill_diagonal_(False)
    assert counts[allowed].sum() == 3000
    assert scipy.stats.chisquare(counts[allowed]).pvalue > 1e-3


def test_a_generator_alone_decides_the_synapses():
    before = torch.get_rng_state()
    made = (st.FixedTotal(99, generator=torch.Generator().manual_seed(k)) for k in (1, 1, 2))
    first, same, other = (repeats(connected(9, each), 9) for each in made)
    assert torch.equal(first, same)
    assert not torch.equal(first, other)
    assert torch.equal(before, torch.get_rng_state())


def test_a_repeated_pair_delivers_each_of_its_weights(backend):
    net = st.Network().double()
    net.add("in", st.Input(), size=3)
    net.add("out", st.LI(tau=float("inf")), size=4)
    drawn = {"weight": Normal(0.0, 1.0), "delay": Uniform(1.0, 5.0)}
    link = net.connect("in", "out", connector=st.FixedTotal(200), **drawn)
    v = net.run(8.0, {"in": st.SpikeTimes([0.0] * 3, [0, 1, 2])}, record="out.v")["out.v"]
    torch.testing.assert_close(v[-1, 0], link.edges()[1].bincount(link.weight))


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: st.FixedTotal(-1), ValueError, "at least 0"),
        (lambda: st.FixedTotal(2.5), TypeError, "must be an integer"),
        (
            lambda: connected(1, st.FixedTotal(1, self_connections=False)),
            ValueError,
            "only join one neuron to itself",
        ),
        (lambda: connected(9, st.FixedTotal(10**14)), MemoryError, "GB of memory"),
    ],
)
def test_mistakes_get_a_message(make, error, message):
    with pytest.raises(error, match=message):
        make()


def delays(distribution, count):
    return connected(count, st.OneToOne(), delay=distribution).delay


@pytest.mark.parametrize("connector", [None, st.AllButSelf(), st.FixedTotal(400)], ids=repr)
def test_delays_are_drawn_again_for_any_connector_and_for_new_synapses(connector):
    net, short = st.Network(dt=0.1), Normal(0.1, 0.2)
    net.add("cells", st.LIF(), size=20)
    link = net.connect("cells", "cells", connector=connector, weight=1.0, delay=short)
    assert link.delay.min() > 0.05
    before = link.synapse_count
    net.add_synapses(link, torch.arange(20), 0, weight=1.0, delay=short)
    assert len(link.delay) == before + 20
    assert link.delay.min() > 0.05


def test_drawn_delays_follow_the_distribution_above_half_a_step():
    law = scipy.stats.truncnorm(-0.25, float("inf"), loc=0.1, scale=0.2)
    drawn = delays(Normal(0.1, 0.2), 20_000)
    assert drawn.min() > 0.05
    assert scipy.stats.kstest(drawn, law.cdf).pvalue > 1e-3


def test_delays_that_need_no_second_draw_take_none():
    torch.manual_seed(3)
    plain, after = Uniform(0.06, 2.0).sample((500,)), torch.get_rng_state()
    torch.manual_seed(3)
    assert torch.equal(delays(Uniform(0.06, 2.0), 500), plain)
    assert torch.equal(torch.get_rng_state(), after)


@pytest.mark.parametrize("count", [1, 5000])
@pytest.mark.parametrize("distribution", [Uniform(0.0, 0.05), Normal(-1.0, 0.25)], ids=repr)
def test_a_distribution_with_hardly_a_usable_delay_is_refused(distribution, count):
    with pytest.raises(ValueError, match="nearly always under one step"):
        delays(distribution, count)


@pytest.mark.parametrize("delay", [0.05, torch.tensor([1.0, 0.05, 2.0])], ids=["number", "tensor"])
def test_a_given_delay_is_never_replaced(delay):
    with pytest.raises(ValueError, match=r"0\.05 ms, which is under one step"):
        connected(4, st.FixedTotal(3), delay=delay)
