"""Showing the two diagonals of a 5×5 array to a circuit, for the recipe `dvdt`."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

import spiketorch as st
from spiketorch.models import DvdtCircuit, SlowCurrentCircuit

from .report import Report

CELLS, PIXELS = 5, 25
DIAGONALS = torch.tensor([[0, 6, 12, 18, 24], [4, 8, 12, 16, 20]])
UNSHARED = DIAGONALS[:, [0, 1, 3, 4]]  # without the centre
OFF_DIAGONAL = ~torch.isin(torch.arange(PIXELS), DIAGONALS)
PERIOD, ONSET = 50, 10  # A diagonal fires once in each period, this many ms into it.
NOISE_HZ = 1.0
BURST_GAP = 5  # ms, for the published 200 Hz
OWN = torch.tensor([0, 0, 1, 1])  # the diagonal that each cell is taught; the last has none


@dataclass(frozen=True)
class Layer:
    """What one layer did. Times are in ms."""

    history: Tensor
    """Its weights [times, cells, pixels], at the start and then `every` ms."""
    every: float
    w_max: float
    events: Tensor
    """Its spikes, as rows of step, sample and cell."""
    first: int
    """The diagonal that it saw first."""
    period: int = PERIOD

    @property
    def first_spike_s(self) -> float | None:
        return int(self.events[0, 0]) / 1000 if len(self.events) else None

    def weights_at(self, time: float) -> Tensor:
        return self.history[st.functional.whole_steps(time, self.every)]

    def answers(self, start: float, stop: float = math.inf) -> Tensor:
        """Spike counts [cells, 2], by the diagonal in whose period each spike fell."""
        step, _, cell = self.events.T
        diagonal = (step // self.period + self.first) % 2
        counted = (step >= start) & (step < stop)
        return (2 * cell + diagonal)[counted].bincount(minlength=2 * CELLS).view(CELLS, 2)

    def traces(self) -> dict[str, Tensor]:
        """The mean weights [times, cells] from each diagonal, and from the other pixels."""
        first, second = self.history[..., UNSHARED].mean(-1).unbind(-1)
        return {"first": first, "second": second, "off": self.history[..., OFF_DIAGONAL].mean(-1)}


def stimulus(
    duration: float, *, first: int = 0, lag: float = 0.0, period: int = PERIOD, burst: int = 1
) -> st.SpikeTimes:
    """The diagonals in turn over Poisson noise, as `burst` volleys from `ONSET` + `lag` ms on."""
    periods = torch.arange(math.ceil(duration / period))
    volleys = (periods[:, None] * period + ONSET + BURST_GAP * torch.arange(burst)).flatten()
    volleys = volleys[volleys + lag < duration]
    times = volleys.repeat_interleave(DIAGONALS.shape[1]).double() + lag
    pixels = DIAGONALS[(volleys // period + first) % 2].flatten()
    strays = int(torch.poisson(torch.tensor(PIXELS * NOISE_HZ * duration / 1000)))
    return st.SpikeTimes(
        torch.cat([times, duration * torch.rand(strays, dtype=torch.float64)]),
        torch.cat([pixels, torch.randint(PIXELS, (strays,))]),
    )


def teach(
    report: Report,
    name: str | None,
    net: DvdtCircuit | SlowCurrentCircuit,
    duration: float,
    *,
    student_lag: float = 0.0,
    period: int = PERIOD,
    burst: int = 1,
    others: Mapping[str, st.SpikeTimes] | None = None,
) -> dict[str, Layer]:
    """Show the diagonals to each layer of `net`; students see the one that their teachers do not.

    With a `name`, the learned state, the rates and the weights' course enter the report.
    """
    layers = [layer for layer in ("cells", "students") if layer in net.populations]
    links = {layer: f"{layer}_input->{layer}" for layer in layers}
    starts = {layer: net.projections[link].weight.cpu().clone() for layer, link in links.items()}
    with torch.random.fork_rng(devices=[]):  # A run and its controls then get the same noise.
        inputs = {
            f"{layer}_input": stimulus(
                duration, first=index, lag=index * student_lag, period=period, burst=burst
            )
            for index, layer in enumerate(layers)
        }
    record = [f"{link}.weight" for link in links.values()] + [f"{x}.events" for x in layers]
    stages = [stage for layer in layers for stage in (layer, f"{layer}_inh")]
    record += [f"{stage}.count" for stage in stages]
    every = 500.0 if duration <= 60_000 else 1000.0
    out = report.simulate(
        net, duration, {**inputs, **(others or {})}, record, every=every, name=name
    )
    found = {}
    for index, (layer, link) in enumerate(links.items()):
        history = torch.cat([starts[layer][None], out[f"{link}.weight"]])
        w_max = float(net.projections[link].rule.w_max)
        found[layer] = Layer(history, every, w_max, out[f"{layer}.events"], index, period)
    if name is not None:
        report.states[name] = {k: _on_cpu(v) for k, v in net.state_dict().items()}
        report.metrics[name]["neuron_rates_hz"] = {
            stage: (out[f"{stage}.count"][0] * (1000 / duration)).tolist() for stage in stages
        }
        for layer, seen in found.items():
            for part, trace in seen.traces().items():
                for index, mean in list(enumerate(trace.mean(1).tolist()))[
                    :: 1 + len(trace) // 100
                ]:
                    point = report.curves[name].setdefault(round(index * every), {})
                    point[f"weights/{layer}_{part}"] = mean
    return found


def _on_cpu(value: object) -> object:
    return value.cpu().clone() if isinstance(value, Tensor) else value
