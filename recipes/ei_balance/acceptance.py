"""The eight acceptance checks of `ei-balance`: what to run, and what must come out.

The ranges come from trial runs. They guard against regressions, and are no evidence for the thesis.
"""

import sys
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from statistics import mean
from typing import Any, NamedTuple

import torch

import spiketorch as st
from spiketorch import experiment as ex

from . import analysis
from .training import (
    IMAGES_A,
    IMAGES_B,
    SIMPLE_A,
    SIMPLE_B,
    Circuit,
    Setup,
    Shares,
    Task,
    build,
    make_task,
)

NUMBERS = range(1, 9)

Criterion = Callable[[str, float], ex.Check]


class Case(NamedTuple):
    """A training run, and the criteria that its metrics must meet, averaged over `seeds`."""

    number: int
    title: str
    setup: Setup
    criteria: Mapping[str, Criterion]
    seeds: int = 3

    def judge(self, metrics: Mapping[str, float]) -> list[ex.Check]:
        # An undefined correlation is no correlation.
        return [
            criterion(f"{self.number}. {self.title}: {name}", metrics.get(name, 0.0))
            for name, criterion in self.criteria.items()
        ]


def _between(low: float, high: float) -> Criterion:
    return lambda name, value: ex.Check.between(name, value, low, high)


def _at_least(bound: float) -> Criterion:
    return lambda name, value: ex.Check.at_least(name, value, bound)


def _at_most(bound: float) -> Criterion:
    return lambda name, value: ex.Check.at_most(name, value, bound)


def _above(bound: float) -> Criterion:
    return lambda name, value: ex.Check.above(name, value, bound)


def _below(bound: float) -> Criterion:
    return lambda name, value: ex.Check(name, value, f"< {bound:g}", value < bound)


def _fast(neurons: int, alpha_plus: float, seconds: float, background: int = 10) -> Setup:
    return Setup(
        neurons=neurons,
        duration=1000 * seconds,
        alpha_plus=alpha_plus,
        lr_exc=1e-3,
        lr_inh=1e-2,
        background=background,
    )


_RUNAWAY_B = replace(SIMPLE_B, inh_rate=5.0)
_IMAGES = Setup(task="images", neurons=16, duration=1e7, lr_exc=5e-4)
_ON_TARGET = {"rate_hz": _between(4.8, 5.8)}
_FIELDS = {
    "rate_hz": _between(4, 7),
    "field_orientation": _at_least(0.55),
    "field_locality": _at_least(0.5),
    "dead_neurons": _at_most(0),
}

CASES = [
    Case(
        3, "N = 2", replace(SIMPLE_A, neurons=2), _ON_TARGET | {"sparseness": _between(0.33, 0.6)}
    ),
    Case(
        3, "N = 4", replace(SIMPLE_A, neurons=4), _ON_TARGET | {"sparseness": _between(0.2, 0.42)}
    ),
    Case(3, "N = 10", SIMPLE_A, _ON_TARGET),
    Case(4, "no background, N = 10", _fast(10, 0.05, 2000, 0), {"sparseness": _between(0.07, 0.2)}),
    Case(4, "no background, N = 2", _fast(2, 0.2, 1000, 0), {"rate_hz": _above(25)}),
    # The lower limit fails a silent circuit, whose sparseness is 0.
    Case(5, "alpha_plus = 0.5", _fast(4, 0.5, 3000), {"sparseness": _between(0.01, 0.1)}),
    Case(6, "Ahmad's rule", _fast(4, 0.2, 1500), {"weights_below_a_tenth": _at_least(0.45)}),
    Case(
        6,
        "control",
        replace(_fast(4, 0.2, 1500), control=True),
        {"weights_below_half": _at_most(0)},
    ),
    Case(
        7,
        "circuit B, interneurons at 25 Hz",
        SIMPLE_B,
        {"rate_hz": _between(3.75, 6.25), "inh_rate_hz": _between(18.75, 31.25)},
        seeds=1,
    ),
    Case(7, "circuit B, interneurons at 5 Hz", _RUNAWAY_B, {}, seeds=1),
    Case(
        8,
        "images, N = 16",
        _IMAGES,
        {
            "rate_hz": _between(4, 7),
            "weight_similarity_r": _above(0.6),
            "weights_below_a_tenth": _at_least(0.25),
        },
        seeds=1,
    ),
    Case(
        8,
        "images, control",
        replace(_IMAGES, control=True),
        {"weights_below_a_tenth": _below(0.02)},
        seeds=1,
    ),
    Case(
        8,
        "images, N = 49",
        replace(_IMAGES, neurons=49, duration=2e7),
        {
            "rate_hz": _between(4, 7),
            "weight_similarity_r": _at_least(0.8),
            "field_orientation": _at_least(0.4),
            "field_locality": _at_least(0.5),
        },
        seeds=1,
    ),
    *(
        Case(
            8,
            f"the recipe's schedule, N = {size}",
            replace(IMAGES_A, neurons=size),
            _FIELDS | {"weight_similarity_r": _at_least(r)},
            seeds=1,
        )
        for size, r in ((49, 0.8), (196, 0.9))
    ),
    *(
        Case(8, f"circuit B, N = {size}", replace(IMAGES_B, neurons=size), _FIELDS, seeds=1)
        for size in (64, 196)
    ),
]


def of_run(setup: Setup, task: Task, metrics: Mapping[str, float], device: str) -> list[ex.Check]:
    """The checks of an ordinary run, with a warning if neurons died or weights ran away."""
    warn_of_the_dead(metrics, setup.neurons)
    isolated = isolated_rate(build(setup, task, device))
    return [isolated, *covered(setup, metrics), *stability(metrics)]


def covered(setup: Setup, metrics: Mapping[str, float]) -> list[ex.Check]:
    """The checks whose settings are those of this one run."""
    return [check for case in CASES if case.setup == setup for check in case.judge(metrics)]


def stability(metrics: Mapping[str, float]) -> list[ex.Check]:
    """For circuit B, a check that fails, with a warning, if its inhibition runs away."""
    if "runaway" not in metrics:
        return []
    share = metrics["inh_weight_excess"]
    if metrics["runaway"]:
        warnings.warn(
            f"runaway weights: those from the interneurons to the cells average "
            f"{metrics['inh_weight']:.3g}, and gained {share:.0%} of that in the last quarter. "
            "Raise --inh-rate or lower --inh-drive; if the run was short, they may yet settle",
            stacklevel=2,
        )
    name = "no runaway weights: inh_weight_excess"
    return [ex.Check.at_most(name, share, analysis.RUNAWAY_SHARE)]


def warn_of_the_dead(metrics: Mapping[str, float], neurons: int) -> None:
    if dead := metrics.get("dead_neurons"):
        warnings.warn(
            f"{dead:g} of {neurons} neurons have lost their input weights. Lower --lr-exc or "
            "--initial-scale; in circuit b, raise --lateral-target",
            stacklevel=2,
        )


def isolated_rate(untrained: Circuit) -> ex.Check:
    """Check 1. With no input, and inhibition still at zero, every cell is on its own."""
    trains = untrained.eval().run(200.0, record=["cells.events"]).trains("cells")
    interval = float(trains.times[trains.events[:, 2] == 0].diff().mean())
    return ex.Check.between("1. an isolated neuron: rate_hz", 1000 / interval, 26.1, 26.7)


def settled_weights(rule: st.Rule, post_rates: list[float], device: str) -> list[float]:
    """The mean weight of 200 synapses for each rate, after 300 s between imposed Poisson trains."""
    pairs = 200
    size = pairs * len(post_rates)
    net = st.Network(dt=0.1)
    net.add("pre", st.Poisson(), size=size)
    net.add("teacher", st.Poisson(), size=size)
    # Out of the plastic synapse's reach, so that it fires when its teacher does and only then.
    net.add("post", st.LIF(tau=1.0, threshold=1e3), size=size)
    net.connect("teacher", "post", weight=1e4, connector=st.OneToOne())
    weight = 0.125 * torch.rand(size)
    link = net.connect("pre", "post", weight=weight, connector=st.OneToOne(), rule=rule)
    teacher = torch.tensor(post_rates, device=device).repeat_interleave(pairs)
    net.to(device).run(300_000.0, {"pre": 30.0, "teacher": teacher})
    return link.weight.view(-1, pairs).mean(1).tolist()


def fixed_points(device: str) -> list[ex.Check]:
    """Check 2: w settles at α₊(1 − ρ/r), or at α₊ under the control."""
    rates, checks = [2.5, 10.0, 20.0, 50.0], []
    for rule in (st.AhmadSTDP(lr=0.01, alpha_plus=0.5), st.VanRossumSTDP(lr=0.01, alpha_plus=0.5)):
        for rate, weight in zip(rates, settled_weights(rule, rates, device), strict=True):
            expected = 0.5 * (1 - float(rule.target_rate) / rate)
            within = _between(0.95 * expected, 1.05 * expected) if expected > 0 else _below(0.03)
            checks.append(within(f"2. {type(rule).__name__} at {rate:g} Hz: mean weight", weight))
    return checks


def run_case(case: Case, seed: int, device: str) -> dict[str, float]:
    """The case's metrics, averaged over its seeds from `seed` on."""
    print(f"check {case.number}: {case.title}", file=sys.stderr)
    runs = []
    for offset in range(case.seeds):
        torch.manual_seed(seed + offset)
        task = make_task(case.setup)
        runs.append(analysis.train_and_measure(case.setup, task, analysis.TEST_PATCHES, device))
    shared = [name for name in runs[0] if all(name in run for run in runs)]
    return {name: mean(run[name] for run in runs) for name in shared}


def run_check(
    number: int, seed: int = 0, device: str = "cpu"
) -> tuple[list[ex.Check], dict[str, dict[str, float]]]:
    """Run all that check `number` needs. Returns its verdicts, and the metrics of its cases."""
    torch.manual_seed(seed)
    if number == 1:
        return [isolated_rate(build(SIMPLE_A, Shares(1), device))], {}
    if number == 2:
        return fixed_points(device), {}
    cases = [case for case in CASES if case.number == number]
    measured = {case.setup: run_case(case, seed, device) for case in cases}
    checks = [check for case in cases for check in case.judge(measured[case.setup])]
    if number == 7:
        stable, runaway = (measured[setup]["inh_weight_gain"] for setup in (SIMPLE_B, _RUNAWAY_B))
        name = "7. circuit B: inh_weight_gain at 25 Hz, against half of that at 5 Hz"
        checks.append(ex.Check.at_most(name, stable, runaway / 2))
        # Without this, the comparison would pass if inhibition grew at neither rate.
        name, share = "7. circuit B: inh_weight_excess at 5 Hz", analysis.RUNAWAY_SHARE
        checks.append(ex.Check.above(name, measured[_RUNAWAY_B]["inh_weight_excess"], share))
    return checks, {f"{number}. {case.title}": measured[case.setup] for case in cases}


def main(config: ex.RunConfig, numbers: Iterable[int]) -> dict[str, Any]:
    """`spiketorch ei-balance --acceptance`."""
    with ex.Run("ei-balance", config) as run:
        checks: list[ex.Check] = []
        cases: dict[str, dict[str, float]] = {}
        for number in sorted(set(numbers)):
            verdicts, metrics = run_check(number, config.seed, config.device)
            checks += verdicts
            cases |= metrics
        passed = sum(check.passed for check in checks)
        summary = {"checks_passed": passed, "checks_failed": len(checks) - passed, "cases": cases}
        backend = build(SIMPLE_A, Shares(1), config.device).eval().run(0.0).backend
        return run.finish(summary, backend=backend, checks=checks)
