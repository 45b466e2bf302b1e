"""The acceptance checks of the recipe `reward`."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace

import torch

import spiketorch as st
from spiketorch import experiment as ex

from .protocol import MINUTE, Setup, train

_SEEDS = 3
# Chosen on seeds 100 to 102. A group of 20 is rewarded five times as often as one of 100.
_REWARD = 0.0006


def simulated_change(
    pre: Collection[int], post: Collection[int], rewards: Mapping[int, float], end: int, device: str
) -> float:
    """The change of one unbounded synapse, whose spikes and rewards arrive at these times in ms."""
    net = st.Network().double()
    net.add("cell", st.LIF(threshold=1e3), size=1)
    rule = st.ThreeFactorSTDP(w_min=-math.inf, w_max=math.inf)
    for name in ("pre", "teacher", "reward"):
        net.add(name, st.Input(), size=1)
    link = net.connect("pre", "cell", weight=0.0, rule=rule)
    net.connect("teacher", "cell", weight=1e4)
    net.connect("reward", "cell", weight=1.0, synapse=st.Modulator())
    inputs = {
        "pre": st.SpikeTimes(list(pre), [0] * len(pre)),
        "teacher": st.SpikeTimes(list(post), [0] * len(post)),
        "reward": st.SpikeTimes(list(rewards), [0] * len(rewards), amplitudes=[*rewards.values()]),
    }
    net.to(device).run(end + net.dt, inputs)  # Everything arrives one step after it is sent.
    return link.weight.item()


def event_driven_change(
    pre: Collection[int], post: Collection[int], rewards: Mapping[int, float], end: int
) -> float:
    """What `simulated_change` should give, by the closed form from event to event."""
    tau_x, tau_y, tau_c, tau_m = 10.0, 12.0, 1000.0, 200.0
    kappa = tau_c * tau_m / (tau_c + tau_m)
    w = c = m = now = 0.0
    for t in sorted({*pre, *post, *rewards, end}):
        w += c * m * kappa * -math.expm1(-(t - now) / kappa)
        c, m, now = c * math.exp((now - t) / tau_c), m * math.exp((now - t) / tau_m), t
        if t in pre:
            c -= sum(math.exp((s - t) / tau_y) for s in post if s < t)
        if t in post:
            c += sum(math.exp((s - t) / tau_x) for s in pre if s < t)
        m += rewards.get(t, 0.0)
    return w


def single_synapse(device: str = "cpu") -> list[ex.Check]:
    def change(pre: int, post: int, reward: float) -> float:
        return simulated_change([pre], [post], {500: reward}, 3000, device)

    expected = {
        "pre 5 ms before post, then a reward": (change(0, 5, 0.01), 0.6162),
        "post 5 ms before pre, then a reward": (change(5, 0, 0.01), -0.6698),
        "pre before post, then a punishment": (change(0, 5, -0.01), -0.6162),
        "pre before post, no reward": (change(0, 5, 0.0), 0.0),
    }
    checks = [
        ex.Check.between(f"weight change: {name}", value, *sorted((0.99 * mark, 1.01 * mark)))
        for name, (value, mark) in expected.items()
    ]
    pre, post, times = (set(torch.randint(3000, (90,)).tolist()) for _ in range(3))
    trains = pre, post, {t: 1e-3 * torch.randn(()).item() for t in times}, 3000
    gap = abs(simulated_change(*trains, device) - event_driven_change(*trains))
    return [*checks, ex.Check.at_most("random trains: gap to the event-driven sum", gap, 1e-6)]


def credit(setup: Setup) -> list[ex.Check]:
    """20 groups for 15 minutes, on three seeds, with earned and with random rewards."""
    standard = Setup(duration=15.0 * MINUTE, groups=20, reward=_REWARD, device=setup.device)
    found, checks = 0, []
    for seed in range(setup.seed, setup.seed + _SEEDS):
        earned, control = (
            train(replace(standard, seed=seed, random_rewards=random), ex.Board(), probes=False)
            for random in (False, True)
        )
        leads = earned.metrics["weight_rewarded"] > earned.metrics["weight_best_other_group"]
        found += leads and earned.metrics["weight_ratio"] >= 1.5
        ratio = control.metrics["weight_ratio"]
        checks.append(ex.Check.at_most(f"random rewards, seed {seed}: weight ratio", ratio, 1.2))
    name = f"seeds of {_SEEDS} on which the rewarded group leads, at a ratio of 1.5 or more"
    return [ex.Check.at_least(name, found, 2), *checks]


def run_all(setup: Setup) -> list[ex.Check]:
    return [*single_synapse(setup.device), *credit(setup)]
