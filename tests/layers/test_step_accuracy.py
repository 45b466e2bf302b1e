"""The steps at which the nonlinear neurons' docstrings call them accurate, against SciPy.

The measure is the mean interval between spikes under a steady current. `pytest -s` prints it.
"""

import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import spiketorch as st

SPIKES = 6


def quadratic(current):
    return lambda y: [(y[0] * (y[0] - 0.8) + current) / 10], [0], 1, lambda y: [0]


def adex(current):
    def slopes(y):
        upswing = 2 * math.exp(min((y[0] + 50.4) / 2, 30))
        return [
            (-70.6 - y[0] + upswing - y[1] + current) * 30 / 281,
            (4 / 30 * (y[0] + 70.6) - y[1]) / 144,
        ]

    # From −20 mV, the peak is under 10⁻⁵ ms away.
    return slopes, [-70.6, 0], -20, lambda y: [-70.6, y[1] + 80.5 / 30]


def izhikevich(current, a=0.02, d=8.0):
    def slopes(y):
        return [0.04 * y[0] ** 2 + 5 * y[0] + 140 - y[1] + current, a * (0.2 * y[0] - y[1])]

    return slopes, [-65, -13], 30, lambda y: [-65, y[1] + d]


def squid(current):
    def rates(v):
        return [
            (0.01 * (10 - v) / math.expm1((10 - v) / 10), 0.125 * math.exp(-v / 80)),
            (0.1 * (25 - v) / math.expm1((25 - v) / 10), 4 * math.exp(-v / 18)),
            (0.07 * math.exp(-v / 20), 1 / (math.exp((30 - v) / 10) + 1)),
        ]

    def slopes(y):
        v, n, m, h = y
        ionic = 36 * n**4 * (v + 12) + 120 * m**3 * h * (v - 120) + 0.3 * (v - 10.6)
        gates = (a * (1 - x) - b * x for x, (a, b) in zip(y[1:], rates(v), strict=True))
        return [current - ionic, *gates]

    return slopes, [0, *(a / (a + b) for a, b in rates(0))], 50, None


def exact_interval(slopes, y, peak, reset):
    def crossing(_t, y):
        return y[0] - peak

    crossing.direction, crossing.terminal = 1, 1 if reset else SPIKES
    times = []
    while len(times) < SPIKES:
        span = times[-1] if times else 0, 1e4
        solution = solve_ivp(lambda _t, y: slopes(y), span, y, events=crossing, rtol=1e-7)
        times += solution.t_events[0].tolist()
        y = reset and reset(solution.y[:, -1])
    return np.diff(times).mean(), times[-1]


# The neuron, its equations, the currents, and for each step in ms the largest error.
CASES = {
    "QIF": (st.QIF, quadratic, [0.2, 0.3, 0.5, 1, 1.5], {0.1: 0.015, 1.0: 0.15}),
    "AdEx": (st.AdEx, adex, [24, 30, 40, 50, 60], {0.01: 0.01, 0.1: 0.06, 1.0: 0.36}),
    "regular spiking": (st.Izhikevich, izhikevich, [5, 7, 10, 15, 20], {0.1: 0.01, 1.0: 0.13}),
    "fast spiking": (
        lambda **options: st.Izhikevich(a=0.1, d=2.0, **options),
        lambda current: izhikevich(current, a=0.1, d=2.0),
        [5, 7, 10, 15, 20],
        {0.01: 0.01, 0.1: 0.05, 1.0: 0.82},
    ),
    "HodgkinHuxley": (st.HodgkinHuxley, squid, [7, 10, 20, 40], {0.1: 0.01, 0.2: 0.03}),
}


@pytest.mark.full_but("fast spiking")
@pytest.mark.parametrize("name", CASES)
def test_intervals_are_as_accurate_as_documented(name):
    make, equations, currents, limits = CASES[name]
    exact, ends = np.array([exact_interval(*equations(current)) for current in currents]).T
    for dt, limit in limits.items():
        x = torch.zeros(round(2 * ends.max() / dt), len(currents), dtype=torch.float64)
        x[0] = torch.tensor(currents)
        spikes = make(dt=dt, synapse=st.Current(math.inf))(x)
        intervals = [np.diff(train.nonzero()[0][:SPIKES]).mean() * dt for train in spikes.T.numpy()]
        error = np.abs(intervals / exact - 1).max()
        print(f"{name}, {1000 / exact[0]:.0f}-{1000 / exact[-1]:.0f} Hz, {dt} ms: {error:.2%}")
        assert error < limit
