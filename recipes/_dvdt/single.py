"""One Izhikevich cell under a burst of the slow current φ, for the recipe `dvdt`."""

import math
from functools import partial

import torch
from torch import Tensor

import spiketorch as st
from spiketorch.experiment import Check

from . import figures
from .phi import LEAD
from .report import Report, below

PHI_WEIGHTS, STEPS = (1.0, 0.5, 0.25), 500
REPEATS = 500  # With the published 20, the sign of a mean is often left to chance.
PHI_ON = slice(125, 250)
RATES = {"source": 20.0, "noise": 40.0, "phi": 40.0}  # Hz
WEIGHT = 3.0  # of the source and the noise: about a quarter of what fires the cell


def single_cell(report: Report) -> None:
    """The source's weight changes while φ is on and off, for three weights of φ."""
    shown, found = {}, []
    for phi in PHI_WEIGHTS:
        name = f"single-cell-{phi:g}"
        shown[phi] = record(report, name, phi, trains(is_timed=True))
        found.append(score(*shown[phi][1:]))
        untimed = score(*record(report, None, phi, trains(is_timed=False))[1:])
        report.metrics[name] |= found[-1]
        report.metrics[name]["positive_under_phi_poisson"] = untimed["positive_under_phi"]
    # In standard errors, since the bare sign of a mean near zero would pass by chance.
    on, off = ([each[f"change_phi_{part}_in_se"] for each in found] for part in ("on", "off"))
    report.checks += [
        Check.above("single-cell: least mean change under phi, standard errors", min(on), 2),
        below("single-cell: greatest mean change without phi, standard errors", max(off), -2),
    ]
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
    rule = st.VoltageChange(lr=0.05, tau_u=5.0, v_cap=30.0, order="before", w_max=math.inf)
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


def score(changes: Tensor, spikes: Tensor) -> dict[str, float]:
    """A repeat's summed change with φ on and off, and the shares that fall under φ."""
    on, found = changes[PHI_ON], {}
    for part, sums in {"on": on.sum(0), "off": changes.sum(0) - on.sum(0)}.items():
        error = float(sums.std()) / math.sqrt(len(sums))
        found[f"change_phi_{part}"] = mean = float(sums.mean())
        found[f"change_phi_{part}_in_se"] = mean / error if error else 0.0
    return found | {
        "positive_under_phi": int((on > 0).sum()) / max(int((on != 0).sum()), 1),
        "spikes_under_phi": int(spikes[PHI_ON].sum()) / max(int(spikes.sum()), 1),
        "spikes": int(spikes.sum()),
    }
