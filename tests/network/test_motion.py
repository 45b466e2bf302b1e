import math

import pytest
import torch

import spiketorch as st
from spiketorch.models import DelayLineMotion, ProductCell, TwoTransmitterMotion

WAYS = {"east": (0, 1), "north": (-1, 0), "west": (0, -1), "south": (1, 0)}


@pytest.fixture(autouse=True)
def _reference():
    with st.backend("reference"):
        yield


def fired_maps(net, counts):
    return [k for k, span in enumerate(net.slices) if counts[span].any()]


def product_network(size, dt):
    net = st.Network(dt).double()
    net.add("cells", ProductCell(), size)
    for name, weight, synapse in (("slow", 1.0, st.Current(500.0)), ("fast", 3.0, st.Jump())):
        net.add(name, st.Input(), size)
        net.connect(name, "cells", connector=st.OneToOne(), weight=weight, synapse=synapse)
    return net


def test_a_delay_line_needs_all_four_sites_in_its_direction_and_at_its_speed():
    net = DelayLineMotion(11, 11, speeds=[90.0, 40.0])
    paths = [(way, 11, 4) for way in WAYS.values()] + [((0, 1), 25, 4), ((0, 1), 11, 3)]
    x = torch.zeros(95, len(paths), 2, 11, 11)
    for sample, ((down, right), interval, sites) in enumerate(paths):
        for k in range(sites):
            x[k * interval, sample, 1, 5 + k * down, 5 + k * right] = 2
    counts = net(x).sum(0)
    assert net.directions == tuple(WAYS)
    assert [fired_maps(net, sample) for sample in counts] == [[0], [1], [2], [3], [4], []]
    assert net.maps(counts[0])[0].nonzero().tolist() == [[1, 4, 7]]  # on pixel (5, 8)


@pytest.mark.parametrize("strip", [1, 3])
def test_product_cells_tell_the_direction_of_an_edge_and_ignore_a_flash(strip):
    x = torch.zeros(60, 5, 2, 14, 14)
    for k in range(4):
        x[11 * k, 0, 1, :, 3 + 2 * k] = 1
    for turns in range(1, 4):  # about pixel (7, 7), which is a site
        x[:, turns, :, 1:, 1:] = x[:, 0, :, 1:, 1:].rot90(turns, (2, 3))
    x[0, 4, 1, 1::2, 1::2] = 1
    net = TwoTransmitterMotion(14, 14, strip=strip)
    out = net.run(60.0, {"events": x.flatten(2)}, record=["motion.count", "subsampler.count"])
    assert out["subsampler.count"].any(1).all()
    *edges, flash = (set(fired_maps(net, sample)) for sample in out["motion.count"])
    assert not flash
    for way, fired in enumerate(edges):
        # An edge that runs along a strip fires it twice, which primes both sideways maps.
        sideways = {(way + 1) % 4, (way + 3) % 4}
        assert fired == {way} or (strip > 1 and fired == {way} | sideways)


def test_scrambling_moves_half_of_the_slow_inputs_to_the_other_side():
    net = TwoTransmitterMotion(64, 64, scramble=torch.Generator().manual_seed(0))
    pre, post = net.projections["slow"].edges()
    east = post < net.slices[0].stop  # these cells are numbered as their own strips
    assert float((pre[east] < post[east]).float().mean()) == pytest.approx(0.5, abs=0.05)
    assert post.bincount().max() == 2


@pytest.mark.parametrize("dt", [1.0, 0.1])
@pytest.mark.parametrize("tau_fast", [2.0, 10.0])
def test_a_product_cell_follows_the_closed_form(dt, tau_fast):
    cell = ProductCell(tau_fast=tau_fast, dt=dt, synapse=[st.Current(math.inf), st.Jump()])
    spike = torch.zeros(round(10 / dt), 1, dtype=torch.float64)
    spike[0] = 1
    t = dt * torch.arange(len(spike), dtype=torch.float64)
    shape = t * (-t / 10).exp() if tau_fast == 10 else 2.5 * ((-t / 10).exp() - (-t / 2).exp())
    v = cell.record(0.2 * spike, 3 * spike)["v"][:, 0]
    torch.testing.assert_close(v, -65 + 0.2 * 3 / 0.25 * shape)


def test_a_product_cell_fires_once_when_fast_follows_slow_within_200_ms():
    lags = {-10: 0, -2: 0, 0: 1, 20: 1, 200: 1, 300: 0}
    inputs = {
        "slow": st.SpikeTimes([10.0] * 7, [0, 1, 2, 3, 4, 5, 6]),
        "fast": st.SpikeTimes([10.0 + lag for lag in (*lags, 0)], [0, 1, 2, 3, 4, 5, 7]),
    }
    out = product_network(8, dt=0.5).run(330.0, inputs, record=["cells.count"])
    assert out["cells.count"][0].tolist() == [*lags.values(), 0, 0]


@pytest.mark.full_but("cpu")
def test_a_product_cell_agrees_on_every_backend(fused):
    net, keys = product_network(5, dt=1.0), ["cells.spikes", "cells.v", "cells.fast"]
    inputs = {name: (torch.rand(30, 2, 5) < 0.15).double() for name in ("slow", "fast")}
    expected = net.run(30.0, inputs, record=keys)
    with st.backend(fused):
        found = net.run(30.0, inputs, record=keys)
    assert expected["cells.spikes"].any()
    assert found.backend == fused
    torch.testing.assert_close(dict(found), dict(expected), rtol=0, atol=1e-9)
