"""The balancing rules against their closed forms."""

import math

import pytest
import torch

import spiketorch as st

DT, TAU, START = 1.0, 15.0, 0.4
ARRIVALS, SPIKES = [3, 10, 11, 30], [6, 11, 25, 28]  # steps; in step 11 the arrival comes first


def learn(rule, start=START):
    """One synapse's weight after the imposed arrivals and postsynaptic spikes."""
    net = st.Network(dt=DT).double()
    net.add("pre", st.Input(), size=1)
    net.add("teacher", st.Input(), size=1)
    net.add("post", st.LIF(tau=1.0, threshold=1e3), size=1)
    net.connect("teacher", "post", weight=1e4)
    link = net.connect("pre", "post", weight=torch.full((1, 1), start, dtype=float), rule=rule)
    given = {"pre": torch.zeros(40, 1, 1), "teacher": torch.zeros(40, 1, 1)}
    given["pre"][torch.tensor(ARRIVALS) - 1] = given["teacher"][torch.tensor(SPIKES) - 1] = 1
    with st.backend("reference"):
        net.run(40 * DT, given)
    return float(link.weight)


def replay(on_arrival, on_spike):
    def trace(now, steps):
        return sum(math.exp((step - now) * DT / TAU) for step in steps)

    w = START
    for now in range(40):
        if now in ARRIVALS:
            w = on_arrival(w, trace(now, [step for step in SPIKES if step < now]))
        if now in SPIKES:
            w = on_spike(w, trace(now, [step for step in ARRIVALS if step <= now]))
    return w


def test_vogels():
    expected = replay(lambda w, y: w + 0.01 * (y - 2 * 8 * 0.015), lambda w, x: w + 0.01 * x)
    assert learn(st.VogelsSTDP(lr=0.01, target_rate=8.0, tau=TAU)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("rule", "options", "alpha_e"),
    [(st.AhmadSTDP, {"target_rate": 8.0}, 8 * 0.3 * 0.015), (st.VanRossumSTDP, {}, 0.0)],
)
def test_ahmad_and_its_control(rule, options, alpha_e):
    expected = replay(lambda w, y: w - 0.1 * (0.7 * w * y + alpha_e), lambda w, x: w + 0.03 * x)
    learned = learn(rule(lr=0.1, alpha_plus=0.3, alpha_minus=0.7, tau=TAU, **options))
    assert learned == pytest.approx(expected)


def test_weights_stop_at_zero_and_have_no_ceiling_unless_given():
    assert learn(st.VogelsSTDP(lr=1.0, target_rate=1000.0)) == 0
    assert learn(st.VogelsSTDP(), start=500.0) > 500
    assert learn(st.VogelsSTDP(w_max=2.0), start=500.0) == 2


@pytest.mark.parametrize("bad", [{"lr": -1.0}, {"tau": 0.0}, {"target_rate": math.nan}])
def test_bad_constants_are_named(bad):
    with pytest.raises(ValueError, match=f"AhmadSTDP's {next(iter(bad))} must be"):
        st.AhmadSTDP(**bad)


@pytest.mark.full
def test_backends_agree_on_all_three_rules():
    given = {"inputs": (torch.rand(200, 2, 6) < 0.1).double()}
    results = {}
    for backend in ("reference", "cpu"):
        torch.manual_seed(1)
        net = st.Network(dt=0.5).double()
        net.add("inputs", st.Input(), size=6)
        net.add("cells", st.LIF(tau=10.0, refractory=2.0), size=5)
        rules = {st.AhmadSTDP(lr=0.05): 0.3, st.VanRossumSTDP(lr=0.05): 0.3}
        for rule, top in (rules | {st.VogelsSTDP(lr=0.01): 0.1}).items():
            net.connect("inputs", "cells", weight=top * torch.rand(5, 6), delay=1.0, rule=rule)
        with st.backend(backend):
            spikes = net.run(100.0, given, record=["cells.spikes"])["cells.spikes"]
        results[backend] = [spikes, *(link.weight for link in net.projections.values())]
    assert results["cpu"][0].sum() > 20
    torch.testing.assert_close(results["cpu"], results["reference"], rtol=0, atol=1e-9)
