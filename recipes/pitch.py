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
from torch.nn.functional import normalize, one_hot

import spiketorch as st
from spiketorch import experiment as ex
from spiketorch.models import CompetitiveLayer
from spiketorch.recipes import _pitch_figures as figures

PITCHES = torch.arange(200, 601, 20)  # Hz
HARMONICS = torch.arange(1, 11)
TOLERANCE = 20  # Hz; a decoded pitch this close is correct
LOW = PITCHES <= 300  # where octave errors are counted
# Harmonic n has the amplitude exp(−n/T). Mixed training draws T afresh for every tone.
DECAY = {"steep": 1.0, "decay-3.3": 10 / 3, "decay-5": 5.0, "decay-10": 10.0, "flat": math.inf}
TONES = ("steep", "steep_mf", "flat", "flat_mf")  # mf: the fundamental is missing
REFERENCE = {"steep_mf": "steep", "flat_mf": "flat", "irn": "flat"}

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
            raise ValueError(f"--neurons must be at least 15, or none wins; got {self.neurons}")
        if not self.regimes:
            raise ValueError("--regimes needs at least one regime, such as mixed")
        if self.backend is not None:
            raise ValueError("pitch has no spiking part for --backend to run; leave the flag out")


def tones(pitches: Tensor, decay: Tensor | float, fibres: int, *, missing: bool = False) -> Tensor:
    """Nerve rates [n, fibres] for harmonic tones at `pitches` [n]; `decay` is T, one or [n, 1]."""
    harmonics = HARMONICS[1:] if missing else HARMONICS
    frequencies, bins = (pitches[:, None] * harmonics).unique(return_inverse=True)
    power = torch.exp(-2 * harmonics / decay).expand(bins.shape)
    spectra = torch.zeros(len(pitches), len(frequencies)).scatter(1, bins, power)
    return st.encode.cochlea(spectra, frequencies, fibres)


def rippled_noise(fibres: int) -> Tensor:
    """Nerve rates [pitches, fibres] for noise that was added to its own echo 30 times over."""
    frequencies = torch.arange(10, 20_001, 10, dtype=torch.float64)
    power = torch.cos(math.pi * frequencies / PITCHES[:, None]) ** 60
    return st.encode.cochlea(power, frequencies, fibres).float()


def probe_sounds(fibres: int) -> dict[str, Tensor]:
    """The five sets of test sounds, each [pitches, fibres]."""
    sounds = {
        name: tones(PITCHES, DECAY[name.removesuffix("_mf")], fibres, missing=name.endswith("_mf"))
        for name in TONES
    }
    return sounds | {"irn": rippled_noise(fibres)}


def information(rates: Tensor) -> Tensor:
    """Bits [pitches, neurons] that each neuron's being above 0.5 carries about each pitch.

    `rates` is [sets, pitches, neurons].
    """
    active = (rates > 0.5).double().mean(0)
    given = torch.stack([active, 1 - active])
    overall = given.mean(1, keepdim=True)
    return (given.xlogy(given) - given.xlogy(overall)).sum(0) / math.log(2)


def decode(rates: Tensor, references: Tensor) -> Tensor:
    """For each of `rates` [n, neurons], the pitch whose reference correlates with it best."""
    own, known = (normalize(r - r.mean(1, keepdim=True), dim=1) for r in (rates, references))
    return PITCHES[(own @ known.T).argmax(1)]


def listen(layer: CompetitiveLayer, sounds: dict[str, Tensor]) -> dict[str, Tensor]:
    """The frozen layer's rates [pitches, neurons] for each set of sounds."""
    return {name: layer.eval()(x.to(layer.weight)).cpu() for name, x in sounds.items()}


def score(rates: dict[str, Tensor]) -> dict[str, Any]:
    decoded = {name: decode(rates[name], rates[known]) for name, known in REFERENCE.items()}
    metrics: dict[str, Any] = {
        f"accuracy_{name}": float(((pitch - PITCHES).abs() <= TOLERANCE).double().mean())
        for name, pitch in decoded.items()
    }
    for name in ("steep_mf", "flat_mf"):
        octave_high = (decoded[name] - 2 * PITCHES).abs() <= TOLERANCE
        metrics[f"octave_errors_{name}"] = int(octave_high[LOW].sum())
    for suffix, sets in {"": TONES, "_with_irn": (*TONES, "irn")}.items():
        bits = information(torch.stack([rates[name] for name in sets]))
        metrics[f"median_cell_bits{suffix}"] = float(bits.amax(0).quantile(0.5))
        metrics[f"median_category_bits{suffix}"] = float(bits.amax(1).quantile(0.5))
        metrics[f"category_bits{suffix}"] = bits.amax(1).tolist()
        metrics[f"cell_bits{suffix}"] = bits.amax(0).sort(descending=True).values.tolist()
    return metrics


def train(
    layer: CompetitiveLayer, regime: str, config: Config, sounds: dict[str, Tensor], board: ex.Board
) -> tuple[float, Tensor]:
    """Return the ms a presentation, and after each one what `audit` found, [presentations, 4]."""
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
            found.append(audit(layer, layer(x)))
        if board:
            metrics = score(listen(layer, sounds))
            numbers = {f"train/{k}": v for k, v in metrics.items() if not isinstance(v, list)}
            board.scalars(numbers, len(found))
            board.histogram("weights/all", layer.weight.flatten()[::11], len(found))
        seconds.append(time.perf_counter() - start)
    return 1000 * sum(seconds) / presentations, torch.tensor(found)


def audit(layer: CompetitiveLayer, rates: Tensor) -> tuple[float, float, bool, bool]:
    """The error in the weights' length, the least weight, a wrong number of winners, and a tie."""
    length_error = float((layer.weight.norm(dim=1) - 1).abs().max())
    above, level = int((rates > 0.5).sum()), int((rates == 0.5).sum())
    # Neurons that tie with the threshold may leave fewer above it, but never more.
    miscounted = not above < layer.winners <= above + level
    return length_error, float(layer.weight.min()), miscounted, above < layer.winners - 1


def checks(metrics: dict[str, dict[str, Any]], audits: Tensor) -> list[ex.Check]:
    """The acceptance checks, but for those that need a regime that did not run."""
    at_least, at_most = ex.Check.at_least, ex.Check.at_most
    length_error, least_weight, miscounted, _ = audits.T
    one_pitch = one_hot(torch.tensor(0), len(PITCHES)).expand(len(TONES), -1)[..., None]
    selective, constant = (float(information(r).max()) for r in (one_pitch, one_pitch * 0 + 1))
    found = [
        at_most("error in a neuron's weight length", float(length_error.max()), 1e-5),
        at_least("least weight", float(least_weight.min()), 0),
        at_most("updates with a wrong number of winners", int(miscounted.sum()), 0),
        ex.Check("bits of a cell for one pitch", selective, "4.392", abs(selective - 4.392) < 5e-4),
        ex.Check("bits of a constant cell", constant, "0", constant == 0),
    ]
    for regime, key, check, bound in (
        ("mixed", "median_cell_bits", at_least, 2.5),
        ("untrained", "median_cell_bits", at_most, 1.2),
        ("mixed", "median_category_bits", at_least, 3.0),
        ("steep", "octave_errors_steep_mf", at_least, 5),
        ("mixed", "octave_errors_steep_mf", at_most, 1),
        ("mixed", "accuracy_steep_mf", at_least, 0.85),
        ("mixed", "accuracy_flat_mf", at_least, 0.9),
        ("flat", "accuracy_flat_mf", at_least, 0.9),
        ("flat", "accuracy_steep_mf", at_most, 0.5),
        ("mixed", "accuracy_irn", at_least, 0.5),
    ):
        if regime in metrics:
            found.append(check(f"{regime}: {key}", metrics[regime][key], bound))
    for better, worse in (("mixed", "flat"), ("flat", "steep")):
        if better in metrics and worse in metrics:
            lead = metrics[better]["median_cell_bits"] - metrics[worse]["median_cell_bits"]
            found.append(ex.Check.above(f"median_cell_bits, {better} minus {worse}", lead, 0))
    return found


def build(config: Config) -> CompetitiveLayer:
    layer = CompetitiveLayer(
        config.fibres, config.neurons, slope=config.slope, lr=config.learning_rate
    )
    return layer.to(config.device)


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
        return run.finish(metrics, backend="torch", checks=checks(metrics, torch.cat(audits)))


if __name__ == "__main__":
    raise SystemExit(ex.launch(main))
