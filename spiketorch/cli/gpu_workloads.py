"""What `spiketorch check-gpu` runs. Nothing is drawn on the device, so all devices must agree."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

import spiketorch as st
from spiketorch import once
from spiketorch.models import DiehlCook, VogelsAbbott


class Workload(NamedTuple):
    model: nn.Module
    inputs: tuple[Tensor, ...]
    run: Callable[..., dict[str, Tensor]]
    """From the model and the inputs to results by name, of which one is `spikes`."""


def _differentiated(layer: nn.Module, x: Tensor, weighting: Tensor) -> dict[str, Tensor]:
    sources = {"input": x.detach().requires_grad_(), **dict(layer.named_parameters())}
    spikes = layer(sources["input"])
    gradients = torch.autograd.grad(spikes, list(sources.values()), weighting)
    named = zip(sources, gradients, strict=True)
    return {"spikes": spikes.detach(), **{f"gradient of {name}": each for name, each in named}}


def _layer(widths: tuple[int, int], is_recurrent: bool, is_large: bool) -> Workload:
    shape = (100, 64, widths[1]) if is_large else (8, 2, widths[0])
    neuron = st.LIF(10.0, threshold=0.3)
    layer = st.Recurrent(neuron, shape[-1]) if is_recurrent else neuron
    return Workload(layer, (torch.rand(shape), torch.rand(shape)), _differentiated)


def _diehl_cook(is_training: bool, is_large: bool) -> Workload:
    neurons, pixels, steps, chance = (400, 784, 700, 0.005) if is_large else (10, 49, 24, 0.5)
    net = DiehlCook(neurons, inputs=pixels, source=st.Input()).train(is_training)
    batch = 1 if is_training else 32 if is_large else 2

    def run(net: Any, spikes: Tensor) -> dict[str, Tensor]:
        out = net.run(steps * net.dt, {"pixels": spikes}, record=["exc.count"])
        return {"spikes": out["exc.count"]}

    return Workload(net, ((torch.rand(steps, batch, pixels) < chance).float(),), run)


def _vogels_abbott(is_large: bool) -> Workload:
    net, duration = VogelsAbbott(1.0 if is_large else 0.025), 100.0 if is_large else 2.0

    def run(net: Any, voltages: Tensor) -> dict[str, Tensor]:
        out = net.run(duration, record=["cells.count"], initial={"cells.v": voltages})
        return {"spikes": out["cells.count"]}

    return Workload(net, (-60 + 10 * torch.rand(net.populations["cells"].size),), run)


def _times(*shape: int) -> Tensor:
    return torch.randint(15, shape).float().masked_fill(torch.rand(shape) < 0.5, torch.inf)


def _once_convolution(is_large: bool) -> Workload:
    batch, maps, side = (64, 32, 28) if is_large else (2, 4, 7)
    rule = once.OrderSTDP(0.004, -0.003)
    layer = once.Conv2d(2, maps, 5, threshold=15.0, winners=once.Winners(3, 1), rule=rule)
    times = _times(batch, 2, side, side)
    return Workload(layer, (times,), lambda layer, times: {"spikes": layer(times)})


def _once_readout(is_large: bool) -> Workload:
    batch, inputs = (64, 1000) if is_large else (3, 40)
    readout = once.Readout(inputs, 10, threshold=0.1 * inputs, duration=15.0)

    def run(readout: Any, times: Tensor, labels: Tensor) -> dict[str, Tensor]:
        readout(times, labels)
        return {"spikes": readout.fire(times).times}

    return Workload(readout, (_times(batch, inputs), torch.randint(10, (batch,))), run)


WORKLOADS: dict[str, Callable[[bool], Workload]] = {
    "LIF layer, both passes": partial(_layer, (64, 1024), False),
    "Recurrent layer, both passes": partial(_layer, (20, 128), True),
    "Wide recurrent layer, both passes": partial(_layer, (260, 1024), True),
    "Diehl-Cook, learning an image": partial(_diehl_cook, True),
    "Diehl-Cook, frozen, a batch": partial(_diehl_cook, False),
    "Vogels-Abbott": _vogels_abbott,
    "once.Conv2d, learning": _once_convolution,
    "once.Readout, learning": _once_readout,
}
"""Each makes a large workload, or a small one."""
