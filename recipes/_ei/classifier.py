"""Circuit A of Ahmad (2019) as a classifier of images: `spiketorch ei-balance --task mnist`.

The circuit learns with no labels. They only fit the readouts afterwards, on training images.
"""

import copy
import math
import time
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

import spiketorch as st
from spiketorch import experiment as ex
from spiketorch.data import Split, Splits
from spiketorch.models import BalancedCircuitA, Response
from spiketorch.recipes import _scoring as scoring

TOTAL_RATE = 7800.0  # Hz, of all of an image's pixels together
HOLD = 50.0  # ms of input for a training image
IMAGES_A_RUN = 500
MIN_PRESENTATIONS = 16_000  # by default; four passes over mnist-5k
LIT_SHARE = 0.1  # figures leave out pixels lit in fewer images, whose weights hardly move
MNIST_TARGET = 0.9


@dataclass(frozen=True, kw_only=True)
class Config(ex.ImageConfig):
    neurons: int = 400
    """Neurons in the circuit."""
    alpha_plus: float = 0.05
    """The excitatory rule's α₊, about the largest weight that it sustains."""
    lr_exc: float | None = None
    """The excitatory rule's learning rate. None: suited to the number of presentations."""
    lr_inh: float = 1e-3
    """The inhibitory rule's learning rate."""
    target_rate: float = 5.0
    """The rate at which inhibition holds each neuron, in Hz."""
    dt: float = 1.0
    """The time step, in ms."""
    window: float = 200.0
    """The readouts see the spikes that an image evokes in this many ms."""
    label_samples: int = 60_000
    """Fit the readouts on at most this many training images."""
    baselines: bool = True
    """Also fit and score the readouts on the network as it was before training."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_positive("neurons", "alpha_plus", "target_rate", "dt", "window")
        self.require_positive("label_samples")
        self.require_positive("lr_exc", "lr_inh", or_zero=True)
        if self.dt > 1:
            raise ValueError(f"--dt must be at most the delay of 1 ms, got {self.dt}")


def resolve(config: Config, images: int) -> Config:
    """The config with every choice spelled out, for a training set of this many images."""
    presentations = config.train_samples or max(images, MIN_PRESENTATIONS)
    # Fewer presentations need a higher rate. But inhibition overshoots for the first thousand,
    # and a high rate then drains the weights, so a run that ends soon after must go gently.
    suited = min(150 / presentations, 0.01, presentations / 400_000)
    lr_exc = suited if config.lr_exc is None else config.lr_exc
    return replace(config, train_samples=presentations, lr_exc=lr_exc)


def build(config: Config, inputs: int = 784) -> BalancedCircuitA:
    """The untrained circuit. Its inputs learn only if `config` has an `lr_exc`; see `resolve`."""
    return BalancedCircuitA(
        config.neurons,
        inputs=inputs,
        alpha_plus=config.alpha_plus,
        lr_exc=config.lr_exc or 0.0,
        lr_inh=config.lr_inh,
        target_rate=config.target_rate,
        dt=config.dt,
    ).to(config.device)


def encode(net: BalancedCircuitA, images: Tensor) -> Tensor:
    """Pixels [n, inputs] as rates with the same sum, up to one spike a step; black is silent."""
    pixels = images.to(net.input_weight)
    total = pixels.sum(1, keepdim=True)
    return (pixels * (TOTAL_RATE / total.masked_fill(total == 0, 1))).clamp(max=1000 / net.dt)


def warm_up(net: BalancedCircuitA) -> None:
    """Compile the kernel for the network's present mode on a copy, outside the timed loops."""
    copy.deepcopy(net).run(net.dt)


def train(net: BalancedCircuitA, config: Config, split: Split, board: ex.Board) -> dict[str, Any]:
    """Show the images without a pause, never their labels, and return the training's metrics."""
    presentations = config.train_samples or len(split)
    training = ex.Training(
        f"ei-balance, {len(split):,} images",
        split,
        presentations=presentations,
        batch_size=min(IMAGES_A_RUN, math.ceil(presentations / 4)),
        seed=config.seed,
        weights=lambda: [net.input_weight],
        board=board,
    )
    warm_up(net.train())
    hold = st.functional.whole_steps(HOLD, net.dt) * net.dt
    late_rates: list[float] = []
    with st.carry(net) as carried:
        for chunk in training.checkpointed(net, carried, late_rates):
            stimuli = st.Schedule(encode(net, chunk.inputs), hold=hold)
            out = net.run(stimuli.duration, {"inputs": stimuli}, record=["cells.count"])
            rate = 1000 * float(out["cells.count"].mean()) / stimuli.duration
            training.log(rate_hz=rate)
            if training.done + len(chunk) > 0.75 * presentations:
                late_rates.append(rate)
    return {**training.metrics(), "rate_hz": sum(late_rates) / len(late_rates)}


def respond(net: BalancedCircuitA, images: Tensor, window: float, title: str) -> Response:
    """Show each image to the frozen network, from rest, for `window` ms."""
    record = [f"{name}.count" for name in net.populations]
    responses = []
    with ex.progress(title, len(images)) as bar:
        for batch in images.split(IMAGES_A_RUN):
            out = net.run(window, {"inputs": encode(net, batch)}, record=record)
            cells = out["cells.count"]
            spikes = cells.sum(1)
            # Every spike reaches every cell, but for the one that fired it.
            operations = torch.cat(list(out.values()), 1).sum(1) * cells.shape[1] - spikes
            responses.append(Response(cells, spikes, operations, out.backend).cpu())
            bar.update(len(batch))
    return Response.join(responses)


def fit_readouts(net: BalancedCircuitA, config: Config, split: Split) -> ex.Readouts:
    warm_up(net.eval())
    seen = split[: config.label_samples]
    counts = respond(net, seen.inputs, config.window, "fitting readouts").counts
    return ex.Readouts.fit(counts, seen.labels)


def train_and_score(config: Config, data: Splits, board: ex.Board) -> ex.Outcome:
    config = resolve(config, len(data.train))
    torch.manual_seed(config.seed)
    net = build(config, data.train.inputs.shape[1])
    untrained = copy.deepcopy(net)
    trained = train(net, config, data.train, board)
    readouts = fit_readouts(net, config, data.train)

    start = time.perf_counter()
    response = respond(net, data.test.inputs, config.window, "scoring")
    predictions, labels = readouts.linear.predict(response.counts), data.test.labels
    metrics = scoring.response_metrics(response, predictions, labels, time.perf_counter() - start)
    metrics |= readouts.accuracies(response.counts, labels) | trained
    state = {"model": net.state_dict(), **readouts.state()}
    lit = data.train.inputs.count_nonzero(0) >= LIT_SHARE * len(data.train)
    fields = net.input_weight.cpu() * lit
    outcome = ex.Outcome(metrics, state, predictions, fields, response.backend, dt=net.dt)
    first = {"inputs": encode(net, data.test.inputs[:1])}
    outcome.rasters = scoring.rasters(net, config.window, first)
    if data.name == "mnist" and len(data.train) >= 50_000:
        outcome.checks.append(
            ex.Check.at_least("accuracy on MNIST", metrics["accuracy"], MNIST_TARGET)
        )
    if config.baselines:
        readouts = fit_readouts(untrained, config, data.train)
        counts = respond(untrained, data.test.inputs, config.window, "scoring untrained").counts
        metrics |= readouts.accuracies(counts, labels, "_untrained")
        name = "accuracy gained over the untrained network"
        control = metrics["accuracy_linear_untrained"]
        outcome.checks.append(scoring.beats(name, metrics["accuracy"], control, len(labels)))
    return outcome


def add_control(outcome: ex.Outcome, config: Config, data: Splits) -> None:
    """Score the network in which only inhibition learns, which does far better than untrained."""
    frozen = replace(config, lr_exc=0.0, baselines=False)
    control = train_and_score(frozen, data, ex.Board()).metrics["accuracy"]
    outcome.metrics["accuracy_inhibition_only"] = control
    name, accuracy = "accuracy gained by excitatory learning", outcome.metrics["accuracy"]
    outcome.checks.append(scoring.beats(name, accuracy, control, len(data.test)))


def predictor(saved: ex.Saved) -> ex.Predictor:
    config, state = saved.config(Config), saved.state
    net, readout = build(config).eval(), ex.Linear(state["linear_weight"], state["linear_bias"])
    net.load_state_dict(state["model"])
    return lambda images: readout.predict(respond(net, images, config.window, "predicting").counts)


def main(config: Config) -> dict[str, Any]:
    data = config.load_data()
    config = resolve(config, len(data.train))
    with ex.Run("ei-balance", config) as run:
        print(
            f"ei-balance on {data.name}: {config.neurons:,} neurons, "
            f"scored on {config.score_on} images"
        )
        outcome = train_and_score(config, data, run.board())
        run.checkpoint(outcome.state, classifies=data)
        if config.baselines and outcome.metrics["train_samples"] >= MIN_PRESENTATIONS:
            add_control(outcome, config, data)
        run.draw(outcome, data)
        return run.finish(outcome.metrics, backend=outcome.backend, checks=outcome.checks)
