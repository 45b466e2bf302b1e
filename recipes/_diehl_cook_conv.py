"""`diehl-cook --architecture conv`: shared filters learn by STDP, under a linear readout."""

import copy
import time
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

import spiketorch as st
from spiketorch import experiment as ex
from spiketorch.data import Split, Splits
from spiketorch.models import ConvolutionalSTDP
from spiketorch.models.convolutional_stdp import SHOW
from spiketorch.models.diehl_cook import Response

if TYPE_CHECKING:
    from spiketorch.recipes.diehl_cook import Config

PRESENTATIONS = 3000  # by default; a filter meets hundreds of patches in each
LEARNING_RATE = 1e-3
IMAGES_A_RUN = 100
MNIST_TARGET = 0.97


def build(config: "Config") -> ConvolutionalSTDP:
    factor = 1.0 if config.learning_rate is None else config.learning_rate
    return ConvolutionalSTDP(config.filters, lr=factor * LEARNING_RATE).to(config.device)


def fields(net: ConvolutionalSTDP) -> Tensor:
    """ON less OFF weights, [filters, pixels]."""
    return (net.filters[:, 0] - net.filters[:, 1]).flatten(1)


def train(net: ConvolutionalSTDP, config: "Config", split: Split, board: ex.Board) -> Any:
    """Show the images, never their labels, and return the training's metrics."""
    training = ex.Training(
        f"diehl-cook conv, {len(split):,} images",
        split,
        presentations=config.train_samples or PRESENTATIONS,
        batch_size=IMAGES_A_RUN,
        seed=config.seed,
        weights=lambda: net.filters.flatten(2).unbind(1),
        board=board,
    )
    copy.deepcopy(net.train()).present(net.encode(split.inputs[:1]))  # compiles
    with st.carry(net) as carried:
        for chunk in training.checkpointed(net, carried):
            training.log(spikes=float(net.present(net.encode(chunk.inputs)).spikes.mean()))
    return training.metrics()


def respond(net: ConvolutionalSTDP, images: Tensor, title: str) -> Response:
    """What `images` [n, pixels] evoke in the frozen network, with the counts pooled."""
    parts = []
    with ex.progress(title, len(images)) as bar:
        for batch in images.split(IMAGES_A_RUN):
            counts, spikes, operations, backend = net.eval().present(net.encode(batch))
            parts.append((net.pool(counts), spikes, operations))
            bar.update(len(batch))
    counts, spikes, operations = (torch.cat(part).cpu() for part in zip(*parts, strict=True))
    return Response(counts, spikes, operations, backend)


def fit_readout(net: ConvolutionalSTDP, split: Split, title: str) -> ex.Linear:
    return ex.Linear.fit(respond(net, split.inputs, title).counts, split.labels)


def train_and_score(config: "Config", data: Splits, board: ex.Board) -> ex.Outcome:
    torch.manual_seed(config.seed)
    net = build(config)
    untrained = copy.deepcopy(net)
    trained = train(net, config, data.train, board)
    named = data.train[: config.label_samples]
    readout = fit_readout(net, named, "fitting the readout")

    start = time.perf_counter()
    counts, spikes, operations, backend = respond(net, data.test.inputs, "scoring")
    predictions = readout.predict(counts)
    seconds = time.perf_counter() - start
    accuracy = ex.accuracy(predictions, data.test.labels)
    metrics = {
        "accuracy": accuracy,
        "accuracy_linear": accuracy,
        "spikes_per_sample": float(spikes.mean()),
        "operations_per_sample": float(operations.mean()),
        "test_ms_per_sample": 1000 * seconds / len(data.test),
        "test_samples": len(data.test),
        **trained,
    }
    state = {
        "model": net.state_dict(),
        "linear_weight": readout.weight,
        "linear_bias": readout.bias,
    }
    outcome = ex.Outcome(metrics, state, predictions, fields(net).cpu(), backend, dt=net.dt)
    record = {name: f"{name}.spikes" for name in net.populations}
    out = net.run(SHOW, {"pixels": net.encode(data.test.inputs[:1])}, record=record.values())
    outcome.rasters = {name: out[key][:, 0] for name, key in record.items()}
    if data.name == "mnist" and len(named) >= 50_000:
        outcome.checks.append(ex.Check.at_least("accuracy on MNIST", accuracy, MNIST_TARGET))
    if config.control:
        readout = fit_readout(untrained, named, "untrained filters")
        guesses = readout.predict(respond(untrained, data.test.inputs, "untrained filters").counts)
        metrics["accuracy_linear_untrained"] = ex.accuracy(guesses, data.test.labels)
        gain = accuracy - metrics["accuracy_linear_untrained"]
        outcome.checks.append(ex.Check.above("accuracy gained over untrained filters", gain, 0))
    return outcome


def predictor(config: "Config", state: dict[str, Any]) -> ex.Predictor:
    net, readout = build(config), ex.Linear(state["linear_weight"], state["linear_bias"])
    net.load_state_dict(state["model"])
    return lambda images: readout.predict(respond(net, images, "predicting").counts)
