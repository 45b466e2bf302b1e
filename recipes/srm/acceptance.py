"""The acceptance checks of the recipe `srm`.

The demonstrations' expected values follow from the model's equations.
A control is a deliberately wrong model, and passes when the check beside it would catch it.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

import spiketorch as st
from spiketorch.experiment import Check

from .bench import DT, F64, TAU, Bench, intervals, psps_of, times_of, train, weights_of
from .self_organising import TEST_POINTS

Shown = Mapping[str, Tensor]
Checks = Iterator[Check]

EXACT = 1e-9
DRIVES, INTERVALS = [1.1, 1.5, 2, 3, 10], [8.1, 5.2, 4.0, 2.9, 1.0]


def near(name: str, value: Any, expected: float, tolerance: float = EXACT) -> Check:
    wanted = f"{expected:g}" if tolerance <= EXACT else f"{expected:g} +/- {tolerance:g}"
    return Check(name, float(value), wanted, abs(float(value) - expected) <= tolerance)


def same(name: str, values: Sequence[float], expected: Sequence[float]) -> Check:
    """The value is the number of entries that are wrong, missing or too many."""
    wrong = sum(not math.isclose(a, b) for a, b in zip(values, expected, strict=False))
    wrong += abs(len(values) - len(expected))
    listed = ", ".join(f"{value:g}" for value in expected)
    return near(f"{name}: errors against [{listed}]", wrong, 0)


def control(check: Check) -> Check:
    number, _, name = check.name.partition(" ")
    return Check(
        f"{number} control: {name}", check.value, f"not {check.expected}", not check.passed
    )


def psp_sum(spikes: Tensor, weight: Tensor, delay_steps: Tensor) -> Tensor:
    """Σ w·ε(t − t_f − d) as [steps, post], term by term, for `spikes` [steps, pre]."""
    now = torch.arange(len(spikes))[:, None]
    total = torch.zeros(len(spikes), len(weight), dtype=F64)
    for step, source in spikes.nonzero().tolist():
        age = (now[step:] - step - delay_steps[:, source]).to(F64) * DT
        total[step:] += weight[:, source] * torch.exp(-age / TAU) * (age >= 0)
    return total


def fire(psp: Tensor, threshold: float, remembered: int = 1) -> tuple[Tensor, Tensor]:
    """One neuron's v, which is −∞ in the dead time, and its spikes, from its `psp` [steps].

    η is summed over the latest `remembered` spikes; the model has 1.
    """
    v: list[float] = []
    fired: list[int] = []
    for now, h in enumerate(psp.tolist()):
        eta = sum(-math.exp(3 - ((now - then) * DT) ** 0.8) for then in fired[-remembered:])
        is_dead = fired and now - fired[-1] < st.functional.whole_steps(1.0, DT)
        v.append(-math.inf if is_dead else h + threshold * eta)
        if v[-1] >= threshold:
            fired.append(now)
    potential = torch.tensor(v, dtype=F64)
    return potential, potential >= threshold


def direct_sum(bench: Bench, duration: float = 500.0) -> Checks:
    weight, delay = 0.08 + 0.25 * torch.randn(20, 50, dtype=F64), torch.randint(10, 101, (20, 50))
    given = st.encode.poisson(torch.full((1, 50), 40.0), duration, DT)
    summed = [fire(psp, 1.0) for psp in psp_sum(given[:, 0], weight, delay).T]
    v, spikes = (torch.stack(each, 1) for each in zip(*summed, strict=True))
    net = bench.network(st.SRM0(), weight, delay=delay.double() * DT)

    def errors() -> tuple[Tensor, Tensor]:
        ours, fired = (x[:, 0] for x in bench.run(net, duration, {"in": given}, "v", "spikes"))
        return torch.where(v.isfinite(), (ours - v).abs(), 0), fired != spikes

    error, differs = errors()
    yield Check.above("1 spikes of the kernel sum", int(spikes.sum()), 0)
    yield Check.at_most("1 error of v in float64", float(error.max()), 1e-9)
    yield near("1 spikes that differ in float64", differs.sum(), 0)
    net.float()
    error, differs = errors()
    has_tied = (differs & ((v - 1).abs() < 1e-4)).cumsum(0) > 0
    yield Check.at_most("1 error of v in float32", float((error * ~has_tied).max()), 1e-4)
    yield near("1 spikes that differ in float32, before a tie", (differs & ~has_tied).sum(), 0)
    net.projections["in->out"].delay += DT
    yield control(Check.at_most("1 error of v, delays a step late", float(errors()[0].max()), 1e-4))


def kernels(bench: Bench, shown: Shown) -> Checks:
    spike = st.encode.synchrony(torch.ones(1), 11.0, DT, at=2.0)
    for step, expected, tolerance in [(39, 0, EXACT), (40, 1, EXACT), (100, 0.3012, 1e-4)]:
        yield near(f"2 v/w at {step * DT:g} ms", psps_of(bench, spike)[step], expected, tolerance)
    for ms, expected in {1: -7.3891, 2: -3.5215, 5: -0.5359, 10: -0.0365}.items():
        yield near(f"2 eta/threshold at {ms} ms", shown["eta"][round(ms / DT)], expected, 1e-4)
    euler = psps_of(bench, spike, tau=-DT / math.log(1 - DT / TAU))  # decays by 1 − dt/τ a step
    yield control(near("2 v/w at 10 ms, Euler decay", euler[100], 0.3012, 1e-4))
    yield control(near("2 v/w at 4 ms, a step late", psps_of(bench, spike, 2 + DT)[40], 1))


def refractoriness(bench: Bench) -> Checks:
    for threshold in (1.0, 7.0):
        found = intervals(bench, [*DRIVES, 0.99], threshold).tolist()
        yield same(f"3 intervals at threshold {threshold:g}", found, [*INTERVALS, math.inf])
    unscaled = intervals(bench, DRIVES, 7.0, depth=3 - math.log(7))
    yield control(same("3 intervals, eta not scaled", unscaled.tolist(), INTERVALS))


def burst(bench: Bench) -> Checks:
    def fired(dt: float, clears: bool = False) -> list[float]:
        spikes = bench.respond(st.SRM0(clears=clears), train([0.0], 10.0), 40.0, dt=dt)
        return times_of(spikes[:, 0], dt)

    yield same("4 spike times of a burst", fired(DT), [0, 1.1, 2.7, 5.2])
    yield same("4 the same at dt = 1", fired(1.0), [0, 2, 5])
    yield same("4 control: clearing h", fired(DT, clears=True), [0])
    psp = 10 * torch.exp(-torch.arange(400, dtype=F64) * DT / TAU)
    summed = fire(psp, 1.0, remembered=10)[1]
    yield control(near("4 spikes at 2.7 ms, eta summed over old spikes", summed[27], 1))


def regular_drive(bench: Bench) -> Checks:
    def fired(clears: bool) -> list[float]:
        cell = st.SRM0(threshold=2.5, clears=clears)
        return times_of(bench.respond(cell, train(range(40)), 40.0)[:, 0])

    yield same("5 spike times under regular drive", fired(False), [3, *range(8, 37, 4)])
    yield same("5 control: clearing h", fired(True), range(3, 40, 6))


def integration(shown: Shown) -> Checks:
    needed = dict(zip(shown["gaps"].tolist(), shown["needed"].tolist(), strict=True))
    found = [needed[gap] for gap in (0, 1, 2, 2.5, 3)]
    yield same("6 inputs at gaps of 0, 1, 2, 2.5, 3 ms", found, [3, 4, 5, 9, math.inf])
    yield same("6 inputs at gaps of 0.9, 1 ms", [needed[0.9], needed[1]], [3, 4])


def coincidence(shown: Shown) -> Checks:
    for jitter, expected in {1: 1.0, 5: 0.76, 10: 0.17, 20: 0.02}.items():
        chance = shown["detector"][shown["jitters"] == jitter]
        yield near(f"7 firing probability at J = {jitter} ms", chance, expected, 0.04)
    yield control(near("7 the same with tau = 100 ms", shown["integrator"][-1], 0.02, 0.04))


def code(bench: Bench) -> Checks:
    x = torch.linspace(0.21, 1, 2000, dtype=F64)
    spikes = st.encode.psp_latency(x, 11.0, DT)
    read = psps_of(bench, spikes)[100]
    yield Check.at_most(
        "8 relative error of the PSP code", float((read / x - 1).abs().max()), 0.011
    )
    is_later = spikes.argmax(0).diff().sign()
    yield near("8 values out of order with their times", (read.diff().sign() != is_later).sum(), 0)
    wrong = psps_of(bench, st.encode.linear_latency(x, 11.0, DT, reference=8.0))[100] / x - 1
    yield control(Check.at_most("8 the linear code, read so", float(wrong.abs().max()), 0.011))


def delays(bench: Bench) -> Checks:
    places = torch.tensor([[0.3, 0.4], [3, 4], [4, 4], [5, 12], [30, 40]], dtype=F64)
    origin = torch.zeros(1, 2)
    delay = st.distance_delays(origin, places, ms_per_unit=0.5, noise=0.0)
    net = bench.network(st.SRM0(), torch.ones(5, 1), delay=delay)
    (whole,) = bench.run(net, 12.0, {"in": train([0.0])}, "spikes")
    arrivals = [time for spikes in whole[:, 0].T for time in times_of(spikes)]
    yield same("9 delays without noise", arrivals, [1, 2.5, 2.8, 6.5, 10])

    def lost_by_splitting() -> Tensor:
        pieces = bench.run(net, 2.6, {"in": train([0.0])}, "spikes")
        return (torch.cat(pieces + bench.run(net, 9.4, {}, "spikes")) != whole).sum()

    with st.carry(net):
        yield near("9 spikes lost by splitting a run", lost_by_splitting(), 0)
    yield control(near("9 the same without carried state", lost_by_splitting(), 0))

    def noisy(seed: int) -> Tensor:
        generator, ring = torch.Generator().manual_seed(seed), places[1].expand(10_000, 2)
        return st.distance_delays(origin, ring, ms_per_unit=1.0, generator=generator)

    seed = int(torch.randint(2**31, ()))
    yield near("9 SD of the relative delay", (noisy(seed) / 5).std(), 0.1, 0.01)
    yield near("9 delays that differ under one seed", (noisy(seed) != noisy(seed)).sum(), 0)
    yield control(near("9 the same under two seeds", (noisy(seed) != noisy(seed + 1)).sum(), 0))


def psp_matching(shown: Shown) -> Checks:
    weights = shown["weights"]
    winner, _, silent, inhibited = weights.unbind(1)
    if len(weights) > 50:
        yield near("10 weight after 50 updates", winner[50, 0], 0.3043, 1e-4)
    error = float((winner[-1] - shown["x"]).abs().max())
    yield Check.at_most("10 winner's final distance from the PSPs", error, 1e-4)
    yield near("10 change of a silent neuron", (silent - silent[0]).abs().max(), 0)
    yield near("10 change of an inhibitory weight", (inhibited - inhibited[0])[:, 0].abs().max(), 0)
    share = ((weights[1] - weights[0]) / (shown["x"] - weights[0]))[:2, 0] / 0.1
    yield near("10 g of the winner", share[0], 1)
    # They first fire at 8.9 and 10 ms, of 20.
    yield near("10 g of a later neuron", share[1], 10 / 11.1)


def other_rules(bench: Bench) -> Checks:
    def learned(rule: st.Rule, weight: Any, *times: Sequence[float], **options: Any) -> Tensor:
        """The weights after each source has fired at its `times`; the run has a step to spare."""
        net = bench.presenter(st.SRM0(clears=True), weight, rule=rule, **options)
        sources = [source for source, own in enumerate(times) for _ in own]
        bench.present(net, st.SpikeTimes([t for own in times for t in own], sources), 20 + DT)
        return weights_of(net)

    # The second source, if it fires, makes the target fire.
    cases = {"pre": ([1], []), "post": ([], [5]), "both": ([1], [5]), "neither": ([], [])}
    for (name, times), expected in zip(cases.items(), [0.55, 0.45, 0.45, 0.5], strict=True):
        weight = learned(st.LevyDesmond(), [-0.5, 2.0], *times)[0, 0]
        yield near(f"11 inhibition after spikes of {name}", -weight, expected)

    start = [[0.6, 0.3, 0.1], [0.1, 0.1, 0.8]]
    given: list[list[float]] = [[1, 1.1, 15], [1], []]
    rows = learned(st.RateHebbian(), start, *given, normalize=st.Normalize(1.0, every=20.0))
    yield near("11 Hebbian rows' distance from a sum of 1", (rows.sum(1) - 1).abs().max(), 0)
    # The first target fires at 50 Hz, and the sources at 150, 50 and 0 Hz.
    yield near("11 Hebbian weight", rows[0, 0], (0.6 + 0.075) / 1.1)
    unscaled = learned(st.RateHebbian(), start, *given).sum(1)
    yield control(near("11 a row's sum without Normalize", unscaled[0], 1))

    net = st.Network(dt=DT).double()
    net.add("cells", st.SRM0(), size=3)
    link = net.connect("cells", "cells", weight=torch.full((3, 3), 0.5), delay=2.0, name="lateral")
    spikes = torch.zeros(2500, 1, 3)
    spikes[100, 0, :2] = spikes[101, 0, 2] = 1
    st.SynchronyLearning(25.0)(net, "lateral", spikes)
    delay = torch.as_tensor(link.delay).expand(3, 3)
    for name, j, each_way in [("together", 1, [0.6, 25]), ("a step apart", 2, [0.5, 2])]:
        found = [float(x[pair]) for pair in ((0, j), (j, 0)) for x in (link.weight, delay)]
        yield same(f"11 weight and delay both ways, {name}", found, 2 * each_way)

    for lag, expected in {-10: 0.006065, 0: 0, 10: -0.006369}.items():
        net = bench.network(st.SRM0(), [0.5, 1.0], rule=st.PairSTDP(skips_ties=True))
        bench.run(net, 21.0, {"in": st.SpikeTimes([10 + lag, 10], [0, 1])})
        yield near(f"11 STDP at {lag} ms", weights_of(net)[0, 0] - 0.5, expected, 1e-6)


def of_demonstrations(bench: Bench, shown: Mapping[str, Shown]) -> list[Check]:
    """The name of each check starts with the number of its group, from 1 to 11."""
    return [
        *direct_sum(bench),
        *kernels(bench, shown["kernels"]),
        *refractoriness(bench),
        *burst(bench),
        *regular_drive(bench),
        *integration(shown["integration"]),
        *coincidence(shown["coincidence"]),
        *code(bench),
        *delays(bench),
        *psp_matching(shown["learning"]),
        *other_rules(bench),
    ]


def of_map(metrics: dict[str, dict[str, Any]]) -> list[Check]:
    """A collapsed map can have a low topographic error too, so it must also cover the square."""

    def ratio(measure: str, control: str, bound: float) -> Check:
        value = metrics["plastic"][measure] / max(metrics[control][measure], 1 / TEST_POINTS)
        return Check.at_most(f"{measure.replace('_', ' ')}, plastic / {control}", value, bound)

    leads = metrics["plastic"]["best_match_fires_first"]
    return [
        ratio("topographic_error", "untrained", 0.2),
        ratio("topographic_error", "absent", 0.2),
        ratio("quantisation_error", "untrained", 0.25),
        ratio("quantisation_error", "frozen", 0.8),
        Check.at_least("points whose best match fires first", leads, 0.95),
    ]
