"""A circuit as modules."""

from __future__ import annotations

import re
from collections import OrderedDict
from typing import Any

import torch
from torch import Tensor, nn

from spiketorch._core.constants import Constant
from spiketorch.layers.delay import Delay
from spiketorch.layers.over_time import OverTime
from spiketorch.layers.recurrent import Recurrent
from spiketorch.neurons.base import Neuron
from spiketorch.neurons.lif import IF, LI, LIF
from spiketorch.nir import steps as ops
from spiketorch.nir.circuit import Circuit
from spiketorch.nir.cycles import Lag, open_cycles, stages
from spiketorch.nir.modules import Graph, PeerLIF, Scale, StackedLinear, Threshold
from spiketorch.synapses.exponential import Current


def to_module(circuit: Circuit, dt: float, dtype: torch.dtype) -> nn.Module:
    """An `nn.Sequential` if the circuit is a chain, and otherwise a `Graph`."""
    open_cycles(circuit)
    circuit.simplify()
    feedback = _take_feedback(circuit)
    circuit.simplify()
    order = stages(circuit)
    names = [name for stage in order for name in stage]
    layers: dict[str, nn.Module] = {}
    # Constructors draw weights, and loading a model must not move the user's random stream.
    with torch.random.fork_rng(devices=[]):
        for name in names:
            if type(circuit.operations[name]) not in (ops.Port, Lag):
                shape = circuit.shapes[circuit.sources[name][0]]
                layer = _layer(circuit.operations[name], shape, dt)
                if name in feedback:
                    layer = Recurrent(layer, shape[0])
                    layer.weight = nn.Parameter(feedback[name])
                layers[name] = layer.to(dtype)
    chained = [[], *([name] for name in names[:-1])]
    if [circuit.sources[name] for name in names] == chained and len(circuit.outputs) == 1:
        return nn.Sequential(OrderedDict((str(k), m) for k, m in enumerate(layers.values())))
    key = _attribute_names(names)
    return Graph(
        {key[name]: layer for name, layer in layers.items()},
        {key[name]: [key[source] for source in circuit.sources[name]] for name in names},
        {key[name]: circuit.shapes[name] for name in names},
        inputs=[key[name] for name in circuit.inputs],
        outputs=[key[name] for name in circuit.outputs],
        lags=[key[name] for name in names if isinstance(circuit.operations[name], Lag)],
        stages=[[key[name] for name in stage] for stage in order],
    )


def _attribute_names(names: list[str]) -> dict[str, str]:
    keys: dict[str, str] = {}
    reserved = set(dir(nn.ModuleDict()))
    for name in names:
        key = re.sub(r"\W+", "_", name)
        while key in reserved:
            key += "_"
        reserved.add(key)
        keys[name] = key
    return keys


def _take_feedback(circuit: Circuit) -> dict[str, Tensor]:
    """Remove each cycle that `st.Recurrent` can run, and return its matrix by its cell's name."""
    found = {}
    for name, cell in list(circuit.operations.items()):
        if not isinstance(cell, ops.Cell) or len(circuit.shapes[name]) != 1:
            continue
        for source in circuit.sources[name]:
            link = circuit.operations[source]
            if not isinstance(link, ops.Dense | ops.Gain) or circuit.targets(source) != [name]:
                continue
            lag, *others = circuit.sources[source]
            if others or not isinstance(circuit.operations[lag], Lag):
                continue
            if circuit.sources[lag] != [name]:
                continue
            if isinstance(link, ops.Dense):
                found[name], bias = link.weight, link.bias
            else:
                found[name], bias = link.scale.expand(circuit.shapes[name]).diag(), link.offset
            rest = [other for other in circuit.sources[name] if other != source]
            offset = ops.gain(offset=0.0 if bias is None else bias)
            circuit.sources[name] = [circuit.add(f"{name}.bias", offset, *rest)]
            break
    return found


def _constant(value: Tensor) -> Constant:
    value = ops.compact(value)
    return value if value.ndim else float(value)


def _layer(operation: ops.Operation, shape: ops.Shape, dt: float) -> Any:
    match operation:
        case ops.Cell():
            return _neuron(operation, dt)
        case ops.Dense(weight, bias) if weight.ndim > 2:
            return StackedLinear(weight, bias)
        case ops.Dense(weight, bias):
            return _with_weights(nn.Linear(weight.shape[1], len(weight), False), weight, bias)
        case ops.Conv(weight, bias, stride, padding, dilation, groups):
            kind: Any = nn.Conv1d if weight.ndim == 3 else nn.Conv2d
            sizes = shape[0], len(weight), tuple(weight.shape[2:])
            conv = kind(*sizes, stride, padding, dilation, groups, bias=False)
            return OverTime(_with_weights(conv, weight, bias))
        case ops.Pool():
            return _pooling(operation)
        case ops.Flatten():
            return nn.Flatten(*operation.from_the_end(shape))
        case ops.Gain(scale, offset):
            return Scale(scale.clone(), offset.clone() if offset.any() else None)
        case ops.Delay(steps):
            return Delay(_constant(steps * dt), dt=dt)
        case ops.Threshold(threshold):
            return Threshold(threshold)
    return nn.Identity()


def _with_weights(layer: nn.Module, weight: Tensor, bias: Tensor | None) -> nn.Module:
    layer.weight = nn.Parameter(weight.contiguous())
    if bias is not None:
        layer.bias = nn.Parameter(bias.expand(len(weight)).clone())
    return layer


def _pooling(pool: Any) -> nn.Module:
    divisor = None if pool.averages else 1
    rows, columns = pool.padding
    if 2 * rows <= pool.kernel[0] and 2 * columns <= pool.kernel[1]:  # as torch requires
        window = pool.kernel, pool.stride, pool.padding
        return OverTime(nn.AvgPool2d(*window, divisor_override=divisor))
    padding = nn.ZeroPad2d((columns, columns, rows, rows))
    return OverTime(padding, nn.AvgPool2d(pool.kernel, pool.stride, divisor_override=divisor))


def _neuron(cell: ops.Cell, dt: float) -> Neuron:
    options: dict[str, Any] = {"dt": dt}
    if cell.tau_syn is not None:
        options["synapse"] = Current(_constant(cell.tau_syn))
    if cell.threshold is None or cell.reset is None:
        return LI(_constant(cell.tau), rest=_constant(cell.rest), **options)
    options.update(threshold=_constant(cell.threshold), reset=_constant(cell.reset))
    options["reset_mode"] = "subtract" if cell.subtracts else "hard"
    options["refractory"] = dt if cell.skips_a_step else 0.0
    if cell.start is not None or cell.surcharge is not None:
        options["start"] = _constant(cell.rest if cell.start is None else cell.start)
        options["surcharge"] = 0.0 if cell.surcharge is None else _constant(cell.surcharge)
        return PeerLIF(_constant(cell.tau), rest=_constant(cell.rest), **options)
    if not cell.leaks:
        return IF(**options)
    return LIF(_constant(cell.tau), rest=_constant(cell.rest), **options)
