"""Train the perceptron baseline of Mitchell (2022) by backpropagation.

784-100-100-10 with ReLU, cross-entropy and SGD with momentum.
"""

import math
import time
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from spiketorch import experiment as ex
from spiketorch.data import Splits
from spiketorch.models import Perceptron

PASSES = 30


@dataclass(frozen=True, kw_only=True)
class Config(ex.ImageConfig):
    neurons: int = 100
    """Units in each of the two hidden layers."""
    batch_size: int = 100
    """Images a gradient step."""
    learning_rate: float = 0.1
    """The first step's size; it falls linearly to zero."""
    momentum: float = 0.9
    """SGD's momentum."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_positive("neurons", "batch_size")
        self.require_positive("learning_rate", "momentum", or_zero=True)


def weights(model: Perceptron) -> list[Tensor]:
    """Each layer's weights [units, inputs], the first layer's first."""
    return [parameter.detach() for parameter in model.parameters() if parameter.ndim == 2]


def train(config: Config, data: Splits, board: ex.Board) -> tuple[Perceptron, dict[str, Any]]:
    torch.manual_seed(config.seed)
    sizes = (data.train.inputs.shape[1], config.neurons, config.neurons, len(data.classes))
    model = Perceptron(sizes).to(config.device)
    optimiser = torch.optim.SGD(model.parameters(), config.learning_rate, config.momentum)
    presentations = config.train_samples or PASSES * len(data.train)
    training = ex.Training(
        f"perceptron, {len(data.train):,} images",
        data.train,
        presentations=presentations,
        batch_size=config.batch_size,
        seed=config.seed,
        weights=lambda: weights(model),
        board=board,
    )
    for batch in training.checkpointed(model, optimiser):
        optimiser.param_groups[0]["lr"] = config.learning_rate * (1 - training.done / presentations)
        logits = model(batch.inputs.to(config.device) / 255)
        loss = cross_entropy(logits, batch.labels.to(config.device))
        if not math.isfinite(loss.item()):
            raise ValueError("training diverged; lower --learning-rate or --momentum")
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        training.log(loss=loss.item())
    return model, training.metrics()


def checks(metrics: dict[str, Any], data: Splits) -> list[ex.Check]:
    """What a run of at least ten passes over full MNIST must achieve."""
    if data.name != "mnist" or len(data.train) < 50_000 or metrics["train_samples"] < 10 * 50_000:
        return []
    return [ex.Check.at_least("accuracy on MNIST", metrics["accuracy"], 0.97)]


def train_and_score(config: Config, data: Splits, board: ex.Board) -> ex.Outcome:
    model, trained = train(config, data, board)
    start = time.perf_counter()
    images = data.test.inputs.to(config.device) / 255
    with torch.no_grad():
        predictions = model(images).argmax(1).cpu()
    seconds = time.perf_counter() - start
    metrics = ex.classifier_metrics(
        predictions,
        data.test.labels,
        seconds,
        spikes=sum(map(len, weights(model))),  # Mitchell counts each unit once
        operations=ex.synaptic_operations(model, images),
    )
    metrics |= trained
    state = {"model": model.state_dict()}
    return ex.Outcome(
        metrics, state, predictions, weights(model)[0], "torch", checks(metrics, data)
    )


def predictor(saved: ex.Saved) -> ex.Predictor:
    neurons, inputs = saved.state["model"]["layers.0.weight"].shape
    model = Perceptron((inputs, neurons, neurons, len(saved.classes)))
    model.load_state_dict(saved.state["model"])
    return lambda images: model(images / 255).argmax(1)


def main(config: Config) -> dict[str, Any]:
    data = config.load_data()
    with ex.Run("perceptron", config) as run:
        print(f"perceptron on {data.name}, scored on {config.score_on} images")
        outcome = train_and_score(config, data, run.board())
        run.checkpoint(outcome.state, classifies=data)
        run.draw(outcome, data)
        return run.finish(outcome.metrics, backend=outcome.backend, checks=outcome.checks)


if __name__ == "__main__":
    raise SystemExit(ex.launch(main))
