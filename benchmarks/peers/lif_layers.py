"""One LIF layer, as SpikingJelly, snnTorch and Norse each write it.

v ← DECAY·v + x; a spike at 1; a reset to 0 that passes no gradient to the spike; and the
surrogate 1/(1 + |v − 1|)². All three have that surrogate, and it is Norse's default. A library
that lacks another surrogate that is asked for keeps that one.
"""

import importlib.util
import sys
from importlib.metadata import version
from typing import Any

import torch
from torch import Tensor, nn

DECAY = 0.875


class Peer(nn.Module):
    """Maps [T, batch, neurons] to spikes, from rest. `weight` is recurrent, as [post, pre]."""

    library: str
    gain = 1.0
    """The factor by which the caller must scale inputs and weights to get the common dynamics."""

    surrogates: tuple[str, ...] = ("FastSigmoid",)
    """By our names for them."""

    def __init__(self, weight: Tensor | None = None) -> None:
        super().__init__()
        self.weight = None if weight is None else nn.Parameter(weight)

    def start(self, x: Tensor) -> Any:
        """The state at rest."""
        return None

    def step(self, x: Tensor, state: Any) -> tuple[Tensor, Any]:
        raise NotImplementedError

    def finish(self) -> None:
        """Drop whatever state the library holds, so that it keeps no memory alive."""

    def forward(self, inputs: Tensor) -> Tensor:
        # Indexing instead would cost a gradient of the whole input's size for each step.
        steps = inputs.unbind()
        state, spikes = self.start(steps[0]), []
        for x in steps:
            if self.weight is not None and spikes:
                x = torch.addmm(x, spikes[-1], self.weight.T)
            fired, state = self.step(x, state)
            spikes.append(fired)
        self.finish()
        if spikes[0].ndim == 4 and spikes[0].stride(1) == 1:  # Channels stay last.
            return torch.stack([each.movedim(1, -1) for each in spikes]).movedim(-1, 2)
        return torch.stack(spikes)


class SpikingJelly(Peer):
    """Multi-step mode, which has a backward pass of its own; recurrence needs single steps."""

    library = "SpikingJelly"
    surrogates = ("FastSigmoid", "ATan", "Rectangle")

    def __init__(self, weight: Tensor | None = None, slope: str = "FastSigmoid") -> None:
        from spikingjelly.activation_based import neuron, surrogate

        super().__init__(weight)
        slopes = {"ATan": surrogate.ATan(2.0), "Rectangle": surrogate.Rect(1.0)}
        self.node = neuron.LIFNode(
            tau=1 / (1 - DECAY),
            decay_input=False,
            surrogate_function=slopes.get(slope, surrogate.SuperSpike(alpha=1.0)),
            detach_reset=True,
            step_mode="m" if weight is None else "s",
        )

    def step(self, x: Tensor, state: None) -> tuple[Tensor, None]:
        return self.node(x), None

    def finish(self) -> None:
        self.node.reset()

    def forward(self, inputs: Tensor) -> Tensor:
        if self.weight is not None:
            return super().forward(inputs)
        spikes = self.node(inputs)
        self.finish()
        return spikes


class SnnTorch(Peer):
    """`Leaky`, because `LeakyParallel` has no reset."""

    library = "snnTorch"
    surrogates = ("FastSigmoid", "ATan")

    def __init__(self, weight: Tensor | None = None, slope: str = "FastSigmoid") -> None:
        import snntorch
        from snntorch.surrogate import atan, fast_sigmoid

        super().__init__(weight)
        spike = atan(2.0) if slope == "ATan" else fast_sigmoid(1.0)
        self.cell = snntorch.Leaky(DECAY, spike_grad=spike, reset_mechanism="zero")

    def start(self, x: Tensor) -> Tensor:
        return torch.zeros_like(x)

    def step(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        return self.cell(x, state)

    def finish(self) -> None:
        self.cell.mem = self.cell.reset = self.cell.mem.new_empty(0)


def _detached_reset(spikes: Tensor, v: Tensor, reset: Tensor, threshold: Tensor) -> Tensor:
    return v * (1 - spikes.detach())


class Norse(Peer):
    """`LIFBoxCell`, its LIF with no synaptic current. It scales its input by 1 − DECAY."""

    library = "Norse"
    gain = 1 / (1 - DECAY)

    def __init__(self, weight: Tensor | None = None, slope: str = "FastSigmoid") -> None:
        from norse.torch import LIFBoxCell, LIFBoxFeedForwardState, LIFBoxParameters

        super().__init__(weight)
        rate = torch.tensor(1 - DECAY)
        self.cell = LIFBoxCell(LIFBoxParameters(rate, reset_method=_detached_reset), dt=1.0)
        self.state_type = LIFBoxFeedForwardState

    def start(self, x: Tensor) -> Any:
        return self.state_type(torch.zeros_like(x))

    def step(self, x: Tensor, state: Any) -> tuple[Tensor, Any]:
        return self.cell(x, state)


EAGER: dict[str, type[Peer]] = {peer.library: peer for peer in (SpikingJelly, SnnTorch, Norse)}


def versions() -> str:
    """Name the peers' versions, or stop if one is not installed."""
    if missing := [name for name in EAGER if importlib.util.find_spec(name.lower()) is None]:
        sys.exit(f"{', '.join(missing)} must be installed: see docs/layer-benchmarks.md.")
    return ", ".join(f"{name} {version(name.lower())}" for name in EAGER)
