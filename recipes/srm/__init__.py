"""Show the spike response neuron of the SpikeNNS model, with its delays, codes and rules.

Six demonstrations: the kernels, refractoriness, integration, coincidence detection, the PSP code
and learning. The checks compare them, and the other rules, with what the equations predict.
--experiment map builds a self-organising map of our own design from the same parts.
"""

import math
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

import spiketorch as st
from spiketorch import experiment as ex

from . import acceptance, figures, self_organising
from .bench import (
    DT,
    F64,
    PRESENTATION,
    TAU,
    Bench,
    intervals,
    psps_of,
    train,
    trains,
    weights_of,
)

Shown = dict[str, Tensor]

PATTERN = torch.tensor([math.exp(-1.2), 0.5, 0.65, 0.8, 1.0], dtype=F64)
MOST_INPUTS = 40


@dataclass(frozen=True, kw_only=True)
class Config(ex.RunConfig):
    experiment: Literal["demonstrations", "map"] = "demonstrations"
    """demonstrations: the model against its equations. map: a self-organising map."""
    trials: int = 2000
    """Trials for each point of the coincidence demonstration's curve."""
    train_samples: int | None = None
    """Patterns to show in training. None means 100 for the demonstrations, or 2,400 for a map."""
    seeds: int = 5
    """Train this many maps, from --seed on. The figure and the checkpoint show the first."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_positive("trials", "train_samples", "seeds")
        unused = "trials" if self.experiment == "map" else "seeds"
        if getattr(self, unused) != getattr(Config, unused):
            raise ValueError(
                f"--{unused} does nothing with --experiment {self.experiment}; leave it out"
            )
        object.__setattr__(self, "train_samples", self.presentations)

    def former_defaults(self) -> dict[str, Any]:
        return {"experiment": "demonstrations"}

    @property
    def presentations(self) -> int:
        usual = self_organising.PRESENTATIONS if self.experiment == "map" else 100
        return self.train_samples or usual


def kernels(bench: Bench) -> Shown:
    """The PSP for three time constants, the refractory kernel, and v under an input every 2 ms."""
    taus = torch.tensor([2.0, TAU, 10.0])
    psps = [bench.respond(st.SRM0(float(t), threshold=2.0), train([0.0]), 20.0, "v") for t in taus]
    v, h = (bench.respond(st.SRM0(), train([0.0]), 20.0, name)[:, 0] for name in "vh")
    cell, arrivals = st.SRM0(threshold=2.5), train(range(0, 12, 2))
    trace = {name: bench.respond(cell, arrivals, 25.0, name)[:, 0] for name in ("v", "h", "spikes")}
    return {"taus": taus, "psps": torch.cat(psps, 1), "eta": v - h, **trace}


def refractoriness(bench: Bench) -> Shown:
    """The interval between spikes while the sum of PSPs is held at multiples of the threshold."""
    drives = 1 + torch.logspace(-2, 1, 25, dtype=F64)
    return {"drives": drives, "intervals": intervals(bench, drives)}


def integration(bench: Bench) -> Shown:
    """How many unit inputs at each gap reach Θ = 2.5; infinite if 40 do not."""
    gaps, counts = torch.arange(31, dtype=F64) / 10, torch.arange(1, MOST_INPUTS + 1)
    gap, count = torch.cartesian_prod(gaps, counts.double()).T[..., None]
    arrivals = trains(gap * (counts - 1), (counts <= count).double())
    fired = bench.respond(st.SRM0(threshold=2.5), arrivals, 3.0 * MOST_INPUTS, "spikes").any(0)
    needed = torch.where(fired.view(len(gaps), -1).bool(), counts, math.inf).amin(1)
    return {"gaps": gaps, "needed": needed}


def coincidence(bench: Bench, trials: int) -> Shown:
    """How often five unit inputs, uniform in [0, J], reach Θ = 3.5; also with hardly any leak."""
    jitters = torch.tensor([1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20], dtype=F64)
    shown = {"jitters": jitters}
    for name, tau in {"detector": TAU, "integrator": 100.0}.items():
        cell = st.SRM0(tau, threshold=3.5)
        arrivals = (trains(jitter * torch.rand(trials, 5, dtype=F64)) for jitter in jitters)
        fired = [bench.respond(cell, each, 21.0).any(0) for each in arrivals]
        shown[name] = torch.stack(fired).double().mean(1)
    return shown


def code(bench: Bench) -> Shown:
    """The PSPs of five encoded values, after delays of 2 ms."""
    spikes = st.encode.psp_latency(PATTERN, PRESENTATION, DT)
    return {"x": PATTERN, "spikes": spikes, "psps": psps_of(bench, spikes)}


def learning(bench: Bench, presentations: int, board: ex.Board) -> tuple[Shown, st.Network]:
    """One pattern, shown again and again to a winner, a later, a silent and an inhibited neuron."""
    start = torch.tensor([0.9, 0.7, 0.1, 0.9], dtype=F64)[:, None].repeat(1, len(PATTERN))
    start[3, 0] = -0.2
    cell = st.SRM0(threshold=2.2)  # 3.5 times the mean excitatory weight
    net = bench.presenter(cell, start, delay=2.0, rule=st.PSPMatching())
    spikes = st.encode.psp_latency(PATTERN, PRESENTATION, DT)
    x = psps_of(bench, spikes)[st.functional.whole_steps(10.0, DT)]
    weights = [start]
    for shown in range(1, presentations + 1):
        bench.present(net, spikes[:, None])
        weights.append(weights_of(net))
        board.scalars({"learning/winner_error": float((weights[-1][0] - x).abs().max())}, shown)
    return {"x": x, "weights": torch.stack(weights)}, net


def summary(bench: Bench, shown: dict[str, Shown]) -> dict[str, Any]:
    """The demonstrations' numbers, for `result.json`."""
    psp, learned = shown["kernels"]["psps"][:, 1], shown["learning"]
    metrics: dict[str, Any] = {
        f"psp_after_{t}_ms": float(psp[round(t / DT)]) for t in (4, 5, 6, 10)
    }
    metrics["interval_ms_at_drive_1.037"] = float(intervals(bench, [1.037]))
    metrics["winner_error"] = float((learned["weights"][-1, 0] - learned["x"]).abs().max())
    for name in ("refractoriness", "integration", "coincidence"):
        metrics[name] = {
            key: [value if math.isfinite(value) else None for value in values.tolist()]
            for key, values in shown[name].items()
        }
    return metrics


def main(config: Config) -> dict[str, Any]:
    config = config.as_begun("srm")
    with ex.Run("srm", config) as run:
        if config.experiment == "map":
            metrics, backend = self_organising.experiment(config, run)
            return run.finish(metrics, backend=backend, checks=acceptance.of_map(metrics))

        print(f"srm: six demonstrations at dt = {DT} ms")
        bench = Bench(config.device)
        shown = {
            "kernels": kernels(bench),
            "refractoriness": refractoriness(bench),
            "integration": integration(bench),
            "coincidence": coincidence(bench, config.trials),
            "code": code(bench),
        }
        shown["learning"], net = learning(bench, config.presentations, run.board())
        run.checkpoint(net.cpu().state_dict())
        for name, data in shown.items():
            run.figure(name, getattr(figures, name)(data))
        print("checking against the equations", flush=True)
        checks = acceptance.of_demonstrations(bench, shown)
        metrics = summary(bench, shown)
        return run.finish(metrics, backend="+".join(sorted(bench.backends)), checks=checks)
