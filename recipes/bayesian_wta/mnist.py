"""Clustering images with the recipe `bayesian-wta`, as Nessler et al. (2013) do with digits.

The network learns with no labels and no prior. Labels only fit the readouts afterwards.
"""

import copy
import time

import torch
from torch import Tensor

from spiketorch import experiment as ex
from spiketorch.data import Split, Splits
from spiketorch.models import BayesianWTA

from . import training as shared
from .config import Config

INK = 128  # a pixel this bright is on
WINDOW = 200.0  # ms for which the readouts count spikes
LABELLED = 20_000  # training images that the readouts are fitted on, at most


def respond(net: BayesianWTA, images: Tensor, rate: float) -> tuple[Tensor, str]:
    """The frozen network's spikes [n, neurons] for each image from rest, and the backend."""
    counts = []
    with ex.progress("bayesian-wta, frozen", len(images)) as bar:
        for batch in images.split(shared.IMAGES_A_RUN):
            inputs = {"inputs": net.encode(batch >= INK, rate)}
            out = net.eval().run(WINDOW, inputs, record=["cells.count"])
            counts.append(out["cells.count"].cpu())
            bar.update(len(batch))
    return torch.cat(counts), out.backend


def fit_readouts(net: BayesianWTA, split: Split, rate: float) -> ex.Readouts:
    seen = split[:LABELLED]
    return ex.Readouts.fit(respond(net, seen.inputs, rate)[0], seen.labels)


def predictor(config: Config, saved: ex.Saved) -> ex.Predictor:
    settings = config.settings()
    net, vote = shared.build(settings, 784, "cpu"), ex.Vote(saved.state["neuron_labels"])
    net.load_state_dict(saved.state["model"])
    return lambda images: vote.predict(respond(net, images, settings.input_rate)[0])


def experiment(config: Config, run: ex.Run, data: Splits) -> shared.Report:
    settings, test = config.settings(), data.test
    rate, pixels = settings.input_rate, data.train.inputs.shape[1]
    net = shared.build(settings, pixels, config.device)
    untrained, scrambled = copy.deepcopy(net), copy.deepcopy(net)
    unlabelled = Split(data.train.inputs >= INK, torch.zeros(len(data.train)))
    trained = shared.train(net, settings, unlabelled, run.board()).metrics
    readouts = fit_readouts(net, data.train, rate)
    state = {"model": copy.deepcopy(net).cpu().state_dict(), **readouts.state()}
    run.checkpoint(state, classifies=data)

    start = time.perf_counter()
    counts, backend = respond(net, test.inputs, rate)
    predictions = readouts.vote.predict(counts)
    seconds, spikes = time.perf_counter() - start, float(counts.sum(1).mean())
    metrics = {
        **ex.classifier_metrics(predictions, test.labels, seconds, spikes=spikes),
        **readouts.accuracies(counts, test.labels),
        "winning_neurons": len(counts.argmax(1).unique()),
        **trained,
    }
    # Untrained cells are all alike, so can only guess. Cells with random weights differ.
    scrambled.set_probabilities(0.1 + 0.8 * torch.rand(settings.neurons, pixels))
    for name, control in {"untrained": untrained, "random_weights": scrambled}.items():
        fitted = fit_readouts(control, data.train, rate)
        metrics |= fitted.accuracies(
            respond(control, test.inputs, rate)[0], test.labels, f"_{name}"
        )

    on, off = net.input_weight.cpu().chunk(2, 1)
    run.draw(ex.Outcome(metrics, state, predictions, (on - off).sigmoid(), backend), data)
    return shared.Report(metrics, backend)
