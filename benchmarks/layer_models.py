"""The whole models that `layer_training.py` trains, in spiketorch and in each other library."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from layer_workload import OURS, TAU, Job
from peers.dense_delays import DenseDelays
from peers.lif_layers import EAGER
from torch import Tensor, nn

import spiketorch as st

SHARE = 0.04
"""Of the inputs and of each layer's neurons, in a step."""

# `against_checkout.py` builds the first two models with releases that lack st.Linear.
Linear = getattr(st, "Linear", nn.Linear)


def lif(surrogate: st.surrogate.Surrogate | None = None) -> st.LIF:
    return st.LIF(TAU, surrogate=surrogate, detach_reset=True)


def mlp(slope: Callable[[], st.surrogate.Surrogate] = st.surrogate.ATan) -> list[nn.Module]:
    return [Linear(784, 512, False), lif(slope()), Linear(512, 512, False), lif(slope())]


def convolutional() -> list[nn.Module]:
    sizes = (2, 32, 1), (32, 64, 2), (64, 64, 1)
    layers = [st.Conv2d(pre, post, 3, stride, 1, bias=False) for pre, post, stride in sizes]
    return [module for layer in layers for module in (layer, lif())]


def delayed() -> list[nn.Module]:
    layers = [st.DelayedLinear(pre, 256, max_delay=25.0, bias=False) for pre in (700, 256)]
    return [module for layer in layers for module in (layer, lif())]


@dataclass(frozen=True)
class Task:
    """The mean over time of the last of the `layers` goes to a linear classifier."""

    layers: Callable[[], list[nn.Module]]
    shape: tuple[int, ...]
    classes: int

    def build(self) -> tuple[nn.Sequential, nn.Linear, Tensor]:
        torch.manual_seed(0)
        body, x = nn.Sequential(*self.layers()), (torch.rand(self.shape) < SHARE).float()
        st.calibrate(body, x, rate=1000 * SHARE)
        return body, nn.Linear(body(x)[0, 0].numel(), self.classes), x


TASKS = {
    "MLP": Task(mlp, (25, 128, 784), 10),
    "Recurrent": Task(
        lambda: [Linear(700, 256, False), st.Recurrent(lif(), 256)], (100, 32, 700), 20
    ),
    "MLP, bounded surrogate": Task(
        partial(mlp, partial(st.surrogate.Rectangle, sparse=True)), (25, 128, 784), 10
    ),
    "Convolutional": Task(convolutional, (16, 16, 2, 32, 32), 10),
    "Learned delays": Task(delayed, (100, 32, 700), 20),
}


def in_library(layer: nn.Module, library: str) -> nn.Module:
    """The same function. A library whose neurons scale their input takes larger weights."""
    peer = EAGER[library]
    weight = peer.gain * layer.weight.detach() if hasattr(layer, "weight") else None
    if isinstance(layer, st.LIF | st.Recurrent):
        return peer(weight, type(getattr(layer, "cell", layer).surrogate).__name__)
    if isinstance(layer, st.DelayedLinear):
        return DenseDelays(weight, layer.delay.detach().clone(), int(layer.max_delay))
    plain = copy.deepcopy(layer)
    plain.__class__, plain.weight = type(layer).__base__, nn.Parameter(weight)
    return st.OverTime(plain) if isinstance(plain, nn.Conv2d) else plain


def laid_out(model: nn.Module, x: Tensor, channels_last: bool) -> Tensor:
    if not channels_last:
        return x
    model.to(memory_format=torch.channels_last)
    return x.movedim(2, -1).contiguous().movedim(-1, 2)


def adam_step(model: nn.Module, logits: Callable[[], Tensor], gain: float = 1.0) -> Job:
    """The rate is so low that the firing rates stay as they are."""
    parameters = list(model.parameters())
    optimizer = torch.optim.Adam(parameters, lr=1e-7, fused=True)

    def job() -> tuple[Tensor, Tensor]:
        y = logits()
        nn.functional.cross_entropy(
            y, torch.arange(len(y), device=y.device) % y.shape[1]
        ).backward()
        optimizer.step()
        sample = gain * parameters[0].grad[:, 0]
        optimizer.zero_grad()
        return y.detach(), sample

    return job


def training_job(
    built: tuple[nn.Sequential, nn.Linear, Tensor],
    library: str,
    device: torch.device,
    channels_last: bool = False,
) -> Job:
    body, head, x = copy.deepcopy(built)
    if library != OURS:
        body = nn.Sequential(*(in_library(layer, library) for layer in body))
    model = nn.ModuleList([body, head]).to(device)
    x = laid_out(body, x.to(device), channels_last)
    gain = 1.0 if library == OURS else EAGER[library].gain
    return adam_step(model, lambda: head(body(x).mean(0).flatten(1)), gain)


def sew_resnet_job(library: str, device: torch.device, channels_last: bool) -> Job:
    """SpikingJelly's SEW-ResNet-18 with 4 steps, on 8 images of 96 × 96, or its conversion."""
    from spikingjelly.activation_based import functional, neuron, surrogate
    from spikingjelly.activation_based.model.sew_resnet import sew_resnet18

    torch.manual_seed(0)
    cells = {"spiking_neuron": neuron.IFNode, "surrogate_function": surrogate.ATan()}
    model = sew_resnet18(cnf="ADD", detach_reset=True, num_classes=100, **cells).to(device)
    functional.set_step_mode(model, "m")
    model = st.convert(model) if library == OURS else model
    x = laid_out(
        model, torch.randn(8, 3, 96, 96, device=device).repeat(4, 1, 1, 1, 1), channels_last
    )

    def logits() -> Tensor:
        y = model(x).mean(0)
        functional.reset_net(model)
        return y

    return adam_step(model, logits)
