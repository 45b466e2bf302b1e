"""The neuron models and the two teaching signals of the recipe `dvdt`, each on its own."""

import math
from functools import partial

import torch

import spiketorch as st
from spiketorch.models import CellType

from . import figures
from .report import Report

LIF_CELLS = {
    "A": CellType(capacitance=0.3, tau_m=10.0, refractory=4.0, threshold=-55.4),
    "L": CellType(capacitance=0.25, tau_m=20.0, refractory=5.0, threshold=-50.0),
}
SIGNAL_AT, PROBE_STEPS = 10, 100  # the step of a teaching spike's arrival, and the run's length


def neurons(report: Report) -> None:
    """The least weight that fires each LIF, and the rate of the Hodgkin-Huxley neuron."""
    metrics = report.metrics["neurons"]
    for name, cell in LIF_CELLS.items():
        metrics[f"least_weight_{name}_nA"] = least_weight(report, cell)

    net = st.Network(dt=0.01)
    net.add("cells", st.HodgkinHuxley(), size=2)
    net.inject("cells", st.InjectedCurrent(torch.tensor([10.0, 0.0])))
    out = report.simulate(net, 500.0, {}, ["cells.spikes"])
    driven, undriven = out["cells.spikes"][:, 0].T
    intervals = net.dt * driven.nonzero().flatten().diff()[1:]  # The first starts from rest.
    metrics["hodgkin_huxley_hz"] = 1000 / float(intervals.mean()) if len(intervals) else 0.0
    report.details["neurons"]["undriven_spikes"] = int(undriven.sum())


def least_weight(report: Report, cell: CellType) -> float:
    """The least weight up to 10 nA, to 0.001, at which one spike fires `cell`; 0 if none does."""
    weights = torch.linspace(0, 10, 10_001)
    net = st.Network()
    net.add("source", st.Input(), size=1)
    net.add("cells", cell.neuron(), size=len(weights))
    net.connect("source", "cells", weight=weights[:, None], synapse=cell.synapse())
    counts = report.simulate(net, 30.0, {"source": st.SpikeTimes([0.0], [0])}, [])["cells.count"]
    return float(weights[(counts[0] > 0).int().argmax()])


def signals(report: Report) -> None:
    """What one lateral spike does to the updates, and one φ spike to the current."""
    gains, v_gap = boost_gains(report)
    currents = gated_currents(report)
    report.metrics["signals"] |= {
        "boost_ms": int(((gains[:, 0] - 2).abs() < 0.01).sum()),
        "phi_ms_below_gate": int((currents[:, 0] > 0).sum()),
    }
    report.details["signals"] = {"gains": gains, "v_gap": v_gap, "currents": currents}
    report.figures["signals"] = partial(figures.signals, gains, currents, SIGNAL_AT)


def boost_gains(report: Report) -> tuple[torch.Tensor, float]:
    """Updates with a lateral spike over those without, [steps − 1, 2], and the largest gap in v.

    The first column is of a rising voltage, the second of a falling one.
    """
    net = st.Network()
    net.add("source", st.Input(), size=1)
    net.add("lateral", st.Input(), size=1)
    net.add("cells", LIF_CELLS["L"].neuron(), size=4)
    rule = st.VoltageChange(boost=0.01, w_min=-math.inf, w_max=math.inf)
    # The synapse carries no current, so v can differ only if the lateral spike itself moves it.
    net.connect("source", "cells", weight=0.0, synapse=st.FinitePSP([0.0]), rule=rule)
    taught = torch.tensor([[0.01], [0.01], [0.0], [0.0]])
    net.connect("lateral", "cells", weight=taught, synapse=st.Modulator())
    net.inject("cells", st.InjectedCurrent(), name="ramp")
    inputs = {
        "source": torch.ones(PROBE_STEPS, 1, 1),
        "lateral": st.SpikeTimes([SIGNAL_AT - 1.0], [0]),
        "ramp": torch.linspace(5, 14, PROBE_STEPS).view(-1, 1, 1) * torch.tensor([1, -1, 1, -1]),
    }
    out = report.simulate(net, PROBE_STEPS, inputs, ["source->cells.weight", "cells.v"])
    updates, v = out["source->cells.weight"][..., 0].diff(dim=0), out["cells.v"][:, 0]
    return updates[:, :2] / updates[:, 2:], float((v[:, :2] - v[:, 2:]).abs().max())


def gated_currents(report: Report) -> torch.Tensor:
    """The current [steps, 2] that a φ spike sends into a cell below its gate, and one above."""
    net = st.Network()
    net.add("phi", st.Input(), size=1)
    # With so short a time constant, v is rest + current.
    net.add("cells", st.LIF(1e-3, rest=-70.0, threshold=0.0), size=2)
    synapse = st.GatedCurrent(50.0, gate=torch.tensor([-67.5, -75.0]), window=5.0)
    net.connect("phi", "cells", weight=2.0, synapse=synapse)
    inputs = {"phi": st.SpikeTimes([SIGNAL_AT - 1.0], [0])}
    return report.simulate(net, PROBE_STEPS, inputs, ["cells.v"])["cells.v"][:, 0] + 70
