"""Train the STDP network, the perceptron and a spiking MLP on the same images, side by side.

Reports the five measures of Mitchell (2022): accuracy against the size of the training set,
weights over training, utilisation, spikes per sample and time per sample.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, Literal

from spiketorch import experiment as ex
from spiketorch.data import Splits

if TYPE_CHECKING:  # a type checker knows this folder as `recipes`, not by its installed name
    from . import diehl_cook, perceptron, surrogate
else:
    from spiketorch.recipes import diehl_cook, perceptron, surrogate


@dataclass(frozen=True, kw_only=True)
class Config(ex.ImageConfig):
    train_samples: int | None = None
    """The STDP network's presentations; every model gets the images that these cover.
    None: --passes over the largest of --sizes."""
    sizes: tuple[int, ...] = (500, 1000, 2500, 5000, 10_000)
    """Training-set sizes of the learning curves. Every model starts afresh at each."""
    passes: float = 4.0
    """The STDP network's passes over each training set."""
    neurons: int = 400
    """The STDP network's excitatory neurons."""
    preset: Literal["paper", "tuned"] = "tuned"
    """The STDP network's settings."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_positive("sizes", "passes", "neurons")
        if not self.sizes:
            raise ValueError("--sizes needs at least one size")


def shared(config: Config) -> dict[str, Any]:
    """The flags that every model's own config has too."""
    return {field.name: getattr(config, field.name) for field in fields(ex.ImageConfig)}


def run_diehl_cook(config: Config, data: Splits, board: ex.Board) -> ex.Outcome:
    own = diehl_cook.Config(**shared(config), neurons=config.neurons, preset=config.preset)
    presentations = math.ceil(round(config.passes * len(data.train), 6))
    return diehl_cook.train_and_score(replace(own, train_samples=presentations), data, board)


def run_perceptron(config: Config, data: Splits, board: ex.Board) -> ex.Outcome:
    own = replace(perceptron.Config(**shared(config)), train_samples=None)
    return perceptron.train_and_score(own, data, board)


def run_surrogate(config: Config, data: Splits, board: ex.Board) -> ex.Outcome:
    own = replace(surrogate.Config(**shared(config)), train_samples=None)
    return surrogate.train_and_score(own, data, board)


# A model joins the comparison with one entry here.
MODELS: dict[str, Callable[[Config, Splits, ex.Board], ex.Outcome]] = {
    "diehl-cook": run_diehl_cook,
    "perceptron": run_perceptron,
    "surrogate": run_surrogate,
}


def learning_curve(name: str, config: Config, data: Splits, board: ex.Board) -> ex.Outcome:
    """Train one model at each size; return its outcome on all of `data.train`, with the curve."""
    largest = len(data.train)
    curve = []
    for size in sorted({min(size, largest) for size in config.sizes} | {largest}):
        subset = replace(data, train=data.train[:size])
        outcome = MODELS[name](config, subset, board if size == largest else ex.Board())
        accuracy = outcome.metrics["accuracy"]
        print(f"  {name}, {size:,} training images: {accuracy:.1%}", flush=True)
        board.scalars({"learning_curve/accuracy": accuracy}, size)
        curve.append({"train_images": size, "accuracy": accuracy})
    outcome.metrics["learning_curve"] = curve
    return outcome


def main(config: Config) -> dict[str, Any]:
    data = config.load_data()
    if config.train_samples is None:
        data = replace(data, train=data.train[: max(config.sizes)])
    else:
        config = replace(config, passes=config.train_samples / len(data.train))
    with ex.Run("compare", config) as run:
        print(f"compare on {data.name}, scored on {len(data.test):,} {config.score_on} images")
        outcomes = {name: learning_curve(name, config, data, run.board(name)) for name in MODELS}
        run.checkpoint({name: outcome.state for name, outcome in outcomes.items()})
        for name, outcome in outcomes.items():
            run.draw(outcome, data, name)
        metrics = {name: outcome.metrics for name, outcome in outcomes.items()}
        curves = {name: values["learning_curve"] for name, values in metrics.items()}
        run.figure("learning-curves", ex.plots.learning_curves(curves))
        checks = [
            replace(check, name=f"{name}: {check.name}")
            for name, outcome in outcomes.items()
            for check in outcome.checks
        ]
        return run.finish(metrics, backend=outcomes["diehl-cook"].backend, checks=checks)


if __name__ == "__main__":
    raise SystemExit(ex.launch(main))
