"""Train two STDP networks, a perceptron and a spiking MLP on the same images, side by side.

Reports the five measures of Mitchell (2022): accuracy against the size of the training set,
weights over training, utilisation, spikes per sample and time per sample. It adds synaptic
operations per sample, and for the STDP networks three readouts, before and after training.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, Literal

from spiketorch import experiment as ex
from spiketorch.data import Splits
from spiketorch.recipes import diehl_cook, perceptron, surrogate
from spiketorch.recipes.ei_balance import classifier

WHOLE_IMAGE_NEURONS = 400


@dataclass(frozen=True, kw_only=True)
class Config(ex.ImageConfig):
    train_samples: int | None = None
    """Each STDP network's presentations; every model gets the images that these cover.
    None: --passes over the largest of --sizes."""
    sizes: tuple[int, ...] = (500, 1000, 2500, 5000, 10_000)
    """Training-set sizes of the learning curves. Every model starts afresh at each."""
    passes: float = 4.0
    """Each STDP network's passes over each training set."""
    neurons: int | None = None
    """Each STDP network's neurons that receive input. None: 400, or 64 for coding patches."""
    whole_image: bool = False
    """Show ei-balance whole images, and not patches."""
    preset: Literal["paper", "tuned"] = "tuned"
    """The settings of diehl-cook."""
    baselines: bool = True
    """At the largest size, score every readout of the STDP networks, trained and untrained."""
    seeds: int = 1
    """Repeat with this many seeds, from --seed on, and report means with 95% intervals."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_positive("sizes", "passes", "neurons", "seeds")
        if not self.sizes:
            raise ValueError("--sizes needs at least one size")

    def former_defaults(self) -> dict[str, Any]:
        return {"neurons": WHOLE_IMAGE_NEURONS, "whole_image": True}


def shared(config: Config) -> dict[str, Any]:
    """The flags that every model's own config has too."""
    return {field.name: getattr(config, field.name) for field in fields(ex.ImageConfig)}


def unsupervised(config: Config, data: Splits) -> dict[str, Any]:
    """The flags of both STDP networks, which get as many presentations."""
    presentations = math.ceil(round(config.passes * len(data.train), 6))
    return shared(config) | {"train_samples": presentations, "baselines": config.baselines}


def run_diehl_cook(config: Config, data: Splits, board: ex.Board) -> ex.Outcome:
    neurons = config.neurons or WHOLE_IMAGE_NEURONS
    own = diehl_cook.Config(**unsupervised(config, data), neurons=neurons, preset=config.preset)
    return diehl_cook.dense.train_and_score(own, data, board)


def run_ei_balance(config: Config, data: Splits, board: ex.Board) -> ex.Outcome:
    flags = unsupervised(config, data)
    own = classifier.Config(**flags, neurons=config.neurons, whole_image=config.whole_image)
    return classifier.train_and_score(own, data, board)


def run_perceptron(config: Config, data: Splits, board: ex.Board) -> ex.Outcome:
    own = replace(perceptron.Config(**shared(config)), train_samples=None)
    return perceptron.train_and_score(own, data, board)


def run_surrogate(config: Config, data: Splits, board: ex.Board) -> ex.Outcome:
    own = replace(surrogate.Config(**shared(config)), train_samples=None)
    return surrogate.train_and_score(own, data, board)


# A model joins the comparison with one entry here.
MODELS: dict[str, Callable[[Config, Splits, ex.Board], ex.Outcome]] = {
    "diehl-cook": run_diehl_cook,
    "ei-balance": run_ei_balance,
    "perceptron": run_perceptron,
    "surrogate": run_surrogate,
}
# For `spiketorch predict`, whose default is the first.
PREDICTORS = {
    "surrogate": surrogate.predictor,
    "perceptron": perceptron.predictor,
    "ei-balance": classifier.predictor,
    "diehl-cook": diehl_cook.predictor,
}


def learning_curve(name: str, config: Config, data: Splits, board: ex.Board) -> ex.Outcome:
    """Train one model at each size; return its outcome on all of `data.train`, with the curve."""
    largest = len(data.train)
    curve = []
    for size in sorted({min(size, largest) for size in config.sizes} | {largest}):
        subset = replace(data, train=data.train[:size])
        if size == largest:
            outcome = MODELS[name](config, subset, board)
        else:
            outcome = MODELS[name](replace(config, baselines=False), subset, ex.Board())
        accuracy = outcome.metrics["accuracy"]
        print(f"  {name}, {size:,} training images: {accuracy:.1%}", flush=True)
        board.scalars({"learning_curve/accuracy": accuracy}, size)
        curve.append({"train_images": size, "accuracy": accuracy})
    outcome.metrics["learning_curve"] = curve
    return outcome


def load(config: Config) -> Splits:
    data = config.load_data()
    return data if config.train_samples else replace(data, train=data.train[: max(config.sizes)])


def one_seed(config: Config, data: Splits, run: ex.Run | None) -> dict[str, ex.Outcome]:
    """Every model's outcome. A `run` gets their events, figures and checkpoint."""
    print(
        f"compare on {data.name}, seed {config.seed}, "
        f"scored on {len(data.test):,} {config.score_on} images"
    )
    outcomes = {
        name: learning_curve(name, config, data, run.board(name) if run else ex.Board())
        for name in MODELS
    }
    if run:
        states = {name: outcome.state for name, outcome in outcomes.items()}
        run.checkpoint(states, classifies=data, models=[n for n in PREDICTORS if n in states])
        for name, outcome in outcomes.items():
            run.draw(outcome, data, name)
    return outcomes


def predictor(saved: ex.Saved) -> ex.Predictor:
    if saved.model == "surrogate":  # --neurons was not its size
        saved = replace(saved, flags=shared(saved.config(Config)))
    elif saved.model == "diehl-cook" and saved.flags["neurons"] is None:
        saved = replace(saved, flags={**saved.flags, "neurons": WHOLE_IMAGE_NEURONS})
    return PREDICTORS[saved.model](saved)


def main(config: Config) -> dict[str, Any]:
    data = load(config)
    if config.train_samples is not None:
        config = replace(config, passes=config.train_samples / len(data.train))
    config = config.as_begun("compare")
    with ex.Run("compare", config) as run:
        seeds = {config.seed: one_seed(config, data, run)}
        for seed in range(config.seed + 1, config.seed + config.seeds):
            other = replace(config, seed=seed)
            seeds[seed] = one_seed(other, load(other), None)
        metrics = {
            name: ex.over_seeds([outcomes[name].metrics for outcomes in seeds.values()])
            for name in MODELS
        }
        curves = {name: values["learning_curve"] for name, values in metrics.items()}
        run.figure("learning-curves", ex.plots.learning_curves(curves))
        run.figure("accuracy-against-operations", ex.plots.accuracy_against_operations(metrics))
        label = "{name}, seed {seed}" if config.seeds > 1 else "{name}"
        checks = [
            replace(check, name=f"{label.format(name=name, seed=seed)}: {check.name}")
            for seed, outcomes in seeds.items()
            for name, outcome in outcomes.items()
            for check in outcome.checks
        ]
        return run.finish(metrics, backend=seeds[config.seed]["diehl-cook"].backend, checks=checks)


if __name__ == "__main__":
    raise SystemExit(ex.launch(main))
