"""The protocols of the recipe `dvdt` that run on LIF cells: silence, diagonals and the boost."""

import statistics
from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor

from spiketorch.models import DvdtCircuit

from . import figures
from .lesson import CELLS, PIXELS, Layer, teach
from .report import Report

LINK = "cells_input->cells"
SCORED = 10_000.0  # ms at the end of a run, in which answers are counted
SILENT_RULES: dict[str, Literal["after", "stdp"]] = {"dvdt": "after", "stdp": "stdp"}
SEEDS = 20
W_MAX = 0.6  # nA, as published
# The next four were fitted on seeds 100 to 119.
BURST = 3  # volleys
DRIVE = 2.0  # the weight onto the interneuron, as a multiple of the weight that just fires it
DIAGONALS_DURATION = 240_000.0  # ms
# A teacher's spike must boost only the next showing. At the published 50 ms, it boosts them all.
BOOST_PERIOD = 65  # ms


def low_weights(cells: int = CELLS, inputs: int = PIXELS) -> Tensor:
    return torch.empty(cells, inputs).uniform_(0.05, 0.2)


def silent(report: Report) -> None:
    """Three competing cells get 24 inputs at 400 Hz for 50 ms. The last is too weak to fire."""
    start = low_weights(3, 24)
    start[-1] /= 5
    inputs, shown = {"cells_input": (torch.rand(50, 1, 24) < 0.4).float()}, {}
    for label, rule in SILENT_RULES.items():
        name, net = f"silent-{label}", DvdtCircuit(start, rule=rule)
        out = report.simulate(net, 50.0, inputs, [f"{LINK}.weight", "cells.v"], name=name)
        counts, change = out["cells.count"][0], out[f"{LINK}.weight"] - start
        moved = change[-1].abs().mean(1)
        report.metrics[name] |= {
            "spikes": counts.int().tolist(),
            "weight_change_silent_nA": float(moved[-1]),
            "weight_change_firing_nA": float(moved[:-1].mean()),
        }
        report.details[name]["least_change_firing"] = float(moved[:-1].min())
        shown[label.upper()] = out["cells.v"][:, 0], change.mean(2)
    report.figures["silent"] = partial(figures.silent, shown)


def circuit(start: Tensor, **options: Any) -> DvdtCircuit:
    """The author's code reads the slope before the spike acts, and scales α and β by w_max."""
    chosen: dict[str, Any] = {"rule": "before", "drive": DRIVE} | options
    return DvdtCircuit(start, w_max=W_MAX, lr=0.01 * W_MAX, **chosen)


def each_seed() -> Iterator[bool]:
    """Seed torch `SEEDS` times, with seeds that it draws first. Yields whether it is the first."""
    for index, seed in enumerate(torch.randint(2**31, (SEEDS,)).tolist()):
        torch.manual_seed(seed)
        yield index == 0


def choices(layer: Layer, duration: float) -> list[int | str]:
    """What each cell answers in the end: diagonal 0 or 1, "both", or "silent" below 1 Hz.

    A cell has taken one diagonal if over 90% of its spikes follow that one.
    """
    return [
        "silent" if a + b < SCORED / 1000 else 0 if a > 9 * b else 1 if b > 9 * a else "both"
        for a, b in layer.answers(duration - SCORED).tolist()
    ]


def diagonals(report: Report) -> None:
    """Cells whose weights are too low to fire them see the diagonals, with no teacher."""
    variants: dict[str, tuple[str, dict[str, Any], int]] = {
        "before": ("DVDT, order before", {}, BURST),
        "after": ("order after", {"rule": "after"}, BURST),
        "no-inhibition": ("no inhibition", {"drive": 0.0}, BURST),
        "volleys": ("single volleys", {}, 1),
        "stdp": ("STDP", {"rule": "stdp"}, BURST),
    }
    layers: dict[str, list[Layer]] = {label: [] for label in variants}
    for is_first in each_seed():
        start = low_weights()
        for label, (_, options, burst) in variants.items():
            name, net = f"diagonals-{label}" if is_first else None, circuit(start, **options)
            layers[label].append(teach(report, name, net, DIAGONALS_DURATION, burst=burst)["cells"])
    for label, runs in layers.items():
        name, chosen = f"diagonals-{label}", [choices(run, DIAGONALS_DURATION) for run in runs]
        kinds = Counter(kind for cells in chosen for kind in cells)
        report.metrics[name] |= {
            "cells_selective": kinds[0] + kinds[1],
            "cells_both": kinds["both"],
            "cells_silent": kinds["silent"],
            "circuits_with_each_diagonal": sum({0, 1} <= set(cells) for cells in chosen),
            "first_spike_s": _median_first_spike_s(runs),
        }
    unmoved = max(float((run.history - run.history[0]).abs().max()) for run in layers["stdp"])
    report.details["diagonals-stdp"]["largest_change"] = unmoved
    shown = {variants[k][0]: layers[k][0] for k in ("before", "after", "no-inhibition", "stdp")}
    report.figures["diagonals"] = partial(figures.lessons, shown, log_time=True)


def boost(report: Report, duration: float) -> None:
    """Teachers start with low weights and students near w_max, with and without the boost.

    Only a teacher that took one diagonal has anything to teach, so only its student is counted.
    """
    runs: dict[str, list[dict[str, Layer]]] = {"boost-on": [], "boost-off": []}
    for is_first in each_seed():
        low, high = low_weights(), (W_MAX * (1 + 0.1 * torch.randn(CELLS, PIXELS))).clamp(0, W_MAX)
        for name, lateral in zip(runs, (0.01, 0.0), strict=True):
            net, named = circuit(low, students=high, lateral=lateral), name if is_first else None
            runs[name].append(teach(report, named, net, duration, period=BOOST_PERIOD, burst=BURST))
    for name, circuits in runs.items():
        kinds = Counter(
            "same" if student == teacher else student if isinstance(student, str) else "other"
            for layers in circuits
            for teacher, student in zip(
                *(choices(x, duration) for x in layers.values()), strict=True
            )
            if isinstance(teacher, int)
        )
        report.metrics[name] |= {
            "teachers_selective": kinds.total(),
            **{f"students_{kind}": kinds[kind] for kind in ("same", "other", "both", "silent")},
            "teacher_first_spike_s": _median_first_spike_s([x["cells"] for x in circuits]),
        }
    taught = [any(isinstance(k, int) for k in choices(x["cells"], duration)) for x in circuits]
    on, off = (each[taught.index(max(taught))] for each in runs.values())
    shown = {
        "teachers": on["cells"],
        "students, boost": on["students"],
        "students, no boost": off["students"],
    }
    report.figures["boost"] = partial(figures.lessons, shown, log_time=True)


def _median_first_spike_s(runs: list[Layer]) -> float | None:
    """Over the runs that fired at all."""
    times = [run.first_spike_s for run in runs if run.first_spike_s is not None]
    return statistics.median(times) if times else None
