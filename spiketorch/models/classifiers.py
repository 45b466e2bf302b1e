"""Two small spiking classifiers for training by surrogate gradients (Neftci et al. 2019).

Both use direct encoding: the first layer's response to the image is the input in every step, so
it is computed once. The logits are the mean voltages of leaky integrators.
"""

from itertools import pairwise
from typing import ClassVar

import torch
from torch import Tensor, nn

from spiketorch.encode import direct
from spiketorch.layers.over_time import OverTime
from spiketorch.layers.readout import Voltage
from spiketorch.models.model import Model, require_synapses
from spiketorch.neurons.lif import LI, LIF

_SIDE = 28


def _checked_steps(name: str, steps: int) -> int:
    if not isinstance(steps, int) or steps < 1:
        raise ValueError(f"{name} must be a whole number of at least 1, got {steps!r}")
    return steps


class SpikingMLP(Model):
    """Linear layers with LIF neurons between them: [..., sizes[0]] to logits [..., sizes[-1]].

    Args:
        sizes: the width of each layer, from the inputs to the classes.
        steps: time steps of 1 ms for each sample.
        tau: the membrane time constant, in ms.
    """

    _option_checks: ClassVar = {"steps": _checked_steps}

    def __init__(
        self, sizes: tuple[int, ...] = (784, 256, 256, 10), *, steps: int = 4, tau: float = 5.0
    ) -> None:
        super().__init__()
        if len(sizes) < 3 or min(sizes) < 1:
            raise ValueError(f"sizes must be three or more positive widths, got {sizes}")
        self.steps = steps
        require_synapses(sum(a * b for a, b in pairwise(sizes)), bytes_each=4)
        self.layers = nn.ModuleList(nn.Linear(*pair) for pair in pairwise(sizes))
        self.lif = nn.ModuleList(LIF(tau, detach_reset=True) for _ in sizes[1:-1])
        self.readout = nn.Sequential(LI(tau), Voltage("mean"))

    def forward(self, x: Tensor) -> Tensor:
        first, *others = self.layers
        if x.shape[-1:] != (first.in_features,):
            raise ValueError(f"SpikingMLP takes [..., {first.in_features}], not {list(x.shape)}")
        x = direct(first(x), self.steps)
        for lif, layer in zip(self.lif, others, strict=True):
            x = layer(lif(x))
        return self.readout(x)


class SpikingConvNet(Model):
    """A spiking LeNet (LeCun et al. 1998): images [B, 784] or [B, 1, 28, 28] to [B, classes].

    Two blocks of 5×5 convolution, 2×2 max pooling, batch norm and LIF neurons feed one dense
    layer of LIF neurons. Pooling comes before the neurons, so there are a quarter as many.

    Args:
        channels: those of the two convolutions.
        hidden: neurons in the dense layer.
        classes: the number of logits.
        steps: time steps of 1 ms for each image.
        tau: the membrane time constant, in ms.
    """

    _option_checks: ClassVar = {"steps": _checked_steps}

    def __init__(
        self,
        channels: tuple[int, int] = (16, 32),
        hidden: int = 256,
        classes: int = 10,
        *,
        steps: int = 4,
        tau: float = 5.0,
    ) -> None:
        super().__init__()
        if len(channels) != 2 or min(*channels, hidden, classes) < 1:
            raise ValueError(
                "channels must be two positive numbers, and hidden and classes positive, "
                f"got {channels}, {hidden} and {classes}"
            )
        self.steps = steps
        weights = 25 * channels[0] * (1 + channels[1]) + hidden * (16 * channels[1] + classes)
        require_synapses(weights, bytes_each=4)
        self.first = nn.Sequential(*_block(1, channels[0]))
        # Its gradient comes in this layout, and DistributedDataParallel warns if the two differ.
        self.first.to(memory_format=torch.channels_last)
        self.second = OverTime(*_block(*channels))
        self.dense = nn.Linear(channels[1] * 4 * 4, hidden)
        self.output = nn.Linear(hidden, classes)
        self.lif = nn.ModuleList(LIF(tau, detach_reset=True) for _ in range(3))
        self.readout = nn.Sequential(LI(tau), Voltage("mean"))

    def forward(self, images: Tensor) -> Tensor:
        if images.shape[1:] not in ((_SIDE * _SIDE,), (1, _SIDE, _SIDE)):
            raise ValueError(
                f"SpikingConvNet takes [B, 784] or [B, 1, 28, 28], not {list(images.shape)}"
            )
        # Channels stay last in memory, where PyTorch pools several times faster. The neurons get
        # views with that axis last too, so nothing is copied on the way in or out.
        x = images.reshape(-1, _SIDE, _SIDE, 1).movedim(-1, -3)
        x = self.lif[0](direct(self.first(x).movedim(-3, -1), self.steps))
        x = self.lif[1](self.second(x.movedim(-1, -3)).movedim(-3, -1))
        x = self.lif[2](self.dense(x.flatten(2)))
        return self.readout(self.output(x))


def _block(inputs: int, outputs: int) -> list[nn.Module]:
    return [nn.Conv2d(inputs, outputs, 5, bias=False), nn.MaxPool2d(2), nn.BatchNorm2d(outputs)]
