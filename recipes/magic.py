"""Compare four classifiers on the MAGIC gamma telescope table, or on a table of your own.

The spiking network and the perceptron of Mitchell (2022), Diehl and Cook's network on tuning
curves, and a surrogate-gradient network get the same balanced splits. Reports Mitchell's five
measures, and ROC curves.
"""

import json
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, Literal

import torch

import spiketorch as st
from spiketorch import experiment as ex
from spiketorch.data import Scaling, Splits
from spiketorch.recipes._magic import figures
from spiketorch.recipes._magic.scoring import (
    MODELS,
    Scored,
    against_chance,
    positive_classes,
    train_and_score,
    untrained_accuracy,
)

Model = Literal["mitchell", "perceptron", "diehl-cook", "surrogate"]

PREFERRED = ("surrogate", "perceptron", "diehl-cook", "mitchell")  # by `spiketorch predict`
TARGETS = {
    "perceptron": {"accuracy": 0.83},
    "diehl-cook": {"accuracy": 0.78},
    "surrogate": {"accuracy": 0.85, "auc": 0.92},
}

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


@dataclass(frozen=True, kw_only=True)
class Config(ex.TableConfig):
    describe: bool = False
    """Print what was read from the table as JSON, and stop."""
    models: tuple[Model, ...] = ("mitchell", "perceptron", "diehl-cook", "surrogate")
    """The classifiers to train."""
    sizes: tuple[int, ...] = (100, 250, 500, 1000, 2500, 5000)
    """Numbers of training rows for the learning curves, which end with all of them."""
    seeds: int = 1
    """Repeat with this many seeds, from --seed on, and report means with 95% intervals."""
    positive: str | None = None
    """The positive class of the ROC curves. None: of two classes the one called 1, yes or true,
    else the first; of more, each in turn."""
    hidden: int = 6
    """Hidden units of mitchell and perceptron."""
    tau_u: float = 1.0
    """mitchell's membrane time constant, in ms."""
    tau_g: float = 10.0
    """mitchell's conductance time constant, in ms."""
    tau_theta: float = 1.0
    """mitchell's threshold time constant, in ms."""
    tau_x: float = 10.0
    """mitchell's presynaptic trace time constant, in ms."""
    nu: float = 0.001
    """mitchell's learning rate."""
    refractory: float = 0.0
    """mitchell's refractory period, in ms. The thesis's code has none."""
    learning_rate: float = 0.001
    """perceptron's first learning rate for one row; it falls linearly to zero."""
    momentum: float = 0.8
    """perceptron's momentum."""
    decorrelate: bool = True
    """Given 100 training rows a feature, decorrelate the features of every model but mitchell."""
    perceptron_scaling: Scaling | None = None
    """The thesis has range, which learns slowly. None: as for diehl-cook and surrogate."""
    neurons: int | None = None
    """diehl-cook's excitatory neurons. None: one for 4 training rows, from 50 to 400."""
    curve_width: float = 0.2
    """The standard deviation of diehl-cook's tuning curves, on a quantile scale from 0 to 1."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_positive("sizes", "seeds", "hidden", "neurons", "curve_width")
        self.require_positive("tau_u", "tau_g", "tau_theta", "tau_x")
        self.require_positive("nu", "refractory", "learning_rate", "momentum", or_zero=True)
        if self.curve_width < 0.01:
            raise ValueError(f"--curve-width must be at least 0.01, got {self.curve_width}")
        if not self.models or len(set(self.models)) < len(self.models):
            raise ValueError("--models needs at least one model, and each only once")

    def former_defaults(self) -> dict[str, Any]:
        return {"refractory": 5.0}


def each_seed(config: Config) -> Iterator[Config]:
    return (replace(config, seed=config.seed + offset) for offset in range(config.seeds))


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


def checks(config: Config, name: str, metrics: dict[str, dict[str, Any]]) -> Iterator[ex.Check]:
    """Nothing is expected of mitchell. The others have targets for 5 seeds on balanced MAGIC."""
    is_whole = config.balance and not (config.train_samples or config.test_samples)
    is_whole &= (
        config.seeds >= 5 and config.score_on == "test" and not (config.target or config.ignore)
    )
    for model, own in metrics.items():
        if model in TARGETS:
            yield against_chance(model, own)
        if name == "MAGIC" and is_whole:
            for key, bound in TARGETS.get(model, {}).items():
                title = f"{model}: {key} on MAGIC, mean of {config.seeds} seeds"
                yield ex.Check.at_least(title, own[key], bound)


def predictor(saved: ex.Saved) -> ex.Predictor:
    classifier = MODELS[saved.model](saved.config(Config), **saved.state["sizes"])
    classifier.load(saved.state)
    return lambda rows: classifier.answer(rows).predictions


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
        return run.finish(
            metrics, backend=backend, checks=list(checks(config, table.name, metrics))
        )


if __name__ == "__main__":
    raise SystemExit(ex.launch(main))
