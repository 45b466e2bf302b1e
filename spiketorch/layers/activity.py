"""Watching a model's spiking layers: their spikes, their rates, and a penalty on the rates."""

from __future__ import annotations

import math
import sys
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from spiketorch._slots import holding
from spiketorch.layers.recurrent import Recurrent
from spiketorch.network.network import Network
from spiketorch.neurons.base import Neuron


class Activity:
    """What a model's spiking layers did inside `st.watch`, by layer name and in order of running.

    A layer that runs again within one call of the model appears again, as "name#2".
    """

    def __init__(self) -> None:
        self._calls: dict[str, list[Tensor]] = defaultdict(list)
        self.dt: dict[str, float] = {}
        """Each layer's time step, in ms."""

    @property
    def spikes(self) -> dict[str, Tensor]:
        """Each layer's output, [T, B, ...], in the latest call."""
        return {name: calls[-1] for name, calls in self._calls.items()}

    def rates(self) -> dict[str, float]:
        """Each layer's mean firing rate over all calls, in Hz."""
        with torch.no_grad():
            return {name: float(rates.mean()) for name, rates in self._neuron_rates().items()}

    def penalty(self, low: float = 0.0, high: float = math.inf) -> Tensor:
        """A regulariser that keeps every neuron's rate r between `low` and `high` Hz.

        It is (r − clamp(r, low, high))², in Hz², averaged over each layer's neurons and then over
        the layers. r is the mean over steps, samples and calls. Equal limits set a target rate.
        """
        if not (0 <= low <= high and math.isfinite(low)):
            raise ValueError(f"need 0 ≤ low ≤ high, in Hz, but low is {low} and high is {high}")
        layers = self._neuron_rates().values()
        excess = [(r - r.detach().clamp(low, high)).square().mean() for r in layers]
        return torch.stack(excess).mean()

    def _neuron_rates(self) -> dict[str, Tensor]:
        if not self._calls:
            raise ValueError(
                "no spiking layer ran on any input; call the model inside the st.watch block, "
                "uncompiled, and with at least one step and one sample"
            )
        return {
            name: _per_step(calls) * (1000 / self.dt[name]) for name, calls in self._calls.items()
        }


def _per_step(calls: list[Tensor]) -> Tensor:
    """Spikes a step of each neuron. Calls with other shapes, such as images, have other neurons."""
    by_shape = defaultdict(list)
    for spikes in calls:
        by_shape[spikes.shape[2:]].append(spikes.flatten(0, 1) if spikes.ndim > 1 else spikes)
    means = []
    for group in by_shape.values():
        dtype = torch.promote_types(group[0].dtype, torch.float32)
        total = torch.stack([rows.sum(0, dtype=dtype) for rows in group]).sum(0)
        means.append(total.flatten() / sum(map(len, group)))
    return torch.cat(means)


@contextmanager
def watch(model: nn.Module) -> Iterator[Activity]:
    """Keep the output of every spiking layer of `model`, with its gradient, inside this block."""
    activity, layers = Activity(), spiking_layers(model)
    runs: Counter[nn.Module] = Counter()

    def keep(layer: nn.Module, _: object, spikes: Tensor) -> None:
        name, dt = layers[layer]
        runs[layer] += 1
        name += f"#{runs[layer]}" if runs[layer] > 1 else ""
        if spikes.numel():
            activity._calls[name].append(spikes)
            activity.dt[name] = dt

    with ExitStack() as hooks:
        hooks.enter_context(model.register_forward_pre_hook(lambda *_: runs.clear()))
        for layer in layers:
            hooks.enter_context(layer.register_forward_hook(keep))
        yield activity


def firing_rates(model: nn.Module, *inputs: Any) -> dict[str, float]:
    """Each spiking layer's mean rate in Hz for `model(*inputs)`, from rest. It changes nothing."""
    return observe(model, *inputs).rates()


def observe(model: nn.Module, *inputs: Any) -> Activity:
    """The activity in one call that leaves no trace."""
    with undisturbed(model), torch.no_grad(), watch(model) as activity:
        model(*inputs)
    return activity


def spiking_layers(model: nn.Module) -> dict[nn.Module, tuple[str, float]]:
    """The name and time step of each module that returns spikes when it is called."""
    if not isinstance(model, nn.Module):
        raise TypeError(f"the model must be an nn.Module, not {type(model).__name__}")
    layers: dict[nn.Module, tuple[str, float]] = {}
    for name, module in model.named_modules():
        cell: Any = module.cell if isinstance(module, Recurrent) else module
        if isinstance(module, Network) and module.output is not None:
            fires = getattr(module._population(module.output).neuron, "spiking", True)
        else:
            fires = isinstance(cell, Neuron) and cell.spiking
        if fires:
            layers[module] = (name or type(module).__name__, cell.dt)
    if not layers:
        raise ValueError(f"this {type(model).__name__} has no spiking layer, such as st.LIF")
    return layers


@contextmanager
def undisturbed(model: nn.Module) -> Iterator[None]:
    """Calls in this block start from rest, learn nothing and use up no random numbers."""
    with ExitStack() as stack:

        def override(module: nn.Module, name: str, value: object) -> None:
            stack.callback(setattr, module, name, getattr(module, name))
            setattr(module, name, value)

        for module in model.modules():
            # In training, batch norm must use the batch's statistics, but not remember them.
            if isinstance(module, _BatchNorm) and module.training:
                override(module, "track_running_stats", False)
            else:
                override(module, "training", False)
        stack.enter_context(holding(dict.fromkeys(model.modules())))
        gpus = {p.device.index for p in model.parameters() if p.is_cuda}
        stack.enter_context(torch.random.fork_rng(list(gpus), device_type="cuda"))
        if "torch._dynamo" in sys.modules:  # compiled code ignores hooks that were added later
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        yield
