"""The thesis's searches over parameters, which `--search` adds to experiments 1 to 6."""

from dataclasses import replace
from typing import Any

import torch

from spiketorch import experiment as ex

from . import figures
from .bars import trial
from .config import Config
from .inference import Point, measure
from .training import print_rows

# The settings that the thesis tries on bars, by experiment.
SEARCHES: dict[Any, list[dict[str, Any]]] = {
    1: [
        {"scale": scale, "learning_rate": rate}
        for scale in (1.0, 10.0, 20.0, 30.0)
        for rate in (1e-2, 1e-3, 1e-4, 1e-5)
    ],
    2: [{"prior_gain": gain} for gain in (3.0, 5.0, 7.0, 10.0, 20.0)],
    3: [{"scale": scale} for scale in (1.0, 10.0, 20.0, 30.0, 100.0, 200.0, 1000.0)],
    4: [{"prior_neurons": count} for count in (10, 20, 50, 100, 200)],
}
# By τ_decay, the ranges in Hz that the thesis searched for the input's and the prior's rate.
RANGES = {15.0: ((10, 110), (140, 240)), 4.0: ((50, 150), (360, 460))}


def on_bars(config: Config, run: ex.Run) -> list[dict[str, Any]]:
    """Train and test one network with each of the experiment's `SEARCHES`."""
    rows, maps = [], {}
    for point in SEARCHES[config.experiment]:
        torch.manual_seed(config.seed)
        found = trial(replace(config.settings(), **point), config.device, ex.Board())
        rows.append(point | {k: v for k, v in found.metrics.items() if not k.startswith("train")})
        label = ", ".join(f"{name.replace('_', ' ')} {value:g}" for name, value in point.items())
        maps[label] = found.responses
        print(f"  {label}: {found.metrics['winning_neurons']} winning neurons", flush=True)
    print_rows("The search", rows)
    run.figure("search", figures.winners(maps))
    return rows


def fit(config: Config, start: Point, name: str, low: int, high: int) -> dict[Point, float]:
    """The KL as the rate `name` goes up in steps of 10 Hz, and in steps of 2 around the best."""
    curve: dict[Point, float] = {}
    rates = range(low, high + 1, 10)
    for _ in ("coarse", "fine"):
        points = [start._replace(**{name: rate}) for rate in rates]
        curve |= {point: measure(config, point).kl for point in points if point not in curve}
        best = getattr(min(curve, key=curve.__getitem__), name)
        rates = range(best - 8, best + 9, 2)
    return dict(sorted(curve.items()))


def on_the_line(config: Config, run: ex.Run) -> list[dict[str, Any]]:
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
    print_rows("The search", rows)
    run.figure("search", figures.fits(curves))
    return rows
