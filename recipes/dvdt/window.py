"""The learning window of the voltage-change rule, for the recipe `dvdt`."""

import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

import spiketorch as st
from spiketorch.models import CellType

from . import figures
from .report import Report

REACH = 20  # ms to either side of a spike
STEPS = 2000
CHECKED_NEURONS = 300
LAGS = torch.arange(-REACH, REACH + 1)  # the arrival's time less the spike's
LIF = CellType(capacitance=0.25, tau_m=20.0, refractory=2.0, threshold=-50.0)


@dataclass(frozen=True)
class Kind:
    is_lif: bool
    tau_u: float
    v_cap: float = math.inf


KINDS = {
    "lif": Kind(True, 10.0),
    "unfiltered": Kind(True, 0.0),
    "izhikevich": Kind(False, 5.0, 30.0),
    "low-cap": Kind(False, 5.0, -30.0),
}


def window(report: Report, neurons: int) -> None:
    """Average the slope around the spikes of noisy neurons, whose weights stay fixed."""
    curves = {}
    for label, kind in KINDS.items():
        name = f"window-{label}"
        slope, spikes, arrivals = record(report, name, kind, neurons)
        probe, driving = by_lag(slope, spikes), by_lag(slope, spikes, arrivals)
        curves[label] = probe, driving
        report.metrics[name] |= shape(probe) | {
            "area_ratio_driving": shape(driving)["area_ratio"],
            "mean_slope_by_lag": probe.tolist(),
        }
        few = by_lag(slope[:, :CHECKED_NEURONS], spikes[:, :CHECKED_NEURONS])
        report.details[name]["checked_curve"] = few
    report.figures["window"] = partial(figures.windows, curves, LAGS)


def record(report: Report, name: str, kind: Kind, neurons: int) -> tuple[Tensor, Tensor, Tensor]:
    """The slope, the spikes and the excitatory arrivals, each [steps, neurons]."""
    gain, weight = (LIF.resistance, 0.5) if kind.is_lif else (1.0, 20.0)
    rule = st.VoltageChange(
        lr=0.0,
        tau_u=kind.tau_u,
        v_spike=-40.0 if kind.is_lif else None,
        v_cap=kind.v_cap,
        w_max=math.inf,
    )
    net = st.Network()
    net.add("cells", LIF.neuron() if kind.is_lif else st.Izhikevich(), size=neurons)
    for source, sign in (("exc", 1), ("inh", -1)):
        net.connect(
            net.add(source, st.Poisson(), size=neurons),
            "cells",
            weight=sign * weight,
            synapse=st.FinitePSP([gain]),
            rule=rule if source == "exc" else None,
            connector=st.OneToOne(),
        )
    net.inject("cells", st.InjectedCurrent(), name="noise")
    noise = torch.empty(STEPS, 1, neurons).uniform_(-gain, gain)
    keys = ["exc->cells.slope", "cells.spikes", "exc->cells.arrived"]
    out = report.simulate(net, STEPS, {"exc": 200.0, "inh": 50.0, "noise": noise}, keys, name=name)
    slope, spikes, arrivals = (out[key].view(STEPS, neurons) for key in keys)
    return slope, spikes, arrivals


def by_lag(slope: Tensor, spikes: Tensor, arrivals: Tensor | None = None) -> Tensor:
    """The mean slope at each of `LAGS` from a spike: in all steps, or in those with `arrivals`."""
    step, neuron = spikes[REACH:-REACH].nonzero().T
    around = step[:, None] + REACH + LAGS, neuron[:, None]
    if arrivals is None:
        return slope[around].mean(0)
    return (slope[around] * arrivals[around]).sum(0) / arrivals[around].sum(0)


def shape(curve: Tensor) -> dict[str, float]:
    """The areas of a window in mV, and how deep and narrow its trough is."""
    depression, potentiation = float((-curve).clamp(min=0).sum()), float(curve.clamp(min=0).sum())
    return {
        "depression_area": depression,
        "potentiation_area": potentiation,
        "area_ratio": depression / potentiation,
        "depression_share_at_lag_1": -float(curve[REACH + 1]) / depression,
        "trough_over_peak": -float(curve.min() / curve.max()),
    }
