"""`diehl-cook --architecture conv`: shared filters learn by STDP, under a linear readout."""

import copy
import time
from typing import Any

import torch
from torch import Tensor

import spiketorch as st
from spiketorch import experiment as ex
from spiketorch.data import Split, Splits
from spiketorch.models import ConvolutionalSTDP, Response

from . import checks
from .config import Config

PRESENTATIONS = 3000  # by default; a filter meets hundreds of patches in each
LEARNING_RATE = 1e-3
IMAGES_A_RUN = 100


def build(config: Config) -> ConvolutionalSTDP:
    factor = 1.0 if config.learning_rate is None else config.learning_rate
    return ConvolutionalSTDP(config.filters, lr=factor * LEARNING_RATE).to(config.device)


def fields(net: ConvolutionalSTDP) -> Tensor:
    """ON less OFF weights, [filters, pixels]."""
    return (net.filters[:, 0] - net.filters[:, 1]).flatten(1)


def train(net: ConvolutionalSTDP, config: Config, split: Split, board: ex.Board) -> dict[str, Any]:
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
            response = net.eval().present(net.encode(batch))
            parts.append(response._replace(counts=net.pool(response.counts)))
            bar.update(len(batch))
    return Response.join(parts).cpu()


def fit_readout(net: ConvolutionalSTDP, split: Split, title: str) -> ex.Linear:
    return ex.Linear.fit(respond(net, split.inputs, title).counts, split.labels)


def train_and_score(config: Config, data: Splits, board: ex.Board) -> ex.Outcome:
    torch.manual_seed(config.seed)
    net = build(config)
    untrained = copy.deepcopy(net)
    trained = train(net, config, data.train, board)
    named = data.train[: config.label_samples]
    readout = fit_readout(net, named, "fitting the readout")

    start = time.perf_counter()
    response = respond(net, data.test.inputs, "scoring")
    predictions, labels = readout.predict(response.counts), data.test.labels
    seconds = time.perf_counter() - start
    metrics = ex.classifier_metrics(
        predictions, labels, seconds, spikes=response.spikes, operations=response.operations
    )
    metrics |= {"accuracy_linear": metrics["accuracy"], **trained}
    state = {
        "model": net.state_dict(),
        "linear_weight": readout.weight,
        "linear_bias": readout.bias,
    }
    drawn = fields(net).cpu()
    outcome = ex.Outcome(metrics, state, predictions, drawn, response.backend, dt=net.dt)
    outcome.rasters = ex.rasters(net, net.SHOW, {"pixels": net.encode(data.test.inputs[:1])})
    if config.control:
        readout = fit_readout(untrained, named, "untrained filters")
        guesses = readout.predict(respond(untrained, data.test.inputs, "untrained filters").counts)
        metrics["accuracy_linear_untrained"] = ex.accuracy(guesses, labels)
    on_full_mnist = data.name == "mnist" and len(named) >= 50_000
    outcome.checks = checks.of_filters(metrics, on_full_mnist=on_full_mnist)
    return outcome


def predictor(saved: ex.Saved) -> ex.Predictor:
    net, state = build(saved.config(Config)), saved.state
    net.load_state_dict(state["model"])
    readout = ex.Linear(state["linear_weight"], state["linear_bias"])
    return lambda images: readout.predict(respond(net, images, "predicting").counts)
