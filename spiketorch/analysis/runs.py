"""Finding a model's spiking layers as they run, and naming each use of them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from types import FrameType
from typing import Any, NamedTuple

import torch
from spiketorch_kernels import torch_internals
from torch import Tensor, nn

from spiketorch._core.observers import hooked, observers, observing
from spiketorch._core.slots import Slot, callers
from spiketorch.layers.plastic.layer import Plastic
from spiketorch.layers.recurrent import Recurrent
from spiketorch.network.network import Network
from spiketorch.neurons.base import Neuron


class Run(NamedTuple):
    """One run of a spiking layer: a whole sequence, or one pass of a time loop."""

    name: str
    dt: float
    inputs: Sequence[Tensor]
    spikes: Tensor
    is_carried: bool
    continues: bool
    """Whether it goes on from an earlier run in the same call of the model."""


def called_modules(model: nn.Module) -> list[nn.Module]:
    """All but the connections of `Plastic` layers, whose hooks would never run."""
    wrapped = {module.connection for module in model.modules() if isinstance(module, Plastic)}
    return [module for module in model.modules() if module not in wrapped]


def spiking_layers(model: nn.Module) -> dict[Neuron | Network, str]:
    """The neurons that fire and the networks whose output does, each with its layer's name."""
    if not isinstance(model, nn.Module):
        raise TypeError(f"the model must be an nn.Module, not {type(model).__name__}")
    layers: dict[Any, str] = {}
    for name, module in model.named_modules():
        cell = module.cell if isinstance(module, Recurrent) else module
        cell = module.neuron if isinstance(module, Plastic) else cell
        if isinstance(cell, Network) and cell.output is not None:
            fires = getattr(cell._population(cell.output).neuron, "spiking", True)
        else:
            fires = isinstance(cell, Neuron) and cell.spiking
        if fires:
            layers.setdefault(cell, name or type(module).__name__)
    if not layers:
        raise ValueError(f"this {type(model).__name__} has no spiking layer, such as st.LIF")
    return layers


@contextmanager
def spiking_runs(model: nn.Module, see: Callable[[Run], Tensor]) -> Iterator[None]:
    """Show `see` each run that this thread makes. It returns the spikes to go on with.

    Within one call of the model, runs that hand their state on are one use of a layer. Any other
    run is a new use, and the second is named "name#2".
    """
    layers, parts = spiking_layers(model), set(map(id, model.modules()))
    uses: dict[nn.Module, list[Slot | None]] = defaultdict(list)
    has_run: dict[nn.Module, bool] = {}
    call: FrameType | None = None

    def begin_call(*_: object) -> None:
        nonlocal call
        if observe in observers.active:  # not for other threads
            call = None
            uses.clear()

    def observe(layer: Any, inputs: Sequence[Tensor], spikes: Tensor) -> Tensor:
        nonlocal call
        if layer not in layers or not spikes.numel():
            return spikes
        if torch.compiler.is_compiling():  # it has no frames, and relies on the model's hook
            if layer is model:
                begin_call()
        elif torch_internals.is_in_backward_pass():  # activation checkpointing runs it again
            return spikes
        else:
            outermost = _outermost_method(parts)
            if call not in (None, outermost):
                begin_call()
            call = outermost
        slot = layer._slot
        continues = slot is not None and slot in uses[layer]
        if not continues:
            uses[layer].append(slot)
        number = uses[layer].index(slot) + 1 if continues else len(uses[layer])
        name = layers[layer] + (f"#{number}" if number > 1 else "")
        has_run[layer] = True
        return see(Run(name, layer.dt, inputs, spikes, slot is not None, continues))

    def observe_if_missed(layer: nn.Module, inputs: Sequence[Tensor], spikes: Tensor) -> Tensor:
        spikes = spikes if has_run.get(layer) else observe(layer, inputs, spikes)
        has_run[layer] = False
        return spikes

    # A hook on one of these would change how its owner runs it.
    owners = [m for m in model.modules() if isinstance(m, Recurrent | Network | Plastic)]
    cells = {part for owner in owners for child in owner.children() for part in child.modules()}
    with ExitStack() as stack:
        stack.enter_context(observing(observe))
        if not isinstance(model, Neuron):
            stack.enter_context(model.register_forward_pre_hook(begin_call))
        for layer in layers:
            # A network, or a neuron with a forward of its own, may never reach the observers.
            is_custom = type(layer).forward is not Neuron.forward and layer not in cells
            if is_custom or isinstance(layer, Network):
                stack.enter_context(hooked(layer, observe_if_missed))
        yield


def _outermost_method(parts: set[int]) -> FrameType | None:
    """The frame that stands for the current call of the model, whichever method that is."""
    methods = [frame for frame in callers() if frame.f_code.co_varnames[:1] == ("self",)]
    return next((each for each in methods[::-1] if id(each.f_locals.get("self")) in parts), None)
