"""Growth by imprinting, of our own design, on classes that arrive two at a time.

A Diehl-Cook network sees each image once. At a steady rate, the images that evoked fewest spikes
found neurons, whose weights are a blurred copy of them. Labels only order the images, and name
the neurons afterwards.
"""

import math
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

import spiketorch as st
from spiketorch import experiment as ex
from spiketorch.data import Split, Splits
from spiketorch.models import DiehlCook

from . import checks, figures
from .config import FOUNDERS, Config

PAIRS, SIDE = 5, 28
BLOCK = 10  # images between two rounds of births
FIXED_BLOCK = 50  # images after which a fixed network sees the weak ones again
SHOW, REST = 350.0, 150.0  # ms
WEIGHT_LENGTH, INHIBITION, TO_PARTNER = 5.0, 40.0, 10.4
SCORING_THETA = 35.0  # mV; uneven thresholds share out the learning, but would bias the vote


class Learning(NamedTuple):
    theta: float
    """The threshold's offset at the start, or at birth, in mV."""
    theta_plus: float
    """What a spike adds to it."""
    learning_rate: float
    """A factor on the rule's rates."""


# By the number of images, each the best that we found for 200 neurons on validation images, with
# seeds from 100. Any other number of images takes the nearer entry.
TUNED = {
    500: {
        "grown": Learning(30.0, 0.2, 2.0),
        "fixed": Learning(30.0, 0.15, 5.0),
        "fixed-shuffled": Learning(20.0, 0.3, 3.0),
    },
    2000: {
        "grown": Learning(30.0, 0.1, 2.0),
        "fixed": Learning(20.0, 0.04, 1.2),
        "fixed-shuffled": Learning(20.0, 0.3, 4.0),
    },
}


class Arm(NamedTuple):
    births: Literal["novel", "random"] | None
    shuffled: bool
    against: str | None = None
    """The arm from which its gain is counted."""


ARMS = {
    "grown": Arm("novel", False, "fixed"),
    "fixed": Arm(None, False),
    "random-births": Arm("random", False, "fixed"),
    "grown-shuffled": Arm("novel", True, "fixed-shuffled"),
    "fixed-shuffled": Arm(None, True),
}


class Imprinting(DiehlCook):
    """Diehl and Cook's network, which can take on a neuron for an image."""

    def __init__(self, neurons: int, learning: Learning) -> None:
        rule = st.TripletSTDP()
        for name in ("lr_pre", "lr_post"):
            setattr(rule, name, learning.learning_rate * getattr(rule, name))
        super().__init__(
            neurons,
            rule=rule,
            theta_plus=learning.theta_plus,
            inhibition=INHIBITION,
            image_length=2350.0,
            weight_length=WEIGHT_LENGTH,
        )
        self.newborn_theta = learning.theta
        self.populations["exc"].neuron.theta.fill_(learning.theta)

    @property
    def neurons(self) -> int:
        return self.populations["exc"].size

    @property
    def input_weight(self) -> Tensor:
        """The weights [neurons, pixels]; a copy once growth has made a list of them."""
        link = self.projections["pixels->exc"]
        if link.weight.ndim == 2:
            return link.weight
        pixels, neurons = link.edges()
        return link.weight.new_zeros(self.neurons, SIDE**2).index_put(
            (neurons, pixels), link.weight
        )

    def imprint(self, images: Tensor) -> None:
        """Add a neuron for each of `images` [n, pixels], with an inhibitory partner."""
        blurred = avg_pool2d(images.float().view(-1, 1, SIDE, SIDE), 3, stride=1, padding=1)
        weight = WEIGHT_LENGTH * torch.nn.functional.normalize(blurred.flatten(1))
        new = self.add_neurons("exc", len(images), values={"exc.theta": self.newborn_theta})
        self.add_neurons("inh", len(images))
        post, pre = torch.cartesian_prod(new, torch.arange(SIDE**2)).T
        self.add_synapses("pixels->exc", pre, post, weight=weight.flatten())
        self.add_synapses("exc->inh", new, new, weight=TO_PARTNER)
        pre, post = torch.cartesian_prod(*[torch.arange(self.neurons)] * 2).T
        missing = (pre != post) & (torch.maximum(pre, post) >= new[0])
        self.add_synapses("inh->exc", pre[missing], post[missing], weight=INHIBITION)


def load(config: Config) -> Splits:
    """All images; each seed draws its own from them."""
    flags = {name: getattr(config, name) for name in ("dataset", "data", "seed", "score_on")}
    data = ex.ImageConfig(**flags).load_data()
    most = PAIRS * int((data.train.labels // 2).bincount().min())
    if not config.neurons <= (config.train_samples or 0) <= most:
        raise ValueError(
            f"--train-samples must be from {config.neurons:,} to {most:,}, got "
            f"{config.train_samples}. Each of --neurons needs an image, and {data.name} has no "
            "more for an equal share of each pair of classes"
        )
    return data


def in_pairs(split: Split, count: int) -> Split:
    """`count` random images: a fifth of the classes 0 and 1, then a fifth of 2 and 3, and so on."""
    drawn = split[torch.randperm(len(split))]
    shares = torch.arange(count).remainder(PAIRS).bincount().tolist()
    parts = [(drawn.labels // 2 == pair).nonzero()[:n, 0] for pair, n in enumerate(shares)]
    return drawn[torch.cat(parts)]


def learning_of(config: Config, name: str) -> Learning:
    images = config.train_samples or 1
    tuned = TUNED[min(TUNED, key=lambda length: abs(math.log(length / images)))]
    if ARMS[name].births:
        return tuned["grown"]
    given = {field: getattr(config, f"fixed_{field}") for field in Learning._fields}
    return tuned[name]._replace(**{k: v for k, v in given.items() if v is not None})


def grow(net: Imprinting, images: Tensor, neurons: int, *, at_random: bool) -> None:
    """One pass, which ends with `neurons`. They copy the least familiar images, or random ones."""
    net.allow_growth()
    births, founders, seen = neurons - net.neurons, net.neurons, 0
    lots = torch.randperm(len(images)) < births
    for block, drawn in zip(images.split(BLOCK), lots.split(BLOCK), strict=True):
        # Not `present`, whose brighter repeats would hide how unfamiliar an image is.
        shown = st.Schedule(net.encode(block), hold=SHOW, rest=REST)
        out = net.run(shown.duration, {"pixels": shown}, record=["exc.binned"], every=SHOW + REST)
        seen += len(block)
        due = founders + births * seen // len(images) - net.neurons
        spikes = out["exc.binned"].sum((1, 2)).cpu()
        chosen = block[drawn] if at_random else block[spikes.argsort(stable=True)[:due]]
        if len(chosen):
            net.imprint(chosen)


def train(config: Config, name: str, images: Tensor) -> Imprinting:
    births = ARMS[name].births
    net = Imprinting(FOUNDERS if births else config.neurons, learning_of(config, name))
    with st.carry(net.to(config.device)):
        if births:
            grow(net, images, config.neurons, at_random=births == "random")
        else:
            for block in images.split(FIXED_BLOCK):
                net.present(net.encode(block)[:, None])
    net.populations["exc"].neuron.theta.fill_(SCORING_THETA)
    return net.eval()


def train_and_score(config: Config, name: str, stream: Split, test: Split) -> ex.Outcome:
    torch.manual_seed(config.seed)
    if ARMS[name].shuffled:
        stream = stream[torch.randperm(len(stream))]
    net = train(config, name, stream.inputs)
    seen, scored = (
        st.models.Response.join(net.present(net.encode(x)) for x in split.inputs.split(500)).cpu()
        for split in (stream, test)
    )
    vote = ex.Vote.fit(seen.counts, stream.labels)
    predictions = vote.predict(scored.counts)
    metrics = {"accuracy": ex.accuracy(predictions, test.labels), "neurons": net.neurons}
    metrics |= {"train_samples": len(stream), "test_samples": len(test)}
    state = {"model": net.cpu().state_dict(), "neuron_labels": vote.neuron_labels}
    return ex.Outcome(metrics, state, predictions, net.input_weight, scored.backend)


def one_seed(config: Config, data: Splits) -> dict[str, ex.Outcome]:
    """Every network learns from the same images, and is scored on the same ones."""
    torch.manual_seed(config.seed)
    stream = in_pairs(data.train, config.train_samples or 0)
    test = data.test[torch.randperm(len(data.test))[: config.test_samples]]
    outcomes: dict[str, ex.Outcome] = {
        name: train_and_score(config, name, stream, test) for name in config.networks
    }
    for name, outcome in outcomes.items():
        if other := outcomes.get(ARMS[name].against or ""):
            gain = outcome.metrics["accuracy"] - other.metrics["accuracy"]
            outcome.metrics["accuracy_gain"] = gain
    return outcomes


def evaluate(config: Config) -> dict[str, dict[str, Any]]:
    data = load(config)
    seeds = [one_seed(replace(config, seed=config.seed + k), data) for k in config.each_seed]
    return ex.over_seeds([{name: own.metrics for name, own in seed.items()} for seed in seeds])


def main(config: Config) -> dict[str, Any]:
    data = load(config)
    with ex.Run("neurogenesis", config) as run:
        print(f"growth by imprinting (our design) on {data.name}, {config.score_on} images scored")
        seeds: list[dict[str, Any]] = []
        for index in ex.checkpointed("streams", config.each_seed, seeds, data=data.train):
            outcomes = one_seed(replace(config, seed=config.seed + index), data)
            scores = [f"{name} {own.metrics['accuracy']:.1%}" for name, own in outcomes.items()]
            print(f"  seed {config.seed + index}: {', '.join(scores)}", flush=True)
            for name, own in outcomes.items():
                run.board(name).scalars(own.metrics, index)
                if not index:
                    run.figure("weights", ex.plots.fields(own.fields), name)
            if not index:
                run.checkpoint({name: own.state for name, own in outcomes.items()})
            metrics = {name: own.metrics for name, own in outcomes.items()}
            seeds.append({"metrics": metrics, "backend": outcomes[config.networks[0]].backend})
        each = {name: [seed["metrics"][name] for seed in seeds] for name in seeds[0]["metrics"]}
        means = {name: ex.over_seeds(runs) for name, runs in each.items()}
        run.figure("comparison", figures.incremental(each, means))
        found = checks.of_gain(config, means)
        return run.finish(means, backend=seeds[0]["backend"], checks=found)
