"""Learn digits by STDP, with no labels (Diehl and Cook, 2015).

Labels only name the neurons afterwards, from training images; the named neurons then vote.
--architecture conv repeats the competition at every position, under shared filters.
"""

from typing import Any

from spiketorch import experiment as ex

from . import checks, conv, dense
from .config import Config, resolve

PUBLISHED = {100: 0.829, 400: 0.870, 1600: 0.919, 6400: 0.950}  # accuracy on MNIST, by neurons


def main(config: Config) -> dict[str, Any]:
    data = config.load_data()
    if is_dense := config.architecture == "dense":
        config = resolve(config, len(data.train))
        network = f"{config.neurons:,} neurons, {config.rule} rule, {config.preset} preset"
    else:
        network = f"{config.filters} convolutional filters"

    with ex.Run("diehl-cook", config) as run:
        print(f"diehl-cook on {data.name}: {network}, scored on {config.score_on} images")
        outcome = (dense if is_dense else conv).train_and_score(config, data, run.board())
        run.checkpoint(outcome.state, classifies=data)

        metrics = outcome.metrics
        is_long = metrics["train_samples"] >= checks.CHECKED_FROM
        if is_dense and config.control and config.neurons == 400 and is_long:
            metrics["accuracy_without_learning"] = dense.score_without_learning(config, data)
            outcome.checks.append(checks.of_learning(metrics))
        if is_dense and data.name == "mnist" and config.neurons in PUBLISHED:
            metrics["accuracy_published"] = PUBLISHED[config.neurons]

        run.draw(outcome, data)
        return run.finish(metrics, backend=outcome.backend, checks=outcome.checks)


def predictor(saved: ex.Saved) -> ex.Predictor:
    return (conv if saved.flags.get("architecture") == "conv" else dense).predictor(saved)
