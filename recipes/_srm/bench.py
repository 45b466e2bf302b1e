"""The small networks of the recipe `srm`, and the kernel sum that they are checked against."""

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
        """Given spikes `in` reach the neurons `out` through `weight` [post, pre], in float64."""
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
        """A `network` whose source `end` closes a presentation that starts when it fires."""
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


def psp_sum(spikes: Tensor, weight: Tensor, delay_steps: Tensor) -> Tensor:
    """Σ w·ε(t − t_f − d) as [steps, post], term by term, for `spikes` [steps, pre]."""
    now = torch.arange(len(spikes))[:, None]
    total = torch.zeros(len(spikes), len(weight), dtype=F64)
    for step, source in spikes.nonzero().tolist():
        age = (now[step:] - step - delay_steps[:, source]).to(F64) * DT
        total[step:] += weight[:, source] * torch.exp(-age / TAU) * (age >= 0)
    return total


def fire(psp: Tensor, threshold: float, remembered: int = 1) -> tuple[Tensor, Tensor]:
    """One neuron's v, which is −∞ in the dead time, and its spikes, from its `psp` [steps].

    η is summed over the latest `remembered` spikes; the model has 1.
    """
    v: list[float] = []
    fired: list[int] = []
    for now, h in enumerate(psp.tolist()):
        eta = sum(-math.exp(3 - ((now - then) * DT) ** 0.8) for then in fired[-remembered:])
        is_dead = fired and now - fired[-1] < st.functional.whole_steps(1.0, DT)
        v.append(-math.inf if is_dead else h + threshold * eta)
        if v[-1] >= threshold:
            fired.append(now)
    potential = torch.tensor(v, dtype=F64)
    return potential, potential >= threshold
