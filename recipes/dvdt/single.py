"""One Izhikevich cell under a burst of the slow current φ, for the recipe `dvdt`."""

import math
from functools import partial

import torch
from torch import Tensor

import spiketorch as st

from . import figures
from .phi import LEAD
from .report import Report

PHI_WEIGHTS, STEPS = (1.0, 0.5, 0.25), 500
# With Poisson trains a mean is about a fiftieth of its spread: the published 20 repeats would leave
# its sign to chance.
REPEATS, ROUNDS = 10_000, 16
LEARNING_RATE = 0.05
PHI_ON = slice(125, 250)
RATES = {"source": 20.0, "noise": 40.0, "phi": 40.0}  # Hz
# Of the source and the noise; fitted on seed 100. At 3, the noise's own spikes hide what φ does.
WEIGHT = 1.0


def single_cell(report: Report) -> None:
    """The source's weight changes while φ is on and off, for three weights of φ and for none.

    Slopes sum to the change of u. So a source that fires at random gains α·rate·Δu in any span,
    and gives back after φ what it gained under it. One that is timed to φ sees only the rises.
    """
    shown: dict[float, tuple[Tensor, ...]] = {}
    tallies: dict[float, list[Tensor]] = {phi: [] for phi in (*PHI_WEIGHTS, 0.0)}
    for _ in range(ROUNDS):
        inputs = trains(is_timed=False)
        for phi, rounds in tallies.items():
            recorded = record(report, None if rounds else f"single-cell-{phi:g}", phi, inputs)
            rounds.append(tally(*recorded[1:]))
            if phi and phi not in shown:
                shown[phi] = tuple(each[:, :20].clone() for each in recorded)
    timed = trains(is_timed=True)
    for phi, rounds in tallies.items():
        found = score(torch.cat(rounds, 1))
        locked = score(tally(*record(report, None, phi, timed)[1:]))
        report.metrics[f"single-cell-{phi:g}"] |= found | {
            f"{key}_timed": locked[key] for key in ("positive_under_phi", "change_phi_off")
        }
    report.figures["single-cell"] = partial(figures.single_cell, shown, PHI_ON)


def trains(*, is_timed: bool) -> dict[str, Tensor]:
    """Poisson spikes [steps, 1, repeats]; if timed, the source is regular and φ leads it."""
    inputs = {k: st.encode.poisson(torch.full((1, REPEATS), hz), STEPS) for k, hz in RATES.items()}
    step = torch.arange(STEPS).view(-1, 1, 1).expand(-1, 1, REPEATS)
    if is_timed:
        inputs |= {"source": (step % 50 == 25 + LEAD).float(), "phi": (step % 25 == 0).float()}
    inputs["phi"] = inputs["phi"] * ((step >= PHI_ON.start) & (step < PHI_ON.stop))
    return inputs


def record(
    report: Report, name: str | None, phi: float, inputs: dict[str, Tensor]
) -> tuple[Tensor, Tensor, Tensor]:
    """The voltage, the weight's changes and the spikes, each [steps, repeats]."""
    net = st.Network()
    net.add("cells", st.Izhikevich(), size=REPEATS, initial={"v": -70.0, "u": -14.0})
    rule = st.VoltageChange(lr=LEARNING_RATE, tau_u=5.0, v_cap=30.0, order="before", w_max=math.inf)
    for source, weight, synapse in (
        ("source", WEIGHT, st.Current(2.0, average=True)),
        ("noise", WEIGHT, st.Current(2.0, average=True)),
        ("phi", phi, st.GatedCurrent(300.0, gate=-67.5, average=True)),
    ):
        net.connect(
            net.add(source, st.Input(), size=REPEATS),
            "cells",
            weight=weight,
            synapse=synapse,
            rule=rule if source == "source" else None,
            connector=st.OneToOne(),
        )
    keys = ["cells.v", "source->cells.weight", "cells.spikes"]
    out = report.simulate(net, STEPS, inputs, keys, name=name)
    v, weights, spikes = (out[key].view(STEPS, REPEATS) for key in keys)
    return v, weights.diff(dim=0, prepend=torch.full((1, REPEATS), WEIGHT)), spikes


def tally(changes: Tensor, spikes: Tensor) -> Tensor:
    """[6, repeats]: the summed change with φ on and off; under φ, the positive changes, all
    changes and the spikes; and all spikes."""
    on = changes[PHI_ON]
    sums = [each.sum(0) for each in (on, changes, on > 0, on != 0, spikes[PHI_ON], spikes)]
    return torch.stack([sums[0], sums[1] - sums[0], *sums[2:]]).double()


def score(tallied: Tensor) -> dict[str, float]:
    """A repeat's mean change with φ on and off, and the shares that fall under φ."""
    found = {}
    for part, sums in zip(("on", "off"), tallied[:2], strict=True):
        error = float(sums.std()) / math.sqrt(len(sums))
        found[f"change_phi_{part}"] = mean = float(sums.mean())
        found[f"change_phi_{part}_in_se"] = mean / error if error else 0.0
    positive, changes, under_phi, spikes = tallied[2:].sum(1).long().tolist()
    return found | {
        "positive_under_phi": positive / max(changes, 1),
        "spikes_under_phi": under_phi / max(spikes, 1),
        "spikes": spikes,
    }
