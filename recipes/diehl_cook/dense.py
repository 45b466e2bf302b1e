"""The paper's network: training, naming the neurons, and scoring by their vote."""

import copy
import math
import time
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

import spiketorch as st
from spiketorch import experiment as ex
from spiketorch.data import Split, Splits
from spiketorch.models import DiehlCook, Response

from . import checks
from .config import Config, preset, resolve

RULES = {
    "triplet": st.TripletSTDP,
    "power-law": st.PowerLawSTDP,
    "exponential": st.ExponentialSTDP,
    "pre-post": st.PrePostSTDP,
}
IMAGES_A_RUN = 50  # weak images are shown again after these


def build(config: Config, inputs: int = 784) -> DiehlCook:
    settings = preset(config)
    options: dict[str, Any] = {"beta": config.beta} if config.rule == "exponential" else {}
    return DiehlCook(
        config.neurons,
        inputs=inputs,
        rule=RULES[config.rule](reduction="sum", **options),
        theta_plus=settings["theta_plus"],
        tau_theta=settings["tau_theta"],
        inhibition=settings["inhibition"],
        image_length=settings["image_length"] or None,
        weight_length=settings["weight_length"] or None,
        max_delay=config.max_delay,
    ).to(config.device)


def train(net: DiehlCook, config: Config, split: Split, board: ex.Board) -> dict[str, Any]:
    """Show the images, never their labels, and return the training's metrics."""
    settings, size = preset(config), config.batch_size
    presentations = config.train_samples or len(split)
    rule = net.projections["pixels->exc"].rule
    base = {name: getattr(rule, name) for name in ("lr_pre", "lr_post") if hasattr(rule, name)}
    training = ex.Training(
        f"diehl-cook, {len(split):,} images",
        split,
        presentations=presentations,
        batch_size=size * math.ceil(IMAGES_A_RUN / size),
        seed=config.seed,
        weights=lambda: [net.input_weight],
        board=board,
    )
    theta = net.get_buffer("populations.exc.neuron.theta")
    warm_up(net.train())
    with st.carry(net) as carried:
        for chunk in training.checkpointed(net, carried):
            # The rates hold for the first third, then fall linearly.
            fall = max(0.0, 1.5 * training.done / presentations - 0.5)
            factor = settings["learning_rate"] * (1 + fall * (settings["final_learning_rate"] - 1))
            for name, value in base.items():
                setattr(rule, name, factor * value)
            # Black images fill the last batch.
            rates = pad(net.encode(chunk.inputs), (0, 0, 0, -len(chunk) % size))
            spikes = net.present(rates.unflatten(0, (-1, size))).spikes
            training.log(spikes=float(spikes.sum()) / len(chunk), theta=float(theta.mean()))
    if settings["level_thresholds"]:
        # Uneven thresholds give every neuron its turn to learn, but then favour the wrong ones.
        theta.fill_(theta.mean())
    return training.metrics()


def warm_up(net: DiehlCook) -> None:
    """Compile the kernel for the network's present mode on a copy, outside the timed loops."""
    copy.deepcopy(net).present(torch.zeros_like(net.input_weight[:1]))


def respond(net: DiehlCook, images: Tensor, title: str) -> Response:
    """What `images` [n, pixels] evoke in the frozen network, on the CPU."""
    responses = []
    with ex.progress(title, len(images)) as bar:
        for batch in images.split(500):
            responses.append(net.present(net.encode(batch)))
            bar.update(len(batch))
    return Response.join(responses).cpu()


def score_untrained(net: DiehlCook, named: Split, test: Split) -> dict[str, float]:
    seen, scored = (respond(net, s.inputs, "untrained network").counts for s in (named, test))
    return ex.Readouts.fit(seen, named.labels).accuracies(scored, test.labels, "_untrained")


def train_and_score(config: Config, data: Splits, board: ex.Board) -> ex.Outcome:
    config = resolve(config, len(data.train))
    torch.manual_seed(config.seed)
    net = build(config, data.train.inputs.shape[1])
    untrained = copy.deepcopy(net) if config.baselines else None
    trained = train(net, config, data.train, board)

    warm_up(net.eval())
    named = data.train[: config.label_samples]
    seen = respond(net, named.inputs, "naming neurons").counts
    vote, likelihood = ex.Vote.fit(seen, named.labels), ex.Likelihood.fit(seen, named.labels)

    start = time.perf_counter()
    response = respond(net, data.test.inputs, "scoring")
    counts, labels = response.counts, data.test.labels
    predictions = vote.predict(counts)
    seconds = time.perf_counter() - start
    metrics = ex.classifier_metrics(
        predictions, labels, seconds, spikes=response.spikes, operations=response.operations
    )
    metrics |= {"accuracy_likelihood": ex.accuracy(likelihood.predict(counts), labels), **trained}
    state = {
        "model": net.state_dict(),
        "settings": preset(config),
        "neuron_labels": vote.neuron_labels,
        "log_probability": likelihood.log_probability,
    }

    weight = net.input_weight.cpu()
    outcome = ex.Outcome(metrics, state, predictions, weight, response.backend, dt=net.dt)
    strongest = data.test.inputs[int(counts.sum(1).argmax())][None]
    outcome.rasters = net.rasters(net.encode(strongest))
    outcome.counts = {"exc": counts}
    outcome.checks = checks.of_weights(weight, vote.neuron_labels, named, trained["train_samples"])

    if untrained is not None:  # last, so that its random numbers change nothing above
        readouts = ex.Readouts(vote, likelihood, ex.Linear.fit(seen, named.labels))
        state |= readouts.state()
        metrics |= readouts.accuracies(counts, labels)
        metrics |= score_untrained(untrained.eval(), named, data.test)
    return outcome


def score_without_learning(config: Config, data: Splits) -> float:
    """The accuracy of the same network with its learning rates at 0. Its thresholds still adapt."""
    frozen = replace(config, learning_rate=0.0, train_samples=checks.CHECKED_FROM, baselines=False)
    seen = replace(data, train=data.train[: checks.CHECKED_FROM])
    return train_and_score(frozen, seen, ex.Board()).metrics["accuracy"]


def predictor(saved: ex.Saved) -> ex.Predictor:
    # The settings as they were in training, whatever a preset has become since.
    net = build(replace(saved.config(Config), **saved.state["settings"])).eval()
    net.load_state_dict(saved.state["model"])
    vote = ex.Vote(saved.state["neuron_labels"])
    return lambda images: vote.predict(net.present(net.encode(images)).counts)
