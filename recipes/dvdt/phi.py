"""The protocols of the recipe `dvdt` in which the slow current φ guides Izhikevich cells."""

from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor

import spiketorch as st
from spiketorch.models import SlowCurrentCircuit

from . import figures
from .lesson import CELLS, ONSET, OWN, PERIOD, PIXELS, UNSHARED, Layer, teach
from .report import Report

LEAD = 5  # ms by which φ comes before the pattern that it teaches
# A guided cell's spike leaves 5 ms after its pattern's do, and is then φ to its student.
STUDENT_LAG = 5 + LEAD
CHECKED_GUIDANCE, TEST = 300_000.0, 20_000.0  # ms, for two layers


def uniform_weights() -> Tensor:
    return SlowCurrentCircuit.W_MAX * torch.rand(CELLS, PIXELS)


def guidance(duration: float) -> dict[str, st.SpikeTimes]:
    """A φ spike for each guided cell, `LEAD` ms before each showing of its own diagonal."""
    period, cell = (torch.arange(int(duration // PERIOD))[:, None] % 2 == OWN).nonzero().T
    return {"guide": st.SpikeTimes((period * PERIOD + ONSET - LEAD).double(), cell)}


def preference(layer: Layer, start: float, test: float) -> dict[str, Any]:
    """How the guided cells of `layer` treat their own diagonal in the `test` ms from `start`.

    A student's own diagonal is the one that it sees while its teacher sees the teacher's own.
    """
    cells, own = torch.arange(len(OWN)), (OWN + layer.first) % 2
    weights = layer.history[-1][:, UNSHARED].mean(-1) / layer.w_max
    answers = layer.answers(start)
    right, wrong = answers[cells, own], answers[cells, 1 - own]
    return {
        "own_weight": float(weights[cells, own].mean()),
        "other_weight": float(weights[cells, 1 - own].mean()),
        "greatest_other_weight": float(weights[cells, 1 - own].max()),
        "spikes_after_own": int(right.sum()) / max(int((right + wrong).sum()), 1),
        "own_showings_answered": float(right.float().mean()) / (test / (2 * PERIOD)),
        "cells_preferring_own": int((right > wrong).sum()),
        "answers": answers.tolist(),
    }


def teachers(report: Report) -> None:
    """One layer, guided for 30 s and then left alone for 5; also with no φ, and in order after."""
    start, guided, test, shown = uniform_weights(), 30_000.0, 5000.0, {}
    variants: tuple[tuple[str, str, Literal["before", "after"], float], ...] = (
        ("teachers", "guided, order before", "before", 2.0),
        ("teachers-no-phi", "φ weight 0", "before", 0.0),
        ("teachers-after", "guided, order after", "after", 2.0),
    )
    for name, title, order, phi in variants:
        net = SlowCurrentCircuit(start, order=order, guide=phi)
        shown[title] = teach(report, name, net, guided + test, others=guidance(guided))["cells"]
        report.metrics[name] |= preference(shown[title], guided, test)
    report.figures["teachers"] = partial(figures.lessons, shown, own=OWN)


def students(report: Report, duration: float) -> None:
    """Guide two layers for 5 min, with two variants, and then for `duration` ms at a lower α."""
    starts, shown = (uniform_weights(), uniform_weights()), {}
    for name, title, guided, lr, phi in (
        ("students", "students", CHECKED_GUIDANCE, 0.01, 2.0),
        ("students-no-phi", "students, no φ", CHECKED_GUIDANCE, 0.01, 0.0),
        # The α of `teachers`, at which the other diagonal has time to catch up.
        ("students-fast", "students", CHECKED_GUIDANCE, 0.05, 2.0),
        # At this α the teachers take 11 to 16 min to settle; about 10 are published.
        ("students-long", "students", duration, 0.001, 2.0),
    ):
        net = SlowCurrentCircuit(starts[0], students=starts[1], lr=lr, lateral=phi)
        layers = two_layers(report, name, net, guided)
        if name == "students-long":
            shown[f"teachers\nα = {lr:g}"] = layers["cells"]
        shown[f"{title}\nα = {lr:g}"] = layers["students"]
    report.figures["students"] = partial(figures.lessons, shown, own=OWN, log_time=True)


def two_layers(
    report: Report, name: str, net: SlowCurrentCircuit, guided: float
) -> dict[str, Layer]:
    """Guide the teachers for `guided` ms, test both layers, and then the students alone."""
    layers = teach(
        report, name, net, guided + TEST, student_lag=STUDENT_LAG, others=guidance(guided)
    )
    found, theirs = (preference(layers[x], guided, TEST) for x in ("students", "cells"))
    # In the test above, the teachers' spikes still guide. This one shows what students keep.
    net.projections["cells->students"].weight.zero_()
    kept = preference(teach(report, None, net, TEST, student_lag=STUDENT_LAG)["students"], 0, TEST)
    report.metrics[name] |= found | {
        "spikes_after_own_alone": kept["spikes_after_own"],
        "cells_preferring_own_alone": kept["cells_preferring_own"],
        "teacher_settled_s": _settled_s(layers["cells"]),
        "teacher_other_weight": theirs["other_weight"],
        "teacher_spikes_after_own": theirs["spikes_after_own"],
    }
    return layers


def _settled_s(teachers: Layer) -> float | None:
    """When the guided teachers' weights from their own diagonal first average 0.95·w_max."""
    own = teachers.history[:, torch.arange(len(OWN))[:, None], UNSHARED[OWN]].mean((1, 2))
    reached = (own >= 0.95 * teachers.w_max).nonzero()
    return int(reached[0]) * teachers.every / 1000 if len(reached) else None
