"""Let Mitchell's spiking network grow and lose neurons, and compare it with one that does not.

Each seed trains the same initial network on the same rows three times: without neurogenesis, with
a stable setting, and with the published one (Mitchell, 2022). Reports the paired gain in accuracy
and how often a network loses every path from input to output; draws and animates the graph.
"""

import time
from dataclasses import astuple, dataclass, field, replace
from typing import Any, Literal

import torch

import spiketorch as st
from spiketorch import experiment as ex
from spiketorch.data import Splits
from spiketorch.models import Mitchell
from spiketorch.recipes._neurogenesis import checks, figures

PUBLISHED = {"tau_n": 100.0, "n_d": 0.05, "s_n": 1.0, "s_d": 1.5, "s_max": 4}
FRAMES = 50
PRUNE_EVERY = 100  # rows; the rule has zeroed those weights already, so this only tidies up


@dataclass(frozen=True, kw_only=True)
class Config(ex.TableConfig):
    train_samples: int | None = 500
    """Train on at most this many rows. None: all."""
    test_samples: int | None = 500
    """Score on at most this many rows. None: all."""
    seeds: int = 20
    """Repeat with this many seeds, from --seed on, and report means with 95% intervals."""
    settings: tuple[Literal["stable", "published"], ...] = ("stable", "published")
    """What to compare with no neurogenesis. The flags below change stable alone."""
    tau_n: float = 10_000.0
    """The modulator's time constant, in ms."""
    n_d: float = 0.05
    """A hidden neuron dies when its modulator falls below this. Negative: never."""
    birth_rate: float = 0.05
    """Births a second."""
    t_max: float = 75_000.0
    """No birth is later than this, in ms. A row takes 500."""
    seek: Literal["active", "inactive"] = "active"
    """Which neurons a newborn is placed among."""
    sigma_n: float = 0.0
    """The noise on their weights in its position."""
    s_n: float = 1.0
    """The power of a partner's modulator in the chance of a synapse."""
    s_d: float = 1.5
    """How fast that chance falls with distance."""
    s_max: int = 4
    """A newborn's synapses, at most."""
    direction: Literal["forward", "random"] = "forward"
    """forward points each new synapse towards the outputs."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_positive("seeds", "tau_n")
        self.require_positive("birth_rate", "t_max", "sigma_n", "s_n", "s_d", "s_max", or_zero=True)
        if not self.n_d <= 1:
            raise ValueError(f"--n-d must be at most 1, got {self.n_d}")
        if not self.settings or len(set(self.settings)) < len(self.settings):
            raise ValueError("--settings needs at least one setting, and each only once")

    def mechanism(self, setting: str) -> dict[str, Any]:
        """The keywords of `st.Neurogenesis`."""
        own = (*PUBLISHED, "birth_rate", "t_max", "seek", "sigma_n", "direction")
        return PUBLISHED if setting == "published" else {key: getattr(self, key) for key in own}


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
    net = Mitchell(data.train.inputs.shape[1], outputs=len(data.classes)).to(config.device)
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


def evaluate(config: Config) -> dict[str, dict[str, Any]]:
    """Each setting's metrics, as means over the seeds. Writes nothing; a sweep calls it."""
    with st.backend(config.backend):
        seeds = [one_seed(replace(config, seed=config.seed + k)) for k in range(config.seeds)]
    return {name: ex.over_seeds([trials[name].metrics for trials in seeds]) for name in seeds[0]}


def warm_up(config: Config, data: Splits) -> None:
    """Compile the kernels of training, so that no seed's time includes that."""
    for setting in ("without", config.settings[0]):
        net = build(config, data, setting).net
        net.present(net.encode(data.train.inputs[:1]))


def keep_first(
    run: ex.Run, config: Config, data: Splits, trials: dict[str, Trial]
) -> list[ex.Check]:
    """Save and draw the first seed's networks, and check edits on one of them."""
    run.checkpoint({name: trial.state for name, trial in trials.items()})
    films = {name: trial.frames for name, trial in trials.items() if trial.growth}
    run.figure("graph", figures.graphs(films))
    run.animation("growth", figures.frames(films), frame_ms=200)
    setting = config.settings[0]
    return checks.of_edits(trials[setting].growth, build(config, data, setting).growth)


def main(config: Config) -> dict[str, Any]:
    data = config.load_data()
    with ex.Run("neurogenesis", config) as run:
        print(f"neurogenesis on {data.name}, scored on {len(data.test):,} {config.score_on} rows")
        warm_up(config, data)
        seeds: list[dict[str, Any]] = []
        for index in ex.checkpointed("seeds", range(config.seeds), seeds, data=data.train):
            trials = one_seed(replace(config, seed=config.seed + index), films=index == 0)
            scores = [f"{name} {t.metrics['accuracy']:.1%}" for name, t in trials.items()]
            print(f"  seed {config.seed + index}: {', '.join(scores)}", flush=True)
            for name, trial in trials.items():
                run.board(name).scalars(trial.metrics, index)
            edits = [] if index else keep_first(run, config, data, trials)
            seeds.append(
                {
                    "metrics": {name: trial.metrics for name, trial in trials.items()},
                    "births": [trial.births.record() for trial in trials.values() if trial.births],
                    "edits": [astuple(check) for check in edits],
                    "backend": trials[config.settings[0]].backend,
                }
            )
        each = {name: [seed["metrics"][name] for seed in seeds] for name in seeds[0]["metrics"]}
        metrics = {name: ex.over_seeds(runs) for name, runs in each.items()}
        run.figure("comparison", figures.comparison(each, metrics))

        found = checks.of_births([births for seed in seeds for births in seed["births"]])
        found += [ex.Check(*check) for check in seeds[0]["edits"]]
        found.append(ex.Check.at_least("seeds compared", config.seeds, 20))
        return run.finish(metrics, backend=seeds[0]["backend"], checks=found)


if __name__ == "__main__":
    raise SystemExit(ex.launch(main))
