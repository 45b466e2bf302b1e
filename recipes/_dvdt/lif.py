"""The protocols of the recipe `dvdt` that run on LIF cells: silence, diagonals and the boost."""

from functools import partial
from typing import Literal

import torch
from torch import Tensor

from spiketorch.experiment import Check
from spiketorch.models import DvdtCircuit

from . import figures
from .lesson import (
    CELLS,
    DIAGONALS,
    OFF_DIAGONAL,
    OWN,
    PIXELS,
    UNSHARED,
    Layer,
    selectivity,
    teach,
)
from .report import Report, below

LINK = "cells_input->cells"
SCORED = 10_000.0  # ms at the end of a run, in which answers are counted
RULES: tuple[Literal["after", "before", "stdp"], ...] = ("after", "before", "stdp")


def low_weights(cells: int = CELLS, inputs: int = PIXELS) -> Tensor:
    return torch.empty(cells, inputs).uniform_(0.05, 0.2)


def silent(report: Report) -> None:
    """Three competing cells get 24 inputs at 400 Hz for 50 ms. The last is too weak to fire."""
    start = low_weights(3, 24)
    start[-1] /= 5
    inputs, shown = {"cells_input": (torch.rand(50, 1, 24) < 0.4).float()}, {}
    for label, rule in (("dvdt", RULES[0]), ("stdp", RULES[2])):
        name, net = f"silent-{label}", DvdtCircuit(start, rule=rule)
        out = report.simulate(net, 50.0, inputs, [f"{LINK}.weight", "cells.v"], name=name)
        counts, change = out["cells.count"][0], out[f"{LINK}.weight"] - start
        moved = change[-1].abs().mean(1)
        report.metrics[name] |= {
            "spikes": counts.int().tolist(),
            "weight_change_silent_nA": float(moved[-1]),
            "weight_change_firing_nA": float(moved[:-1].mean()),
        }
        on_silent = f"{name}: mean |change| of the silent cell's weights, nA", float(moved[-1])
        report.checks += [
            Check.at_most(f"{name}: spikes of the weak cell", int(counts[-1]), 0),
            Check.above(f"{name}: least change of a firing cell", float(moved[:-1].min()), 0),
            Check.at_most(*on_silent, 0) if rule == "stdp" else Check.above(*on_silent, 0),
        ]
        shown[label.upper()] = out["cells.v"][:, 0], change.mean(2)
    report.figures["silent"] = partial(figures.silent, shown)


def diagonals(report: Report) -> None:
    """Weights too low to fire a cell see the diagonals for a minute, under each rule."""
    start, duration, layers = low_weights(), 60_000.0, {}
    for rule in RULES:
        name = f"diagonals-{rule}"
        layer = layers[rule] = teach(report, name, DvdtCircuit(start, rule=rule), duration)["cells"]
        weights = layer.weights_at(40_000.0)
        report.metrics[name] |= {
            "first_spike_s": layer.first_spike_s,
            "least_diagonal_weight_nA": float(weights[:, DIAGONALS].min()),
            "mean_other_weight_nA": float(weights[:, OFF_DIAGONAL].mean()),
            **_answering(layer, duration),
        }
    after, unmoved = report.metrics["diagonals-after"], layers["stdp"].history - start
    least, others = after["least_diagonal_weight_nA"], after["mean_other_weight_nA"]
    report.checks += [
        Check.between("diagonals-after: first spike, s", after["first_spike_s"] or 0.0, 5, 60),
        Check.above("diagonals-after: least diagonal weight at 40 s, nA", least, 0.9),
        below("diagonals-after: mean of the other weights at 40 s, nA", others, 0.3),
        Check.at_most("diagonals-before: spikes", len(layers["before"].events), 0),
        Check.at_most("diagonals-stdp: largest change, nA", float(unmoved.abs().max()), 0),
    ]
    titles = {"after": "DVDT, after", "before": "DVDT, before", "stdp": "STDP"}
    report.figures["diagonals"] = partial(figures.lessons, {titles[k]: layers[k] for k in RULES})


def boost(report: Report, duration: float) -> None:
    """Students with and without the boost: as published, and under teachers that are selective.

    The published students start about w_max. The others start low, so a boost has room to act.
    """
    teachers, low = low_weights(), low_weights()
    high = (DvdtCircuit.W_MAX * (1 + 0.1 * torch.randn(CELLS, PIXELS))).clamp(0, DvdtCircuit.W_MAX)
    tuned = torch.zeros(CELLS, PIXELS).scatter(1, DIAGONALS[OWN], DvdtCircuit.W_MAX)
    shown, growth = {}, []
    for label, is_tuned, lateral in (
        ("on", False, 0.01),
        ("off", False, 0.0),
        ("tuned-on", True, 0.01),
        ("tuned-off", True, 0.0),
    ):
        name = f"boost-{label}"
        starts = (tuned, low) if is_tuned else (teachers, high)
        net = DvdtCircuit(starts[0], students=starts[1], lateral=lateral)
        if is_tuned:
            net.projections[LINK].rule.lr = 0.0
        layers = teach(report, name, net, duration)
        report.metrics[name] |= {
            "teacher_first_spike_s": layers["cells"].first_spike_s,
            "teacher_selectivity": selectivity(layers["cells"].answers(duration - SCORED)),
            "first_spike_s": layers["students"].first_spike_s,
            **_answering(layers["students"], duration),
        }
        if is_tuned:
            growth.append(_early_growth(layers["students"]))
        if label == "on":
            shown["teachers"] = layers["cells"]
        taught = "tuned teachers" if is_tuned else "as published"
        shown[f"students, {'boost' if lateral else 'no boost'}\n{taught}"] = layers["students"]
    # Until a cell fires, its weights grow exponentially, at a rate in proportion to α + β.
    gains = report.metrics["boost-tuned-on"]["growth_gain"] = (growth[0] / growth[1]).tolist()
    for diagonal, gain in zip(("teacher's", "other"), gains, strict=True):
        title = f"boost-tuned: growth with boost over none, {diagonal} diagonal"
        report.checks.append(Check.between(title, gain, 1.8, 2.2))
    report.figures["boost"] = partial(figures.lessons, shown, log_time=True)


def _early_growth(students: Layer) -> Tensor:
    """The log of the taught students' growth in 3 s, on their teacher's diagonal and the other."""
    cells, diagonals = torch.arange(len(OWN))[:, None], UNSHARED[torch.stack([OWN, 1 - OWN])]
    start, later = (students.weights_at(t)[cells, diagonals].mean((1, 2)) for t in (0.0, 3000.0))
    return (later / start).log()


def _answering(layer: Layer, duration: float) -> dict[str, object]:
    answers = layer.answers(duration - SCORED)
    return {"selectivity": selectivity(answers), "answers": answers.tolist()}
