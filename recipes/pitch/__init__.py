"""Learn pitch from the mean rates of the auditory nerve, with no labels (Ahmad et al., 2016).

A competitive layer hears harmonic tones. If their spectral slopes vary, it also places tones that
lack the fundamental. One layer is trained for each kind of slope, beside an untrained one.
"""

import math
import time
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from spiketorch import experiment as ex
from spiketorch.models import CompetitiveLayer

from . import checks, figures
from .scoring import listen, score
from .stimuli import DECAY, PITCHES, probe_sounds, tones

Regime = Literal["mixed", "flat", "decay-10", "decay-5", "decay-3.3", "steep"]


@dataclass(frozen=True, kw_only=True)
class Config(ex.RunConfig):
    regimes: tuple[Regime, ...] = ("mixed", "flat", "decay-10", "decay-5", "decay-3.3", "steep")
    """The spectral slopes to train on, one layer for each."""
    neurons: int = 200
    """Output neurons; a tenth of them win."""
    fibres: int = 2500
    """Auditory nerve fibres."""
    train_samples: int | None = None
    """Presentations. None: 50 passes over the 21 pitches, or 100 for mixed."""
    learning_rate: float = 0.25
    """The Hebbian rate k."""
    slope: float = 17.45
    """The sigmoid's slope β."""
    seeds: int = 3
    """Report means over this many seeds, from --seed on. The figures show the first."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_positive("fibres", "train_samples", "slope", "seeds")
        self.require_positive("learning_rate", or_zero=True)
        if self.neurons < 15:
            raise ValueError(
                f"--neurons must be at least 15, got {self.neurons}; with fewer, no neuron's rate "
                "can exceed 0.5"
            )
        if not self.regimes:
            raise ValueError("--regimes needs at least one regime, such as mixed")
        if self.backend is not None:
            raise ValueError(
                "pitch has no spiking neurons, so --backend has no effect; leave it out"
            )


def main(config: Config) -> dict[str, Any]:
    with ex.Run("pitch", config) as run:
        print(f"pitch: {config.fibres:,} fibres, {config.neurons:,} neurons, {config.seeds} seeds")
        sounds = probe_sounds(config.fibres)
        metrics, states, maps, audits = {}, {}, {}, []
        for regime in dict.fromkeys((*config.regimes, "untrained")):
            scores = []
            for seed in range(config.seed, config.seed + config.seeds):
                first = seed == config.seed
                torch.manual_seed(seed)
                layer, cost = build(config), {}
                if regime != "untrained":
                    board = run.board(regime) if first else ex.Board()
                    ms, found = train(layer, regime, config, sounds, board)
                    audits.append(found)
                    cost = {"train_ms_per_sample": ms, "tied_updates": int(found[:, 3].sum())}
                    cost["train_samples"] = len(found)
                rates = listen(layer, sounds)
                scores.append(score(rates) | cost)
                if first:
                    states[regime], maps[regime] = layer.cpu().state_dict(), rates
            metrics[regime] = ex.over_seeds(scores)
            print(f"  {regime}: {metrics[regime]['median_cell_bits']:.2f} bits", flush=True)

        run.checkpoint(states)
        run.figure("sounds", figures.sounds(sounds))
        run.figure("responses", figures.responses(maps, PITCHES))
        run.figure("information", figures.information(metrics, PITCHES))
        shown = config.regimes[0]
        run.figure("weights", figures.weights(states[shown]["weight"], maps[shown], shown))
        verdicts = checks.of_run(metrics, torch.cat(audits))
        return run.finish(metrics, backend="torch", checks=verdicts)


def build(config: Config) -> CompetitiveLayer:
    layer = CompetitiveLayer(
        config.fibres, config.neurons, slope=config.slope, lr=config.learning_rate
    )
    return layer.to(config.device)


def train(
    layer: CompetitiveLayer, regime: str, config: Config, sounds: dict[str, Tensor], board: ex.Board
) -> tuple[float, Tensor]:
    """Train `layer`. Return the ms for a presentation, and the audits [presentations, 4]."""
    presentations = config.train_samples or len(PITCHES) * (100 if regime == "mixed" else 50)
    passes = math.ceil(presentations / len(PITCHES))
    order = torch.cat([torch.randperm(len(PITCHES)) for _ in range(passes)])[:presentations]
    found: list[tuple[float, float, bool, bool]] = []
    seconds: list[float] = []
    for chunk in ex.checkpointed(regime, order.split(10 * len(PITCHES)), layer, found, seconds):
        start = time.perf_counter()
        decay = torch.exp(10 * torch.rand(len(chunk), 1)) if regime == "mixed" else DECAY[regime]
        layer.train()
        for x in tones(PITCHES[chunk], decay, config.fibres).to(layer.weight):
            found.append(checks.audit(layer, layer(x)))
        if board:
            metrics = score(listen(layer, sounds))
            numbers = {f"train/{k}": v for k, v in metrics.items() if not isinstance(v, list)}
            board.scalars(numbers, len(found))
            board.histogram("weights/all", layer.weight.flatten()[::11], len(found))
        seconds.append(time.perf_counter() - start)
    return 1000 * sum(seconds) / presentations, torch.tensor(found)
