"""Experiments 5 and 6 of the recipe `bayesian-wta`: inference with fixed weights."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import torch

import spiketorch as st
from spiketorch import experiment as ex
from spiketorch.recipes._wta import figures, line, mechanisms
from spiketorch.recipes._wta import training as shared

if TYPE_CHECKING:
    from spiketorch.recipes._wta.config import Config, Settings


class Point(NamedTuple):
    input_rate: float
    prior_rate: float
    tau_decay: float


BEST, SLOW, TOO_FAST = Point(98, 440, 4), Point(42, 0, 15), Point(70, 0, 15)
# The settings that the thesis discusses, by experiment, with its KL where the text gives one.
PUBLISHED: dict[Any, dict[Point, float | None]] = {
    5: {
        SLOW: None,
        TOO_FAST: None,
        Point(88, 0, 4): None,
        Point(42, 222, 15): None,
        Point(88, 440, 4): 0.0112,
        BEST: 0.0101,
        Point(88, 600, 4): None,
    },
    6: {BEST: 0.1411, Point(98, 880, 4): 0.2391},
}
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
# By τ_decay, the ranges in Hz that the thesis searched for the input's and the prior's rate.
RANGES = {15.0: ((10, 110), (140, 240)), 4.0: ((50, 150), (360, 460))}


def measure(config: "Config", point: Point) -> line.Inference:
    net = line.ideal_network(point.tau_decay, config.device, 2 if config.experiment == 6 else 1)
    return line.infer(net, replace(config.settings(), **point._asdict()))


def without_cutoff(settings: "Settings", device: str) -> line.Inference:
    """The control: SLOW with the whole of both exponentials as the kernel."""
    net, uncut = line.ideal_network(SLOW.tau_decay, device), st.Network().to(device)
    uncut.add("inputs", st.Poisson(), size=2 * line.PIXELS)
    uncut.add("cells", st.SoftmaxWTA(), size=line.CLASSES)
    for sign, tau in ((1, SLOW.tau_decay), (-1, 1.0)):
        weight = sign * math.exp(-1 / tau) * net.input_weight
        uncut.connect("inputs", "cells", weight=weight, synapse=st.Current(tau))
    return line.infer(net, replace(settings, **SLOW._asdict()), uncut)


def judge(found: dict[Point, line.Inference], uncut: line.Inference) -> list[ex.Check]:
    best, slow, fast = found[BEST], found[SLOW], found[TOO_FAST]
    error = float((best.shares - EXPECTED_SHARES).abs().max())
    return [
        ex.Check.between("inference at 98/440/4: KL", best.kl, 0.008, 0.013),
        ex.Check.at_most("inference at 98/440/4: largest error in a share", error, 0.025),
        shared.below("inference at 42/0/15: KL", slow.kl, 0.035),
        shared.near("inference at 42/0/15: S1 of case 4", float(slow.shares[3, 0]), 0.245, 0.02),
        ex.Check.above("inference at 70/0/15: KL", fast.kl, 0.06),
        shared.near("inference at 70/0/15: S1 of case 4", float(fast.shares[3, 0]), 0.207, 0.02),
        ex.Check.above("inference at 42/0/15: control, KL with an uncut kernel", uncut.kl, 0.035),
    ]


def fit(config: "Config", start: Point, name: str, low: int, high: int) -> dict[Point, float]:
    """The KL as the rate `name` goes up in steps of 10 Hz, and in steps of 2 around the best."""
    curve: dict[Point, float] = {}
    rates = range(low, high + 1, 10)
    for _ in ("coarse", "fine"):
        points = [start._replace(**{name: rate}) for rate in rates]
        curve |= {point: measure(config, point).kl for point in points if point not in curve}
        best = getattr(min(curve, key=curve.__getitem__), name)
        rates = range(best - 8, best + 9, 2)
    return dict(sorted(curve.items()))


def search(config: "Config", run: ex.Run) -> list[dict[str, Any]]:
    """Fit the input's rate with no prior, then the prior's, then the input's again."""
    rows, curves = [], {}
    for tau, (inputs, priors) in RANGES.items():
        if config.experiment == 6:  # twice the pixels need half the rate
            inputs = (10, inputs[1])
        best = Point(0, 0, tau)
        for name, span in (("input_rate", inputs), ("prior_rate", priors), ("input_rate", inputs)):
            curve = fit(config, best, name, *span)
            best = min(curve, key=curve.__getitem__)
            rows.append({"fitted": name, **best._asdict(), "kl": curve[best]})
            held = "prior_rate" if name == "input_rate" else "input_rate"
            title = f"τ = {tau:g} ms, {held.removesuffix('_rate')} at {getattr(best, held):g} Hz"
            curves[title, name] = {getattr(point, name): kl for point, kl in curve.items()}
            print(f"  {title}: best at {getattr(best, name):g} Hz", flush=True)
    shared.print_rows("The search", rows)
    run.figure("search", figures.fits(curves))
    return rows


def experiment(config: "Config", run: ex.Run) -> shared.Report:
    settings, published = config.settings(), PUBLISHED[config.experiment]
    chosen = Point(settings.input_rate, settings.prior_rate, settings.tau_decay)
    found = {point: measure(config, point) for point in dict.fromkeys([chosen, *published])}
    rows = [
        point._asdict()
        | {"kl": found[point].kl, "kl_published": kl, "kl_posterior": found[point].kl_posterior}
        for point, kl in published.items()
    ]
    shared.print_rows("The thesis's settings", rows)
    own = found[chosen]
    run.figure("shares", figures.shares(own, line.IMAGES, line.CUES * (chosen.prior_rate > 0)))
    metrics: dict[str, Any] = {"kl": own.kl, "kl_posterior": own.kl_posterior}
    if published.get(chosen):
        metrics["kl_published"] = published[chosen]
    metrics |= {"shares": own.shares.tolist(), "published_settings": rows}
    if config.experiment == 5:
        checks = [*mechanisms.kernel(config.device), *mechanisms.sampler(config.device)]
        checks += mechanisms.exact_bayes(config.device)
        checks += judge(found, without_cutoff(settings, config.device))
    else:
        checks = [ex.Check.between("inference, doubled: KL", found[BEST].kl, 0.12, 0.17)]
    if config.search:
        metrics["search"] = search(config, run)
    return shared.Report(metrics, own.backend, checks)
