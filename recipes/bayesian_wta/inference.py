"""Experiments 5 and 6 of the recipe `bayesian-wta`: inference with fixed weights."""

from dataclasses import replace
from typing import Any, NamedTuple

from spiketorch import experiment as ex

from . import figures, line
from . import training as shared
from .config import Config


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


def measure(config: Config, point: Point) -> line.Inference:
    net = line.ideal_network(point.tau_decay, config.device, 2 if config.experiment == 6 else 1)
    return line.infer(net, replace(config.settings(), **point._asdict()))


def experiment(config: Config, run: ex.Run) -> shared.Report:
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
    return shared.Report(metrics, own.backend, found)
