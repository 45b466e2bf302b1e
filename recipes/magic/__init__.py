"""Compare four classifiers on the MAGIC gamma telescope table, or on a table of your own.

The spiking network and the perceptron of Mitchell (2022), Diehl and Cook's network on tuning
curves, and a surrogate-gradient network get the same balanced splits. The run reports the thesis's
measures and ROC curves.
"""

import json
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import torch

import spiketorch as st
from spiketorch import experiment as ex
from spiketorch.data import Splits

from . import checks, figures
from .config import Config, each_seed
from .scoring import MODELS, Scored, positive_classes, train_and_score, untrained_accuracy

__all__ = ["SWEEPS", "Config", "evaluate", "main", "predictor"]

PREFERRED = ("surrogate", "perceptron", "diehl-cook", "mitchell")  # by `spiketorch predict`

_ROWS = "--train-samples 500 --test-samples 200 --metric score"
_TAUS = "0.5,1,5,10,100"
# For `spiketorch sweep --preset`: the grids of Mitchell (2022). The time constants are those of
# his section 4.2.3; the three values of nu are ours, in decades around his best.
SWEEPS = {
    "spiking": (
        f"--models mitchell {_ROWS} --over tau_u=5,10,20,30 "
        f"tau_g={_TAUS} tau_theta={_TAUS} tau_x={_TAUS} nu=1e-4..1e-2:log:3"
    ),
    "perceptron": (
        f"--models perceptron {_ROWS} --over learning_rate=1e-4,5e-4,1e-3,5e-3,1e-2,5e-2,0.1 "
        "momentum=0.7,0.75,0.8,0.85,0.9,0.95,0.975,0.99,0.995,0.999"
    ),
}


def main(config: Config) -> dict[str, Any]:
    config = config.as_begun("magic")
    table = config.load_table()
    if config.describe:
        description = table.describe()
        print(json.dumps(description, indent=2))
        return description
    positive_classes(config, config.load_data(scaling=None))  # a mistake here leaves no folder
    with ex.Run("magic", config) as run:
        print(config.summary())
        seeds = [
            one_seed(own, run if own.seed == config.seed else None) for own in each_seed(config)
        ]
        metrics: dict[str, dict[str, Any]] = {
            name: ex.over_seeds([models[name].metrics for models in seeds])
            for name in config.models
        }
        curves = {name: own["learning_curve"] for name, own in metrics.items()}
        run.figure("learning-curves", ex.plots.learning_curves(curves))
        spiking = {scored.answer.backend for scored in seeds[0].values()} - {"torch"}
        backend = "+".join(sorted(spiking)) or "torch"
        found = list(checks.of_run(config, table.name, metrics))
        return run.finish(metrics, backend=backend, checks=found)


def one_seed(config: Config, run: ex.Run | None) -> dict[str, Scored]:
    """Every model, trained and scored. A `run` gets their events, figures and checkpoint."""
    table, data = config.load_table(), config.load_data(scaling=None)
    models: dict[str, Scored] = {
        name: learning_curve(name, config, data, run.board(name) if run else ex.Board())
        for name in config.models
    }
    if run:
        states = {name: scored.classifier.state() for name, scored in models.items()}
        names = [name for name in PREFERRED if name in states]
        run.checkpoint(states, classifies=table, models=names)
        for name, scored in models.items():
            figures.draw_model(run, name, scored, data, table.features)
        run.figure("roc", figures.roc({name: s.curves for name, s in models.items()}))
    return models


def learning_curve(name: str, config: Config, data: Splits, board: ex.Board) -> Scored:
    """Train one model afresh at each size; return it as trained on all rows, with the curve."""
    largest, curve = len(data.train), []
    for size in sorted({min(size, largest) for size in config.sizes} | {largest}):
        subset = replace(data, train=data.train[:size])
        scored = train_and_score(name, config, subset, board if size == largest else ex.Board())
        accuracy = scored.metrics["accuracy"]
        print(f"  seed {config.seed}, {name}, {size:,} training rows: {accuracy:.1%}", flush=True)
        board.scalars({"learning_curve/accuracy": accuracy}, size)
        curve.append({"train_rows": size, "accuracy": accuracy})
    scored.metrics |= {"learning_curve": curve, **untrained_accuracy(name, config, data)}
    return scored


def evaluate(config: Config) -> dict[str, dict[str, Any]]:
    """Each model's metrics from all its training rows, as means over the seeds. Writes nothing."""
    runs: dict[str, list[dict[str, Any]]] = {name: [] for name in config.models}
    with st.backend(config.backend), ExitStack() as stack:
        if config.threads is not None:
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(config.threads)
        for seeded in each_seed(config):
            data = seeded.load_data(scaling=None)
            for name, metrics in runs.items():
                metrics.append(train_and_score(name, seeded, data, ex.Board()).metrics)
    return {name: ex.over_seeds(metrics) for name, metrics in runs.items()}


def predictor(saved: ex.Saved) -> ex.Predictor:
    classifier = MODELS[saved.model](saved.config(Config), **saved.state["sizes"])
    classifier.load(saved.state)
    return lambda rows: classifier.answer(rows).predictions
