"""Circuit A of Ahmad (2019) as a classifier of images: `spiketorch ei-balance --task mnist`.

The circuit learns with no labels. They only fit the readouts afterwards, on training images.
It codes patches of an image, as in the thesis, or with `whole_image` the image at once.
"""

import copy
import math
import time
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

import spiketorch as st
from spiketorch import experiment as ex
from spiketorch.data import Split, Splits
from spiketorch.models import BalancedCircuitA, Response

from . import patch_code

TOTAL_RATE = 7800.0  # Hz, of all of a whole image's pixels together
HOLD = 50.0  # ms of input for a training stimulus
IMAGES_A_RUN = 500
STIMULI_A_RUN = 5000  # at most, when scoring
MIN_PRESENTATIONS = 16_000  # by default; four passes over mnist-5k
LIT_SHARE = 0.1  # figures leave out pixels lit in fewer images, whose weights hardly move


class Form(NamedTuple):
    """What differs between coding patches and whole images. We chose it on validation images."""

    neurons: int
    alpha_plus: float
    window: float
    inputs: int
    initial_scale: float
    stimuli: int
    """How many stimuli are shown for each presentation of a training image."""
    least_on_mnist: float


PATCHES = Form(64, 0.15, 75.0, patch_code.SIDE**2, 0.3, patch_code.SHOWN, 0.97)
WHOLE = Form(400, 0.05, 200.0, patch_code.IMAGE_SIDE**2, 1.0, 1, 0.9)


@dataclass(frozen=True, kw_only=True)
class Config(ex.ImageConfig):
    whole_image: bool = False
    """Show the circuit whole images, and not patches."""
    neurons: int | None = None
    """Neurons in the circuit. None: 64, or 400 for whole images."""
    alpha_plus: float | None = None
    """The excitatory rule's α₊, about the largest weight that it sustains. None: 0.15, or 0.05
    for whole images."""
    lr_exc: float | None = None
    """The excitatory rule's learning rate. None: suited to the number of presentations."""
    lr_inh: float = 1e-3
    """The inhibitory rule's learning rate."""
    target_rate: float = 5.0
    """The rate at which inhibition holds each neuron, in Hz."""
    dt: float = 1.0
    """The time step, in ms."""
    window: float | None = None
    """The readouts see the spikes that a stimulus evokes in this many ms. None: 75, or 200 for
    whole images."""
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

    def former_defaults(self) -> dict[str, Any]:
        return {"whole_image": True}

    @property
    def form(self) -> Form:
        """The form, with the values that flags give."""
        given = {name: getattr(self, name) for name in ("neurons", "alpha_plus", "window")}
        own = WHOLE if self.whole_image else PATCHES
        return own._replace(**{name: value for name, value in given.items() if value})


def resolve(config: Config, images: int) -> Config:
    """The config with every choice spelled out, for a training set of this many images."""
    form, presentations = config.form, config.train_samples or max(images, MIN_PRESENTATIONS)
    # Fewer stimuli need a higher rate. But from full-sized weights inhibition overshoots for the
    # first thousand, and a high rate then drains them, so a run that ends soon must go gently.
    if config.whole_image:
        suited = min(150 / presentations, 0.01, presentations / 400_000)
    else:
        suited = min(60 / (presentations * form.stimuli), 0.004)
    lr_exc = suited if config.lr_exc is None else config.lr_exc
    config = replace(config, neurons=form.neurons, alpha_plus=form.alpha_plus, window=form.window)
    return replace(config, train_samples=presentations, lr_exc=lr_exc)


def build(config: Config) -> BalancedCircuitA:
    """The untrained circuit. Its inputs learn only if `config` has an `lr_exc`; see `resolve`."""
    form = config.form
    net = BalancedCircuitA(
        form.neurons,
        inputs=form.inputs,
        alpha_plus=form.alpha_plus,
        lr_exc=config.lr_exc or 0.0,
        lr_inh=config.lr_inh,
        target_rate=config.target_rate,
        dt=config.dt,
    )
    net.input_weight.mul_(form.initial_scale)
    return net.to(config.device)


def encode(net: BalancedCircuitA, stimuli: Tensor) -> Tensor:
    """Whole images or patches [n, inputs] as rates, up to one spike a step; black is silent."""
    pixels = stimuli.to(net.input_weight)
    if pixels.shape[1] == PATCHES.inputs:
        rates = patch_code.rates(pixels)
    else:
        total = pixels.sum(1, keepdim=True)
        rates = pixels * (TOTAL_RATE / total.masked_fill(total == 0, 1))
    return rates.clamp(max=1000 / net.dt)


def views(config: Config, images: Tensor) -> Tensor:
    """The stimuli [n, places, inputs] by which each of `images` is scored."""
    return images[:, None] if config.whole_image else patch_code.cut(images)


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
            shown = chunk.inputs if config.whole_image else patch_code.draw(chunk.inputs)
            stimuli = st.Schedule(encode(net, shown), hold=hold)
            out = net.run(stimuli.duration, {"inputs": stimuli}, record=["cells.count"])
            rate = 1000 * float(out["cells.count"].mean()) / stimuli.duration
            training.log(rate_hz=rate)
            if training.done + len(chunk) > 0.75 * presentations:
                late_rates.append(rate)
    return {**training.metrics(), "rate_hz": sum(late_rates) / len(late_rates)}


def respond(net: BalancedCircuitA, images: Tensor, config: Config, title: str) -> Response:
    """Show each image, or each of its patches, to the frozen network from rest."""
    record = [f"{name}.count" for name in net.populations]
    responses = []
    with ex.progress(title, len(images)) as bar:
        at_once = IMAGES_A_RUN if config.whole_image else STIMULI_A_RUN // patch_code.PLACES
        for batch in images.split(at_once):
            rates = encode(net, views(config, batch).flatten(0, 1))
            out = net.run(config.form.window, {"inputs": rates}, record=record)
            cells = out["cells.count"].unflatten(0, (len(batch), -1))
            spikes = cells.sum((1, 2))
            # Every spike reaches every cell, but for the one that fired it.
            sent = torch.cat(list(out.values()), 1).view(len(batch), -1).sum(1)
            operations = sent * cells.shape[2] - spikes
            counts = cells[:, 0] if config.whole_image else patch_code.pool(cells)
            responses.append(Response(counts, spikes, operations, out.backend).cpu())
            bar.update(len(batch))
    return Response.join(responses)


def rasters(net: BalancedCircuitA, image: Tensor, config: Config) -> dict[str, Tensor]:
    """Every population's spikes [steps, neurons] for one `image`, its patches laid end to end."""
    record = [f"{name}.spikes" for name in net.populations]
    rates = encode(net, views(config, image)[0])
    out = net.run(config.form.window, {"inputs": rates}, record=record)
    return {name: out[f"{name}.spikes"].transpose(0, 1).flatten(0, 1) for name in net.populations}


def fit_readouts(net: BalancedCircuitA, config: Config, split: Split) -> ex.Readouts:
    warm_up(net.eval())
    seen = split[: config.label_samples]
    counts = respond(net, seen.inputs, config, "fitting readouts").counts
    return ex.Readouts.fit(counts, seen.labels)


def train_and_score(config: Config, data: Splits, board: ex.Board) -> ex.Outcome:
    config = resolve(config, len(data.train))
    torch.manual_seed(config.seed)
    net = build(config)
    untrained = copy.deepcopy(net)
    trained = train(net, config, data.train, board)
    readouts = fit_readouts(net, config, data.train)

    start = time.perf_counter()
    response = respond(net, data.test.inputs, config, "scoring")
    predictions, labels = readouts.linear.predict(response.counts), data.test.labels
    seconds = time.perf_counter() - start
    metrics = ex.classifier_metrics(
        predictions, labels, seconds, spikes=response.spikes, operations=response.operations
    )
    metrics |= readouts.accuracies(response.counts, labels) | trained
    state = {"model": net.state_dict(), **readouts.state()}
    fields = net.input_weight.cpu()
    if config.whole_image:
        fields = fields * (data.train.inputs.count_nonzero(0) >= LIT_SHARE * len(data.train))
    outcome = ex.Outcome(metrics, state, predictions, fields, response.backend, dt=net.dt)
    outcome.rasters = rasters(net, data.test.inputs[:1], config)
    if data.name == "mnist" and len(data.train) >= 50_000:
        least = config.form.least_on_mnist
        outcome.checks.append(ex.Check.at_least("accuracy on MNIST", metrics["accuracy"], least))
    if config.baselines:
        readouts = fit_readouts(untrained, config, data.train)
        counts = respond(untrained, data.test.inputs, config, "scoring untrained").counts
        metrics |= readouts.accuracies(counts, labels, "_untrained")
        name = "accuracy gained over the untrained network"
        control = metrics["accuracy_linear_untrained"]
        outcome.checks.append(ex.Check.beats(name, metrics["accuracy"], control, len(labels)))
    return outcome


def add_control(outcome: ex.Outcome, config: Config, data: Splits) -> None:
    """Score the network in which only inhibition learns, which does far better than untrained."""
    frozen = replace(config, lr_exc=0.0, baselines=False)
    control = train_and_score(frozen, data, ex.Board()).metrics["accuracy"]
    outcome.metrics["accuracy_inhibition_only"] = control
    name, accuracy = "accuracy gained by excitatory learning", outcome.metrics["accuracy"]
    outcome.checks.append(ex.Check.beats(name, accuracy, control, len(data.test)))


def pixel_accuracy(config: Config, data: Splits) -> float:
    """The accuracy of the same linear readout on the pixels, with no network."""
    seen = data.train[: config.label_samples]
    predictions = ex.Linear.fit(seen.inputs, seen.labels).predict(data.test.inputs)
    return ex.accuracy(predictions, data.test.labels)


def predictor(saved: ex.Saved) -> ex.Predictor:
    config, state = saved.config(Config), saved.state
    net, readout = build(config).eval(), ex.Linear(state["linear_weight"], state["linear_bias"])
    net.load_state_dict(state["model"])
    return lambda images: readout.predict(respond(net, images, config, "predicting").counts)


def main(config: Config) -> dict[str, Any]:
    config = config.as_begun("ei-balance")
    data = config.load_data()
    config = resolve(config, len(data.train))
    with ex.Run("ei-balance", config) as run:
        print(
            f"ei-balance on {data.name}: {config.neurons:,} neurons on "
            f"{'whole images' if config.whole_image else 'patches'}, "
            f"scored on {config.score_on} images"
        )
        outcome = train_and_score(config, data, run.board())
        run.checkpoint(outcome.state, classifies=data)
        if config.baselines:
            outcome.metrics["accuracy_pixels"] = pixel_accuracy(config, data)
        if config.baselines and outcome.metrics["train_samples"] >= MIN_PRESENTATIONS:
            add_control(outcome, config, data)
        run.draw(outcome, data)
        return run.finish(outcome.metrics, backend=outcome.backend, checks=outcome.checks)
