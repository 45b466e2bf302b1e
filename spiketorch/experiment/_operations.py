"""Counting the synaptic operations of a model made of layers."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.conv import _ConvNd

import spiketorch as st
from spiketorch._observers import hooked, observing
from spiketorch._slots import Slot, holding
from spiketorch.layers._undisturbed import undisturbed
from spiketorch.layers.readout import Readout

_SYNAPTIC = (nn.Linear, _ConvNd, st.DelayedLinear, st.Recurrent, st.Network)
_TIMED = (st.Delay, st.DelayedLinear, st.Network, st.OverTime, Readout)
_SAMPLES_AT_ONCE = 250


def synaptic_operations(
    model: nn.Module, inputs: Tensor, *, time_first: bool | None = None
) -> float:
    """How often a non-zero value crosses a synapse, per sample.

    It counts in `nn.Linear`, convolutions, `st.DelayedLinear`, `st.Recurrent` and a `st.Network`
    that is called as a layer. A spike and a real value count alike; biases and padding do not. The
    calls of the model start from rest and change nothing.

    Args:
        inputs: [samples, ...] or [steps, samples, ...], as `model` takes them.
        time_first: which of the two. If None, the first axis is time if the model's layers take
            more steps when it is longer.
    """
    layers = [module for module in model.modules() if isinstance(module, _SYNAPTIC)]
    if not layers or not inputs.ndim or not inputs.numel():
        raise ValueError(
            "operations are counted in nn.Linear, convolutions, st.DelayedLinear, st.Recurrent "
            "and st.Network, on one sample or more"
        )
    if time_first is None:
        axis = _sample_axis(model, inputs)
    else:
        axis = (1 if inputs.ndim > 2 else None) if time_first else 0
    counter = _Counter()
    with torch.no_grad(), ExitStack() as hooks:
        for layer in layers:
            hooks.enter_context(hooked(layer, counter.count))
        for chunk in [inputs] if axis is None else inputs.split(_SAMPLES_AT_ONCE, axis):
            with undisturbed(model):
                model(chunk)
    return counter.total / (1 if axis is None else inputs.shape[axis])


def _sample_axis(model: nn.Module, inputs: Tensor) -> int | None:
    """None stands for one sequence with no batch."""
    try:
        short, long = (_timed_shapes(model, inputs[[0] * length]) for length in (2, 3))
    except (IndexError, ValueError, RuntimeError, AssertionError):
        # Some models fix one length. Any other fault comes again here, and reaches the caller.
        long = _timed_shapes(model, inputs)
        is_time = bool(long) and long[0][1:2] != inputs.shape[:1]
    else:
        is_time = sum(shape[0] for shape in short) < sum(shape[0] for shape in long)
    if not is_time:
        return 0
    return 1 if inputs.ndim > 1 and len(long[0]) > 2 else None


def _timed_shapes(model: nn.Module, inputs: Tensor) -> list[torch.Size]:
    """The shape of each input to a part of the model that works along time."""
    parts, shapes = set(model.modules()), []

    def note(module: nn.Module, given: Sequence[Tensor], output: Tensor) -> Tensor:
        if module in parts:
            shapes.append(given[0].shape)
        return output

    with undisturbed(model), torch.no_grad(), observing(note), ExitStack() as hooks:
        for module in parts:
            if isinstance(module, _TIMED):
                hooks.enter_context(hooked(module, note))
        model(inputs)
    return shapes


class _Counter:
    def __init__(self) -> None:
        self.total = 0.0
        # For layers whose state is carried through a time loop, by their slot.
        self._unsent: dict[Slot, int] = {}
        self._replays: dict[Slot, Slot] = defaultdict(Slot)

    def count(self, layer: Any, inputs: Sequence[Tensor], output: Tensor) -> Tensor:
        if isinstance(layer, st.Recurrent):
            self.total += self._fed_back(layer, output) * layer.size
        elif isinstance(layer, st.Network):
            self.total += self._in_network(layer, inputs[0])
        elif isinstance(layer, _ConvNd):
            self.total += _in_convolution(layer, inputs[0])
        else:
            self.total += int(inputs[0].count_nonzero()) * layer.out_features
        return output

    def _fed_back(self, layer: st.Recurrent, output: Tensor) -> int:
        """The last step's output is fed back only if another step follows."""
        sent, slot = int(output[:-1].count_nonzero()), layer.cell._slot
        if slot is not None and len(output):
            sent += self._unsent.get(slot, 0)
            self._unsent[slot] = int(output[-1].count_nonzero())
        return sent

    def _in_network(self, net: st.Network, x: Tensor) -> float:
        """A call returns only the output's spikes, so the network runs again for the others."""
        links, slot = net.projections.values(), net._slot
        record = sorted({f"{link.pre}.spikes" for link in links})
        with holding({net: None if slot is None else self._replays[slot]}):
            out = net.run(len(x) * net.dt, {str(net.input): x.flatten(2)}, record=record)
        sent = {key: out[key].count_nonzero((0, 1)) for key in record}
        return sum(int(sent[f"{link.pre}.spikes"][link.edges()[0]].sum()) for link in links)


def _in_convolution(layer: _ConvNd, x: Tensor) -> float:
    # A pixel near the edge lies in fewer windows, so a convolution has to do the counting.
    axes = len(layer.kernel_size)
    active = (x != 0).flatten(0, -axes - 1).sum(0).cpu().double()[None]
    ones = active.new_ones(1, 1, *layer.kernel_size)
    options = {"stride": layer.stride, "padding": layer.padding, "dilation": layer.dilation}
    if layer.transposed:
        options["output_padding"] = layer.output_padding
    convolve = getattr(nn.functional, f"conv{'_transpose' * layer.transposed}{axes}d")
    return float(convolve(active, ones, **options).sum()) * (layer.out_channels // layer.groups)
