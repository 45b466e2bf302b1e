"""Training and scoring Mitchell's network on a table, with and without neurogenesis."""

import time
from dataclasses import dataclass, field
from typing import Any

import torch

import spiketorch as st
from spiketorch import experiment as ex
from spiketorch.data import Splits
from spiketorch.models import Mitchell

from . import checks, figures
from .config import Config

FRAMES = 50
PRUNE_EVERY = 100  # rows; the rule has zeroed those weights already, so this only tidies up


@dataclass
class Trial:
    """One network, trained and scored."""

    net: Mitchell
    growth: st.Neurogenesis | None
    births: checks.Births | None = None
    frames: list[figures.Graph] = field(default_factory=list)
    metrics: dict[str, Any] = field(default_factory=dict)
    state: dict[str, Any] = field(default_factory=dict)
    backend: str = ""


def build(config: Config, data: Splits, setting: str) -> Trial:
    """Every setting starts from the same weights, and then draws the same input spikes."""
    torch.manual_seed(config.seed)
    features, classes = data.train.inputs.shape[1], len(data.classes)
    net = Mitchell(features, outputs=classes, refractory=config.refractory).to(config.device)
    if setting == "without":
        return Trial(net, None)
    generator = torch.Generator().manual_seed(config.seed ^ 0x5EED)
    growth = st.Neurogenesis(net, **config.mechanism(setting), generator=generator)
    return Trial(net, growth, checks.Births(growth))


def train_and_score(config: Config, data: Splits, setting: str, *, films: bool = False) -> Trial:
    trial = build(config, data, setting)
    net, growth, prune = trial.net, trial.growth, st.Pruning()
    rates, every = net.encode(data.train.inputs), -(-len(data.train) // FRAMES)
    started = time.process_time()
    with st.carry(net):
        for done, row in enumerate(rates.split(1), start=1):
            if films and growth and (done - 1) % every == 0:
                trial.frames.append(figures.Graph.of(growth))
            net.present(row, run=trial.births.run if trial.births else None)
            if growth and (done % PRUNE_EVERY == 0 or done == len(rates)):
                prune(net)
    seconds = time.process_time() - started
    if films and growth:
        trial.frames.append(figures.Graph.of(growth))

    seen = net.eval().present(rates).counts.cpu(), data.train.labels
    vote, linear = ex.Vote.fit(*seen), ex.Linear.fit(*seen)
    counts, spikes, _, trial.backend = net.present(net.encode(data.test.inputs))
    trial.metrics = {
        "accuracy": ex.accuracy(vote.predict(counts.cpu()), data.test.labels),
        "accuracy_linear": ex.accuracy(linear.predict(counts.cpu()), data.test.labels),
        "collapse_rate": float(not net.has_path()),
        "hidden_neurons": len(growth.cells["hidden"]) if growth else net.populations["hidden"].size,
        "unpruned_synapses": sum(int(k.weight.count_nonzero()) for k in net.projections.values()),
        "births": growth.births if growth else 0,
        "deaths": growth.deaths if growth else 0,
        "spikes_per_sample": float(spikes.mean()),
        "train_ms_per_sample": 1000 * seconds / len(rates),
    }
    trial.state = {"model": (growth or net).state_dict(), "neuron_labels": vote.neuron_labels}
    return trial


def one_seed(config: Config, *, films: bool = False) -> dict[str, Trial]:
    data = config.load_data()
    trials = {
        setting: train_and_score(config, data, setting, films=films)
        for setting in ("without", *config.settings)
    }
    for setting in config.settings:
        own, base = trials[setting].metrics, trials["without"].metrics
        own["accuracy_gain"] = own["accuracy"] - base["accuracy"]
        own["accuracy_linear_gain"] = own["accuracy_linear"] - base["accuracy_linear"]
    return trials


def warm_up(config: Config, data: Splits) -> None:
    """Compile the kernels of training, so that no seed's time includes that."""
    for setting in ("without", config.settings[0]):
        net = build(config, data, setting).net
        net.present(net.encode(data.train.inputs[:1]))
