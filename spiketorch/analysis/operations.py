"""Counting the spikes and synaptic operations of a model made of layers."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

import torch
from spiketorch_kernels import torch_internals
from torch import Tensor, nn

from spiketorch._core.observers import hooked, observing
from spiketorch._core.slots import Slot, callers, holding
from spiketorch.analysis.runs import called_modules
from spiketorch.analysis.undisturbed import undisturbed
from spiketorch.layers.delay import Delay, DelayedLinear
from spiketorch.layers.over_time import OverTime
from spiketorch.layers.plastic.layer import Plastic
from spiketorch.layers.readout import Readout
from spiketorch.layers.recurrent import Recurrent
from spiketorch.network.listing import list_edges
from spiketorch.network.network import Network
from spiketorch.network.weight_store import by_source
from spiketorch.neurons.base import Neuron
from spiketorch.synapses.graded import GradedSynapse

_SYNAPTIC = (nn.Linear, torch_internals.Convolution, DelayedLinear, Recurrent, Network, Plastic)
_TIMED = (Delay, DelayedLinear, Network, OverTime, Plastic, Readout)
_SAMPLES_AT_ONCE = 250
_RECORD, _CALL = Recurrent.record.__code__, nn.Module.__call__.__code__


class Counts(NamedTuple):
    spikes: float
    accumulates: float
    multiply_accumulates: float
    dense: float


class Operations(dict[str, Counts]):
    """What `count_operations` returns: the counts for one sample, by layer. Print it for a table.

    Each entry has `spikes`, `accumulates`, `multiply_accumulates` and `dense`.
    """

    @property
    def total(self) -> Counts:
        """The sums over all layers."""
        return Counts(*(sum(row[k] for row in self.values()) for k in range(len(Counts._fields))))

    def __repr__(self) -> str:
        rows = [["Layer", "Spikes", "Accumulates", "Multiply-accumulates", "Dense"]]
        for name, counts in (*self.items(), ("Total", self.total)):
            rows.append([name, *(f"{count:,.1f}" for count in counts)])
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = ([name.ljust(first), *map(str.rjust, cells, widths)] for name, *cells in rows)
        return "\n".join(map("  ".join, lines))


def count_operations(
    model: nn.Module, inputs: Tensor, *, time_first: bool | None = None
) -> Operations:
    """The spikes and synaptic operations of each layer, for one sample, averaged over `inputs`.

    As in NeuroBench (Yik et al. 2025), an operation is a non-zero input that meets a non-zero
    weight. It is an accumulate if all of the layer's inputs in that call are −1, 0 or 1, and
    otherwise a multiply-accumulate. `dense` counts zeros too. Biases never count, and
    padding only where `padding_mode` fills it with inputs.

    It counts in `nn.Linear`, convolutions, `st.DelayedLinear`, `st.Recurrent`, `st.Plastic` and an
    `st.Network` that is called as a layer. The arguments are those of
    `st.experiment.synaptic_operations`.
    """
    return _count(model, inputs, time_first, skips_zero_weights=True)


def synaptic_operations(
    model: nn.Module, inputs: Tensor, *, time_first: bool | None = None
) -> float:
    """How often a non-zero value crosses a synapse, per sample.

    It counts in `nn.Linear`, convolutions, `st.DelayedLinear`, `st.Recurrent`, `st.Plastic` and a
    `st.Network` that is called as a layer. A spike and a real value count alike; biases and zero
    padding do not.
    The calls of the model start from rest and change nothing.

    Args:
        inputs: [samples, ...] or [steps, samples, ...], as `model` takes them.
        time_first: which of the two. If None, the first axis is time if the model's layers take
            more steps when it is longer.
    """
    total = _count(model, inputs, time_first, skips_zero_weights=False).total
    return total.accumulates + total.multiply_accumulates


def _count(
    model: nn.Module, inputs: Tensor, time_first: bool | None, *, skips_zero_weights: bool
) -> Operations:
    layers = [module for module in called_modules(model) if isinstance(module, _SYNAPTIC)]
    if not layers or not inputs.ndim or not inputs.numel():
        raise ValueError(
            "there is nothing to count: the input must have at least one sample, and the model "
            "an nn.Linear, a convolution, an st.DelayedLinear, an st.Recurrent or an st.Network"
        )
    if time_first is None:
        axis = _sample_axis(model, inputs)
    else:
        axis = (1 if inputs.ndim > 2 else None) if time_first else 0
    counter = _Counter(model, skips_zero_weights)
    with torch.no_grad(), observing(counter.count_spikes), ExitStack() as hooks:
        for layer in layers:
            hooks.enter_context(hooked(layer, counter.count))
        for chunk in [inputs] if axis is None else inputs.split(_SAMPLES_AT_ONCE, axis):
            with undisturbed(model):
                model(chunk)
    samples = 1 if axis is None else inputs.shape[axis]
    return Operations({k: Counts(*(n / samples for n in row)) for k, row in counter.rows.items()})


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
    def __init__(self, model: nn.Module, skips_zero_weights: bool) -> None:
        self.rows: dict[str, list[float]] = defaultdict(lambda: [0.0] * len(Counts._fields))
        self._names = {part: name or type(part).__name__ for name, part in model.named_modules()}
        self._names |= {m.cell: name for m, name in self._names.items() if isinstance(m, Recurrent)}
        for layer, name in list(self._names.items()):
            if isinstance(layer, Plastic):
                self._names |= dict.fromkeys([layer.connection, layer.neuron], name)
        self._skips_zero_weights = skips_zero_weights
        # For layers whose state is carried through a time loop, by their slot.
        self._unsent: dict[Slot, Tensor] = {}
        self._replays: dict[Slot, Slot] = defaultdict(Slot)

    def count_spikes(self, neuron: Any, given: Sequence[Tensor], output: Tensor) -> Tensor:
        if neuron in self._names and neuron.spiking:
            self.rows[self._names[neuron]][0] += int(output.count_nonzero())
        if (layer := _recording_layer()) in self._names:
            self.count(layer, given, output)
        return output

    def count(self, layer: Any, inputs: Sequence[Tensor], output: Tensor) -> Tensor:
        if isinstance(layer, Network):
            self._in_network(layer, inputs[0])
            return output
        if isinstance(layer, Plastic):
            if layer.inhibition and layer.neuron.spiking:
                rivals = len(layer.connection.weight) - 1
                self._add(layer, output, rivals * float(output.sum()), rivals * output.numel())
            return self.count(layer.connection, inputs, output)
        x = self._fed_back(layer, output) if isinstance(layer, Recurrent) else inputs[0]
        axes = layer.weight.ndim - 1
        rows = x.reshape(-1, *x.shape[-axes:])
        active, present = rows.count_nonzero(0).cpu().double(), self._present(layer.weight)
        everything = torch.full_like(active, len(rows)), torch.ones_like(present)
        self._add(layer, x, _meetings(layer, active, present), _meetings(layer, *everything))
        return output

    def _present(self, weight: Tensor) -> Tensor:
        return ((weight != 0) | (not self._skips_zero_weights)).cpu().double()

    def _add(self, layer: nn.Module, x: Tensor, operations: float, dense: float) -> None:
        row, are_spikes = self.rows[self._names[layer]], ((x == 0) | (x == 1) | (x == -1)).all()
        row[1 if are_spikes else 2] += operations
        row[3] += dense

    def _fed_back(self, layer: Recurrent, output: Tensor) -> Tensor:
        """The last step's output is fed back only if another step follows."""
        if (slot := layer.cell._slot) is not None and len(output):
            output = torch.cat([self._unsent.get(slot, output[:0]), output])
            self._unsent[slot] = output[-1:]
        return output[:-1]

    def _in_network(self, net: Network, x: Tensor) -> None:
        """A call returns only the output's spikes, so the network runs again for the others."""
        links, slot = net.projections.values(), net._slot
        cells = [k for k, p in net.populations.items() if isinstance(p.neuron, Neuron)]
        firing = [name for name in cells if net.populations[name].neuron.spiking]
        graded = [link for link in links if isinstance(link.synapse, GradedSynapse)]
        links = [link for link in links if link not in graded]
        for link in graded:  # Every synapse carries a value in every step.
            row = self.rows[self._names[net]]
            row[2:] = (n + x.shape[0] * x.shape[1] * link.synapse_count for n in row[2:])
        record = sorted({f"{name}.spikes" for name in (*firing, *(link.pre for link in links))})
        with holding({net: None if slot is None else self._replays[slot]}):
            out = net.run(len(x) * net.dt, {str(net.input): x.flatten(2)}, record=record)
        self.rows[self._names[net]][0] += sum(int(out[f"{k}.spikes"].sum()) for k in firing)
        for link in links:
            sent, (source, _, place) = out[f"{link.pre}.spikes"], list_edges(link, x.device)
            present = self._present(link.weight)
            present = by_source(present).flatten()[place.cpu()] if present.ndim else present
            operations = float((sent.count_nonzero((0, 1))[source].cpu() * present).sum())
            self._add(net, sent, operations, sent.shape[0] * sent.shape[1] * len(source))


def _recording_layer() -> Any:
    """The `Recurrent` whose `record` is running, unless its own call is, which a hook counts."""
    frames = (frame for frame in callers() if frame.f_code is _RECORD or frame.f_code is _CALL)
    if (inner := next(frames, None)) is None or inner.f_code is not _RECORD:
        return None
    layer = inner.f_locals["self"]
    return None if any(frame.f_locals["self"] is layer for frame in frames) else layer


def _meetings(layer: Any, active: Tensor, present: Tensor) -> float:
    """How often each input is `active`, times the weights that are `present` on its way."""
    if not isinstance(layer, torch_internals.Convolution):
        return float(present.sum(0) @ active)
    # A pixel near the edge lies in fewer windows, so a convolution has to do the counting.
    options = {name: getattr(layer, name) for name in ("stride", "padding", "dilation", "groups")}
    if layer.transposed:
        options["output_padding"] = layer.output_padding
    if layer.padding_mode != "zeros":
        sides = torch_internals.member(layer, "_reversed_padding_repeated_twice")
        options["padding"] = 0
        active = nn.functional.pad(active[None], sides, layer.padding_mode)[0]
    convolve = getattr(nn.functional, f"conv{'_transpose' * layer.transposed}{active.ndim - 1}d")
    return float(convolve(active[None], present, **options).sum())
