"""The acceptance checks of the recipe `bayesian-wta`, with the controls that they run.

The network's parts are read from a running network in float64, and compared with closed forms.
A source at 1000 Hz fires in every step, which clamps its trace at the kernel's sum.
"""

import math
import statistics
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

import spiketorch as st
from spiketorch import experiment as ex
from spiketorch.models import BayesianWTA

from . import bars, learning, line
from .config import Config, Settings
from .inference import BEST, SLOW, TOO_FAST, Point
from .training import Report

EVERY_STEP = 1000.0  # Hz
SETTLING = 20.0  # ms; longer than the delay and the kernel
POTENTIALS = torch.tensor([0.0, 1.0, -1.0, 2.0], dtype=torch.float64)
# The shares at BEST in a separate simulation of the thesis's equations.
EXPECTED_SHARES = torch.tensor(
    [
        [0.009, 0.979, 0.009, 0.004],
        [0.008, 0.962, 0.026, 0.003],
        [0.065, 0.919, 0.007, 0.009],
        [0.026, 0.956, 0.008, 0.010],
        [0.050, 0.378, 0.046, 0.526],
        [0.192, 0.189, 0.021, 0.598],
    ]
)


def run_all(config: Config, report: Report) -> list[ex.Check]:
    match config.experiment:
        case "mnist":
            return of_mnist(report.metrics)
        case "hierarchy":
            return of_hierarchy(report.metrics)
        case 5 | 6:
            return of_inference(config, report.details)
        case 7:
            return of_learning(config, report.details)
        case _:
            return of_bars(config, report.details)


def of_bars(config: Config, scores: Sequence[dict[str, Any]]) -> list[ex.Check]:
    settings = config.settings()
    if settings.neurons != 10:
        print("No checks are made, since their limits are for 10 neurons.")
        return []
    if config.experiment == 2:  # the thesis finds this prior too weak to decide a cross
        return by_majority("bands", scores, judge_bands)
    if settings.prior_neurons:
        return by_majority("prior", scores, judge_prior)
    unlearned = replace(settings, learning_rate=0.0, train_samples=10)
    control = judge_sectors(bars.trial(unlearned, config.device, ex.Board()).metrics)
    missed = sum(not check.passed for check in control)
    name = "rotated bars: control, criteria missed with a learning rate of 0"
    return [*by_majority("rotated bars", scores, judge_sectors), ex.Check.at_least(name, missed, 1)]


def judge_sectors(metrics: dict[str, Any]) -> list[ex.Check]:
    return [
        ex.Check.at_least("neurons that win 9 to 30 angles", metrics["fair_sectors"], 9),
        ex.Check.at_most("changes of winner", metrics["winner_changes"], 20),
        ex.Check.above("the winner's share", metrics["winner_share"], 0.85),
    ]


def judge_bands(metrics: dict[str, Any]) -> list[ex.Check]:
    return [
        ex.Check.between("horizontal neurons", metrics["horizontal"], 4, 6),
        ex.Check.between("vertical neurons", metrics["vertical"], 4, 6),
        ex.Check.at_most("neurons that serve both", metrics["serving_both"], 0),
        ex.Check.above("the winner's share", metrics["winner_share"], 0.9),
    ]


def judge_prior(metrics: dict[str, Any]) -> list[ex.Check]:
    without = metrics["cue_effect_without_prior_weights"]
    return [
        *judge_bands(metrics),
        ex.Check.above("the cued orientation's share on the cross", metrics["cued_share"], 0.8),
        ex.Check.between("the sweep's crossing, Hz", metrics["crossing_hz"], 40, 160),
        near("control, the cue's effect with v = 0", without, 0, 0.05),
    ]


def of_inference(config: Config, found: dict[Point, line.Inference]) -> list[ex.Check]:
    if config.experiment == 6:
        return [ex.Check.between("inference, doubled: KL", found[BEST].kl, 0.12, 0.17)]
    parts = [*kernel(config.device), *sampler(config.device), *exact_bayes(config.device)]
    return parts + judge_shares(found, without_cutoff(config.settings(), config.device))


def judge_shares(found: dict[Point, line.Inference], uncut: line.Inference) -> list[ex.Check]:
    best, slow, fast = found[BEST], found[SLOW], found[TOO_FAST]
    error = float((best.shares - EXPECTED_SHARES).abs().max())
    return [
        ex.Check.between("inference at 98/440/4: KL", best.kl, 0.008, 0.013),
        ex.Check.at_most("inference at 98/440/4: largest error in a share", error, 0.025),
        below("inference at 42/0/15: KL", slow.kl, 0.035),
        near("inference at 42/0/15: S1 of case 4", float(slow.shares[3, 0]), 0.245, 0.02),
        ex.Check.above("inference at 70/0/15: KL", fast.kl, 0.06),
        near("inference at 70/0/15: S1 of case 4", float(fast.shares[3, 0]), 0.207, 0.02),
        ex.Check.above("inference at 42/0/15: control, KL with an uncut kernel", uncut.kl, 0.035),
    ]


def without_cutoff(settings: Settings, device: str) -> line.Inference:
    """The control: SLOW with the whole of both exponentials as the kernel."""
    net, uncut = line.ideal_network(SLOW.tau_decay, device), st.Network().to(device)
    uncut.add("inputs", st.Poisson(), size=2 * line.PIXELS)
    uncut.add("cells", st.SoftmaxWTA(), size=line.CLASSES)
    for sign, tau in ((1, SLOW.tau_decay), (-1, 1.0)):
        weight = sign * math.exp(-1 / tau) * net.input_weight
        uncut.connect("inputs", "cells", weight=weight, synapse=st.Current(tau))
    return line.infer(net, replace(settings, **SLOW._asdict()), uncut)


def of_learning(config: Config, scores: Sequence[dict[str, Any]]) -> list[ex.Check]:
    checks = fixed_point(config.device)
    for rule, judge in (("graded", judge_graded), ("binary", judge_binary)):
        own = scores if rule == config.settings().rule else learning.over_seeds(config, rule=rule)
        checks += by_majority(f"learning, {rule}", own, judge)
    return checks


def judge_graded(metrics: dict[str, Any]) -> list[ex.Check]:
    return [
        ex.Check.at_least("classes with their own neuron", metrics["classes_with_own_neuron"], 4),
        below("KL", metrics["kl"], 0.07),
        near("exp(w)/c inside the class", metrics["trace_inside"], 0.16, 0.02),
        below("exp(w)/c outside it", metrics["trace_outside"], 0.04),
        near("exp(v)/c of the matching prior", metrics["trace_prior"], 0.38, 0.04),
    ]


def judge_binary(metrics: dict[str, Any]) -> list[ex.Check]:
    return [
        near("exp(w)/c inside the class", metrics["trace_inside"], 0.55, 0.04),
        near("exp(v)/c of the matching prior", metrics["trace_prior"], 0.92, 0.04),
    ]


def of_mnist(metrics: dict[str, Any]) -> list[ex.Check]:
    return [
        ex.Check.beats(
            f"accuracy gained over {control.replace('_', ' ')}",
            metrics["accuracy"],
            metrics[f"accuracy_vote_{control}"],
            metrics["test_samples"],
        )
        for control in ("untrained", "random_weights")
    ]


def of_hierarchy(metrics: dict[str, dict[str, Any]]) -> list[ex.Check]:
    gain, upper = metrics["gain"], metrics["feedback"]["accuracy_upper"]
    found = [ex.Check.at_least("the upper cells tell the orientations apart", upper, 0.95)]
    for test in ("crossed", "hidden"):
        key = f"accuracy_{test}"
        lowest = min(gain.get("per_seed", {}).get(key, [gain[key]]))
        found.append(ex.Check.at_least(f"{test}: the worst seed's gain by feedback", lowest, 0.1))
    odd = metrics["feedback"]["accuracy_odd_one_out"]
    return [*found, ex.Check.at_least("a clear bar is read against its context", odd, 0.9)]


def _network(tau_decay: float, device: str) -> BayesianWTA:
    net = line.ideal_network(tau_decay, device).double()
    net.set_probabilities(line.LIKELIHOOD, line.PRIOR)  # again, now without float32's rounding
    return net


def impulse_response(tau_decay: float, device: str) -> Tensor:
    """A cell's potential from the arrival of one spike of weight 1 onwards, [steps]."""
    net = _network(tau_decay, device)
    net.prior_weight.fill_(1)
    spike = st.Schedule(net.cue(torch.eye(line.CLASSES)[:1], EVERY_STEP), hold=1.0, rest=SETTLING)
    return net.run(spike.duration, {"prior": spike}, record=["cells.v"])["cells.v"][1:, 0, 0].cpu()


def kernel(device: str) -> list[ex.Check]:
    fast, slow = impulse_response(4.0, device), impulse_response(15.0, device)
    return [
        near("kernel: k(0)", float(fast[0]), 0.4109, 5e-5),
        near("kernel: k(10)", float(fast[10]), 0.0639, 5e-5),
        ex.Check.at_most("kernel: k(11) and later", float(fast[11:].abs().max()), 0),
        near("kernel: its sum at 4 ms", float(fast.sum()), 2.7138, 5e-5),
        near("kernel: its sum at 15 ms", float(slow.sum()), 6.9565, 5e-5),
    ]


def sampler(device: str, seconds: int = 100) -> list[ex.Check]:
    """Hold the potentials still, in one sample for each second."""
    checks = []
    for offset in (0, 1000):
        net = st.Network().double().to(device)
        net.add("cells", st.SoftmaxWTA(), size=len(POTENTIALS))
        net.inject("cells", st.InjectedCurrent(POTENTIALS + offset))
        counts = net.run(1000.0, record=["cells.count"], batch=seconds)["cells.count"].sum(0).cpu()
        error = float((counts / counts.sum().clamp(min=1) - POTENTIALS.softmax(0)).abs().max())
        title = f"sampler at u + {offset}"
        checks += [
            near(f"{title}: total rate, Hz", float(counts.sum()) / seconds, 200, 5),
            ex.Check.at_most(f"{title}: largest error in a share", error, 0.015),
        ]
    return checks


def exact_bayes(device: str) -> list[ex.Check]:
    net = _network(4.0, device)
    inputs = {
        "inputs": net.encode(line.IMAGES, EVERY_STEP),
        "prior": net.cue(line.CUES, EVERY_STEP),
    }
    clamped = net.run(SETTLING, inputs, record=["cells.v"])["cells.v"][-1].cpu()
    q = (clamped / impulse_response(4.0, device).sum()).softmax(1)  # as with traces of 1
    error, other = (
        float((q - p).abs().max()) for p in (line.posterior(True), line.reference(True))
    )
    return [
        ex.Check.at_most("exact Bayes: error against the posterior", error, 1e-6),
        ex.Check.above("exact Bayes: control, error against the thesis's reference", other, 0.1),
    ]


def fixed_point(device: str, seconds: float = 100.0) -> list[ex.Check]:
    """Of two cells, one takes all the spikes. Every pixel is on, so the off inputs are silent."""
    checks, pixels, lr, scale = [], 200, 1e-3, 20.0
    for rule, expected in (("graded", 0.127), ("binary", 0.199)):
        net = BayesianWTA(pixels, 2, rule=rule, lr=lr, scale=scale).double().to(device)  # type: ignore[arg-type]
        net.input_weight[1] = -1000
        before, cells = net.input_weight.clone(), net.populations["cells"].neuron
        inputs = {"inputs": net.encode(torch.ones(pixels), 20.0)}
        with st.carry(net):
            for rate, ms in ((0.0, SETTLING), (200.0, 1000 * seconds)):
                cells.rate = rate  # none at first, while both potentials are still 0
                spikes = net.run(ms, inputs, record=["cells.count"])["cells.count"][0, 0]
        change, title = net.input_weight - before, f"fixed point, {rule}"
        trace = float(net.input_weight[0, :pixels].exp().mean()) / scale
        error = float((change[0, pixels:] / spikes + lr).abs().max())
        checks += [
            ex.Check.between(f"{title}: exp(w)/c", trace, 0.95 * expected, 1.05 * expected),
            ex.Check.at_most(f"{title}: error in a silent input's loss per spike", error, 1e-12),
            ex.Check.at_most(f"{title}: change of a silent cell", float(change[1].abs().max()), 0),
        ]
    return checks


def near(name: str, value: float, target: float, tolerance: float) -> ex.Check:
    return ex.Check(name, value, f"{target:g} +/- {tolerance:g}", abs(value - target) <= tolerance)


def below(name: str, value: float, bound: float) -> ex.Check:
    return ex.Check(name, value, f"< {bound:g}", value < bound)


def by_majority(
    title: str, scores: Sequence[dict[str, Any]], judge: Callable[[dict[str, Any]], list[ex.Check]]
) -> list[ex.Check]:
    """Each criterion's median over the seeds, two thirds of which must pass all criteria."""
    verdicts = [judge(score) for score in scores]
    needed = math.ceil(2 * len(scores) / 3)
    checks = [
        ex.Check(
            f"{title}: {same[0].name}",
            statistics.median(check.value for check in same),
            f"{same[0].expected} in {needed} of {len(scores)} seeds",
            sum(check.passed for check in same) >= needed,
        )
        for same in zip(*verdicts, strict=True)
    ]
    faultless = sum(all(check.passed for check in seed) for seed in verdicts)
    return [*checks, ex.Check.at_least(f"{title}: seeds that meet all of these", faultless, needed)]
