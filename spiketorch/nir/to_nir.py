"""A circuit as a NIR graph."""

from __future__ import annotations

from typing import Any

import nir
import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from spiketorch.nir import steps as ops
from spiketorch.nir.circuit import Circuit
from spiketorch.nir.convention import NO_LEAK, Convention, Importer
from spiketorch.nir.refusals import Unfit, naming


def to_graph(circuit: Circuit, convention: Convention, importer: Importer | None) -> Any:
    _spell_out(circuit)
    for_snntorch = importer == "snntorch"
    if for_snntorch:
        _lengthen_feedback(circuit)
    nodes = {}
    # Cells go first, since they move their gains into the weights before them.
    for name in sorted(
        circuit.operations, key=lambda n: type(circuit.operations[n]) is not ops.Cell
    ):
        with naming("export", name, circuit.operations[name]):
            nodes[name] = _node(circuit, name, convention, for_snntorch)
    edges = [(source, name) for name, sources in circuit.sources.items() for source in sources]
    # nir's own check gets the shapes of some convolutions wrong; the circuit has checked them.
    return nir.NIRGraph({name: nodes[name] for name in circuit.operations}, edges, {}, False)


def _spell_out(circuit: Circuit) -> None:
    """NIR has no node that only adds a constant, and no double edge."""
    for name, gain in list(circuit.operations.items()):
        shape = circuit.shapes[name]
        if not isinstance(gain, ops.Gain) or not gain.offset.any():
            continue
        scale, offset = gain.scale.expand(shape), gain.offset.expand(shape)
        if len(shape) in (2, 3) and all(
            (value.flatten(1) == value.flatten(1)[:, :1]).all() for value in (scale, offset)
        ):
            ones, zeros = (1,) * (len(shape) - 1), (0,) * (len(shape) - 1)
            weight = scale.flatten(1)[:, 0].diag().view(shape[0], shape[0], *ones)
            circuit.operations[name] = ops.Conv(weight, offset.flatten(1)[:, 0], ones, zeros, ones)
        else:
            circuit.operations[name] = ops.Dense(scale.diag_embed(), offset)
    for sources in list(circuit.sources.values()):
        for index, source in enumerate(sources):
            if source in sources[:index]:
                sources[index] = circuit.add(f"{source}.again", ops.gain(), source)


def _lengthen_feedback(circuit: Circuit) -> None:
    """snnTorch's importer crashes on a cycle of two nodes, and runs one of three."""
    for name, sources in list(circuit.sources.items()):
        is_dense = isinstance(circuit.operations[name], ops.Dense)
        if is_dense and len(sources) == 1 and name in circuit.sources[sources[0]]:
            same = ops.Dense(torch.eye(circuit.shapes[sources[0]][-1], dtype=torch.float64))
            sources[0] = circuit.add(f"{name}.relay", same, sources[0])


def _array(value: Tensor | float, shape: ops.Shape) -> np.ndarray:
    values = ops.wide(value)
    if values.isnan().any():
        raise Unfit("it has NaN values")
    return values.expand(shape).numpy().copy()


def _weights(value: Tensor | None, shape: ops.Shape) -> np.ndarray:
    if value is not None and not value.isfinite().all():
        raise Unfit("it has NaN or infinite weights")
    return _array(0.0 if value is None else value, shape)


def _node(circuit: Circuit, name: str, convention: Convention, for_snntorch: bool) -> Any:
    operation, shape = circuit.operations[name], circuit.shapes[name]
    if name in circuit.inputs:
        return nir.Input(np.array(shape))
    before = circuit.shapes[circuit.sources[name][0]]
    match operation:
        case ops.Cell():
            return _neuron(circuit, name, operation, convention, for_snntorch)
        case ops.Dense(weight, bias):
            matrices = _weights(weight, (*shape, before[-1]))
            if bias is None:
                return nir.Linear(matrices)
            return nir.Affine(matrices, _weights(bias, shape))
        case ops.Conv():
            node = _convolution(operation, before)
        case ops.Pool(kernel, stride, padding, averages):
            kind = nir.AvgPool2d if averages else nir.SumPool2d
            node = kind(np.array(kernel), np.array(stride), np.array(padding))
        case ops.Flatten():
            return nir.Flatten({"input": np.array(before)}, *operation.from_the_end(before))
        case ops.Gain(scale):
            return nir.Scale(_weights(scale, shape))
        case ops.Delay(steps):
            return nir.Delay(_array(steps * convention.step, shape))
        case ops.Threshold(threshold):
            return nir.Threshold(_array(convention.neighbour(threshold, -1), shape))
        case _:
            return nir.Output(np.array(shape))
    node.input_type, node.output_type = {"input": np.array(before)}, {"output": np.array(shape)}
    return node


def _convolution(conv: ops.Conv, before: ops.Shape) -> Any:
    """In the form that `nir.read` can check: one group and, if it can be, a square kernel."""
    filters, each, *kernel = conv.weight.shape
    weight = conv.weight.new_zeros(filters, before[0], *kernel)
    for group, rows in enumerate(torch.arange(filters).chunk(conv.groups)):
        weight[rows, group * each : (group + 1) * each] = conv.weight[rows]
    padding: Any = conv.padding
    if not isinstance(padding, str) and len({size % 2 for size in kernel}) == 1:
        margins = [(max(kernel) - size) // 2 for size in kernel]
        weight = pad(weight, [margin for margin in reversed(margins) for _ in range(2)])
        padding = tuple(p + m * d for p, m, d in zip(padding, margins, conv.dilation, strict=True))
    arrays = _weights(weight, weight.shape), _weights(conv.bias, (filters,))
    if len(kernel) == 2:
        return nir.Conv2d(before[1:], arrays[0], conv.stride, padding, conv.dilation, 1, arrays[1])
    padding = padding if isinstance(padding, str) else padding[0]
    return nir.Conv1d(before[1], arrays[0], *conv.stride, padding, *conv.dilation, 1, arrays[1])


def _neuron(
    circuit: Circuit, name: str, cell: ops.Cell, convention: Convention, for_snntorch: bool
) -> Any:
    fields = {}
    # snnTorch gives NIR's IF a leak, so it gets a LIF with none.
    tau = cell.tau if cell.leaks else ops.wide(NO_LEAK * convention.dt)
    share = convention.share(tau)
    if cell.threshold is not None and cell.reset is not None:
        fields = {"v_threshold": convention.neighbour(cell.threshold, -1), "v_reset": cell.reset}
    if cell.tau_syn is not None:
        # Only r·w_in matters. snnTorch insists on this r, and on a w_in that undoes the step.
        kind, r = nir.CubaLIF if fields else nir.CubaLI, convention.written(tau) / convention.step
        w_in = 1 / convention.share(cell.tau_syn)
        if not (for_snntorch and circuit.absorb(name, 1 / r)):
            w_in = w_in / r
        fields |= {"tau_mem": convention.written(tau), "tau_syn": convention.written(cell.tau_syn)}
        fields |= {"r": r, "w_in": w_in, "v_leak": cell.rest}
    elif cell.leaks or for_snntorch:
        # Norse ignores r, so the weights take it where they can.
        kind, r = nir.LIF if fields else nir.LI, 1 / share
        if not for_snntorch and circuit.absorb(name, r):
            r = ops.wide(1.0)
        fields |= {"tau": convention.written(tau), "r": r, "v_leak": cell.rest}
    else:
        kind = nir.IF if fields else nir.I
        fields["r"] = ops.wide(1 / convention.integrator_step)
    return kind(**{key: _array(value, circuit.shapes[name]) for key, value in fields.items()})
