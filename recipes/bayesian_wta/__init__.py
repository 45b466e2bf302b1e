"""Sample a softmax with spikes, learn it with no labels, and bias it by a prior (Rieger, 2023).

Stochastic neurons share one inhibition, and a local rule drives their weights to log
probabilities. --experiment picks one of the thesis's seven, or one of our two: clustering of
MNIST, and a hierarchy whose upper level learns to be the prior.
"""

from collections.abc import Callable
from typing import Any

from spiketorch import experiment as ex

from . import acceptance, bars, hierarchy, inference, learning, mnist, search
from .config import Config, Experiment
from .training import Report

EXPERIMENTS: dict[Experiment, tuple[str, Callable[[Config, ex.Run], Report]]] = {
    1: ("rotated bars, window inhibition", bars.experiment),
    2: ("straight bars and a prior, window inhibition", bars.experiment),
    3: ("rotated bars", bars.experiment),
    4: ("straight bars and a prior", bars.experiment),
    5: ("inference on a line of pixels", inference.experiment),
    6: ("inference on a line of twice the pixels", inference.experiment),
    7: ("learning on a line of pixels", learning.experiment),
    "hierarchy": ("learned feedback in place of the prior (our design)", hierarchy.experiment),
}


def predictor(saved: ex.Saved) -> ex.Predictor:
    return mnist.predictor(saved.config(Config), saved)


def main(config: Config) -> dict[str, Any]:
    config = config.resolved()
    data = config.load_data() if config.experiment == "mnist" else None
    with ex.Run("bayesian-wta", config) as run:
        if data is not None:
            print(f"bayesian-wta on {data.name}, scored on {config.score_on} images")
            report = mnist.experiment(config, run, data)
        else:
            title, experiment = EXPERIMENTS[config.experiment]
            print(f"bayesian-wta, experiment {config.experiment}: {title}", flush=True)
            report = experiment(config, run)
            numbers = {f"result/{k}": v for k, v in report.metrics.items() if isinstance(v, float)}
            run.board().scalars(numbers, 0)
        checks = acceptance.run_all(config, report)
        if config.search and config.experiment != 7:  # 7 has already run its short search
            explore = search.on_the_line if config.experiment in (5, 6) else search.on_bars
            report.metrics["search"] = explore(config, run)
        return run.finish(report.metrics, backend=report.backend, checks=checks)
