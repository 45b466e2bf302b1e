"""The small networks that the demonstrations and the checks of the recipe `srm` run."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

import spiketorch as st

DT = 0.1  # ms
TAU = 5.0  # ms
PRESENTATION = 20.0  # ms
F64 = torch.float64


class Bench:
    """Runs networks on one device, and notes the backends that ran them."""

    def __init__(self, device: str = "cpu") -> None:
        self.device = device
        self.backends: set[str] = set()

    def network(self, neuron: st.Neuron, weight: Any, dt: float = DT, **options: Any) -> st.Network:
        """A float64 network in which the input "in" reaches "out" through `weight` [post, pre]."""
        weight = torch.atleast_2d(torch.as_tensor(weight, dtype=F64))
        net = st.Network(dt=dt).double()
        net.add("in", st.Input(), size=weight.shape[1])
        net.add("out", neuron, size=weight.shape[0])
        net.connect("in", "out", weight=weight, **options)
        return net.to(self.device)

    def run(
        self, net: st.Network, duration: float, inputs: Mapping[str, Any], *variables: str
    ) -> list[Tensor]:
        """The named recordings of `out`."""
        inputs = {k: v.to(self.device) if isinstance(v, Tensor) else v for k, v in inputs.items()}
        out = net.run(duration, inputs, record=[f"out.{name}" for name in variables])
        self.backends.add(out.backend)
        return [out[f"out.{name}"].cpu() for name in variables]

    def respond(
        self,
        neuron: st.Neuron,
        arrivals: st.SpikeTimes,
        duration: float,
        variable: str = "spikes",
        dt: float = DT,
    ) -> Tensor:
        """One neuron's `variable` [steps, batch] under unit weights, with time 0 at arrival."""
        net = self.network(neuron, 1.0, dt)
        (values,) = self.run(net, duration + dt, {"in": arrivals}, variable)
        return values[1:, :, 0]

    def presenter(self, neuron: st.Neuron, weight: Any, **options: Any) -> st.Network:
        """A `network` with a further input "end", whose spike arrives as a presentation ends."""
        net = self.network(neuron, weight, **options)
        net.add("end", st.Input(), size=1)
        net.connect("end", "out", weight=1.0, delay=PRESENTATION - DT, synapse=st.Modulator())
        return net

    def present(self, net: st.Network, spikes: Any, duration: float = PRESENTATION) -> Tensor:
        """Show one pattern from rest, and return the spikes [steps, neurons]."""
        return self.run(net, duration, {"in": spikes, "end": train([0.0])}, "spikes")[0][:, 0]


def train(times: Any, weight: float = 1.0) -> st.SpikeTimes:
    """One source's spikes."""
    return st.SpikeTimes(times, [0] * len(times), amplitudes=[weight] * len(times))


def trains(times: Tensor, weights: Tensor | float = 1.0) -> st.SpikeTimes:
    """One source's spikes `times` [batch, spikes]; those of weight 0 are left out."""
    samples = torch.arange(len(times)).repeat_interleave(times.shape[1])
    amplitudes = (torch.ones_like(times) * weights).flatten()
    return st.SpikeTimes(times.flatten(), 0 * samples, samples, amplitudes=amplitudes)


def times_of(spikes: Tensor, dt: float = DT) -> list[float]:
    """The ms at which `spikes` [steps] fire."""
    return [round(step * dt, 6) for step in spikes.nonzero()[:, 0].tolist()]


def weights_of(net: st.Network) -> Tensor:
    return net.projections["in->out"].weight.cpu().clone()


def intervals(bench: Bench, drives: Any, threshold: float = 1.0, depth: float = 3.0) -> Tensor:
    """The mean ms between spikes with h held at each of `drives`·Θ; infinite with no spike."""
    held = threshold * torch.as_tensor(drives, dtype=F64)[:, None]
    cell = st.SRM0(math.inf, threshold=threshold, depth=depth)
    fired = map(times_of, bench.respond(cell, trains(0 * held, held), 100.0).T)
    return torch.tensor([t[-1] / (len(t) - 1) if t else math.inf for t in fired], dtype=F64)


def psps_of(bench: Bench, spikes: Tensor, delay: float = 2.0, tau: float = TAU) -> Tensor:
    """The unit PSP [steps, n] that each train of `spikes` [steps, n] causes."""
    net = bench.network(st.SRM0(tau, threshold=2.0), 1.0, delay=delay)
    return bench.run(net, len(spikes) * DT, {"in": spikes[..., None]}, "v")[0][..., 0]
