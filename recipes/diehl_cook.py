"""Learn digits by STDP, with no labels (Diehl and Cook, 2015).

Labels only name the neurons afterwards, from training images; the named neurons then vote.
--architecture conv repeats the competition at every position, under shared filters.
"""

import copy
import math
import time
from dataclasses import dataclass, fields, replace
from typing import Any, Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

import spiketorch as st
from spiketorch import experiment as ex
from spiketorch.data import Split, Splits
from spiketorch.models import DiehlCook, Response
from spiketorch.recipes import _diehl_cook_conv as conv

RULES = {
    "triplet": st.TripletSTDP,
    "power-law": st.PowerLawSTDP,
    "exponential": st.ExponentialSTDP,
    "pre-post": st.PrePostSTDP,
}
PUBLISHED = {100: 0.829, 400: 0.870, 1600: 0.919, 6400: 0.950}
MIN_PRESENTATIONS = 16_000  # by default; four passes over mnist-5k
LABEL_SAMPLES = 20_000
IMAGES_A_RUN = 50  # weak images are shown again after these
CHECKED_FROM = 10_000  # presentations, after which the acceptance checks apply


@dataclass(frozen=True, kw_only=True)
class Config(ex.ImageConfig):
    architecture: Literal["dense", "conv"] = "dense"
    """dense: the paper's network. conv: 5×5 filters that compete locally, and a linear readout."""
    filters: int = 32
    """The filters of conv."""
    neurons: int = 400
    """Excitatory neurons; there are as many inhibitory ones."""
    rule: Literal["triplet", "power-law", "exponential", "pre-post"] = "triplet"
    """Which of the paper's four STDP rules learns."""
    preset: Literal["paper", "tuned"] = "paper"
    """Where the next eight flags take their values from when they are None."""
    learning_rate: float | None = None
    """A factor on the rule's learning rates."""
    final_learning_rate: float | None = None
    """A further factor, reached at the end of training."""
    theta_plus: float | None = None
    """What a spike adds to its neuron's threshold, in mV."""
    inhibition: float | None = None
    """The weight of lateral inhibition."""
    image_length: float | None = None
    """Scale every image to this Euclidean length, in pixel units; 0 leaves images as they are."""
    weight_length: float | None = None
    """Scale each neuron's weights to this Euclidean length; 0 scales their sum to 78 instead."""
    tau_theta: float | None = None
    """The time in which a threshold's growth decays, in ms."""
    level_thresholds: bool | None = None
    """After training, set every threshold to their mean."""
    beta: float = 0.5
    """The weight dependence of the exponential rule."""
    max_delay: float = 0.0
    """Input delays are uniform up to this, in ms. The paper has 10; 0 is faster."""
    batch_size: int = 1
    """Images shown at once; their weight updates add up."""
    label_samples: int | None = None
    """Fit the readout on at most this many training images.
    None: 40 a neuron and at least 20,000, or all for conv."""
    control: bool = True
    """Also score a network that cannot learn: conv, or 400 neurons from 10,000 presentations."""
    baselines: bool = False
    """Also score a linear readout, and all three readouts of the network before training."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_positive("neurons", "filters", "batch_size", "label_samples", "tau_theta")
        self.require_positive(*preset(self), "beta", "max_delay", or_zero=True)
        both = {"architecture", "learning_rate", "label_samples", "control"}
        both |= {field.name for field in fields(ex.ImageConfig)}
        for field in fields(self):
            owner = "conv" if field.name == "filters" else "dense"
            is_set = getattr(self, field.name) != field.default
            if is_set and field.name not in both and owner != self.architecture:
                flag = field.name.replace("_", "-")
                raise ValueError(f"--{flag} applies only with --architecture {owner}; leave it out")


def preset(config: Config) -> dict[str, Any]:
    """The preset's values, with those that the config sets in their place."""
    values = {
        "learning_rate": 1.0,
        "final_learning_rate": 1.0,
        "theta_plus": 0.05,
        "inhibition": 17.0,
        "image_length": 0.0,
        "weight_length": 0.0,
        "tau_theta": 1e7,
        "level_thresholds": False,
    }
    if config.preset == "tuned":
        # The fewer presentations a neuron gets, the more each must move it. Thresholds have
        # forgotten the start after three time constants: 60,000 presentations up to 400 neurons.
        slowness = max(config.neurons / 400, 1.0)
        presentations = config.train_samples or MIN_PRESENTATIONS
        haste = 150 * config.neurons / presentations
        threshold_haste = 150 * config.neurons / min(presentations, 60_000 * slowness)
        values = {
            "learning_rate": min(1.4 * haste**0.5, 4.0),
            "final_learning_rate": 0.1,
            "theta_plus": min(0.05 * threshold_haste ** (2 / 3), 0.5),
            "inhibition": 40.0,
            "image_length": 2350.0,
            "weight_length": 5.0,
            "tau_theta": 1e7 * slowness,
            "level_thresholds": True,
        }
    return values | {key: given for key in values if (given := getattr(config, key)) is not None}


def resolve(config: Config, images: int) -> Config:
    """The config with every choice spelled out, for a training set of this many images."""
    config = replace(config, train_samples=config.train_samples or max(images, MIN_PRESENTATIONS))
    named = config.label_samples or max(LABEL_SAMPLES, 40 * config.neurons)
    return replace(config, **preset(config), label_samples=named)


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


def likeness(weight: Tensor, neuron_labels: Tensor, split: Split) -> float:
    """The mean correlation of a named neuron's weights with the mean image of its class."""
    total = 0.0
    for label in neuron_labels[neuron_labels >= 0].unique():
        mean_image = split.inputs[split.labels == label].float().mean(0)
        rows = torch.cat([mean_image[None], weight[neuron_labels == label]])
        total += float(rows.corrcoef()[0, 1:].nan_to_num().sum())
    return total / max(int((neuron_labels >= 0).sum()), 1)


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
    broken = int((~weight.isfinite() | (weight < 0)).sum())
    outcome.checks.append(ex.Check.at_most("weights that are negative or not finite", broken, 0))
    if trained["train_samples"] >= CHECKED_FROM:
        value = likeness(weight, vote.neuron_labels, named)
        outcome.checks.append(ex.Check.at_least("weights correlate with their class", value, 0.5))
    if untrained is not None:  # last, so that its random numbers change nothing above
        readouts = ex.Readouts(vote, likelihood, ex.Linear.fit(seen, named.labels))
        state |= readouts.state()
        metrics |= readouts.accuracies(counts, labels)
        metrics |= score_untrained(untrained.eval(), named, data.test)
    return outcome


def add_control(outcome: ex.Outcome, config: Config, data: Splits) -> None:
    """Score the same network with its learning rates at 0; its thresholds still adapt."""
    frozen = replace(config, learning_rate=0.0, train_samples=CHECKED_FROM, baselines=False)
    seen = replace(data, train=data.train[:CHECKED_FROM])
    control = train_and_score(frozen, seen, ex.Board()).metrics["accuracy"]
    outcome.metrics["accuracy_without_learning"] = control
    gain = outcome.metrics["accuracy"] - control
    outcome.checks.append(ex.Check.at_least("accuracy gained by learning", gain, 0.2))


def predictor(saved: ex.Saved) -> ex.Predictor:
    if saved.flags.get("architecture") == "conv":
        return conv.predictor(saved.config(Config), saved.state)
    # The settings as they were in training, whatever a preset has become since.
    net = build(replace(saved.config(Config), **saved.state["settings"])).eval()
    net.load_state_dict(saved.state["model"])
    vote = ex.Vote(saved.state["neuron_labels"])
    return lambda images: vote.predict(net.present(net.encode(images)).counts)


def main(config: Config) -> dict[str, Any]:
    if config.architecture == "conv":
        return conv.main(config)
    data = config.load_data()
    config = resolve(config, len(data.train))
    with ex.Run("diehl-cook", config) as run:
        print(
            f"diehl-cook on {data.name}: {config.neurons:,} neurons, {config.rule} rule, "
            f"{config.preset} preset, scored on {config.score_on} images"
        )
        outcome = train_and_score(config, data, run.board())
        run.checkpoint(outcome.state, classifies=data)
        metrics = outcome.metrics
        if config.control and config.neurons == 400 and metrics["train_samples"] >= CHECKED_FROM:
            add_control(outcome, config, data)
        if data.name == "mnist" and config.neurons in PUBLISHED:
            metrics["accuracy_published"] = PUBLISHED[config.neurons]
        run.draw(outcome, data)
        return run.finish(metrics, backend=outcome.backend, checks=outcome.checks)


if __name__ == "__main__":
    raise SystemExit(ex.launch(main))
