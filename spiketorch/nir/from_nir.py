"""A NIR graph as a circuit."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import nir
import numpy as np

from spiketorch.nir import steps as ops
from spiketorch.nir.circuit import Circuit
from spiketorch.nir.convention import Convention
from spiketorch.nir.from_nir_neurons import to_cell
from spiketorch.nir.nodes import NEURONS, field, flattened, resets_after_input
from spiketorch.nir.refusals import NIRError, Unfit, naming


def to_circuit(graph: Any, convention: Convention) -> Circuit:
    nodes, edges = flattened(graph)
    circuit = Circuit()
    entry: dict[str, str] = {}
    exit_: dict[str, str] = {}
    origin: dict[str, tuple[str, Any]] = {}
    for name, node in sorted(nodes.items()):
        with naming("load", name, node):
            chain = list(_translate(name, nodes, convention))
        last: list[str] = []
        for operation in chain:
            label = name if operation is chain[-1] else f"{name}.gain"
            last = [circuit.put(label, operation, last)]
            entry.setdefault(name, last[0])
            origin[last[0]] = name, node
        exit_[name] = last[0]
    for source, target in sorted(edges):
        circuit.sources[entry[target]].append(exit_[source])

    fed, feeding = {target for _, target in edges}, {source for source, _ in edges}
    for name in sorted(nodes.keys() - fed):
        after = [nodes[target] for source, target in edges if source == name]
        with naming("load", name, nodes[name]):
            shape = _input_shape(nodes[name], after, convention)
        if isinstance(nodes[name], nir.Input):
            circuit.operations[entry[name]], circuit.shapes[entry[name]] = ops.Port(), shape
            circuit.inputs.append(entry[name])
        else:
            circuit.sources[entry[name]].append(circuit.add_input(f"input_{name}", shape))
    ends = [name for name, node in graph.nodes.items() if isinstance(node, nir.Output)]
    for name in sorted(ends):
        circuit.operations[exit_[name]] = ops.Port()
        circuit.outputs.append(exit_[name])
    for name in [] if ends else sorted(nodes.keys() - feeding):
        circuit.outputs.append(circuit.put(f"output_{name}", ops.Port(), [exit_[name]]))
        origin[circuit.outputs[-1]] = name, nodes[name]
    if not circuit.inputs or not circuit.outputs:
        raise NIRError("the graph needs an Input node and an Output node")
    circuit.prune()
    _find_shapes(circuit, origin)
    return circuit


def _input_shape(node: Any, after: list[Any], convention: Convention) -> ops.Shape:
    if isinstance(node, nir.Output):
        raise Unfit("nothing feeds it; add an edge to it")
    given = node.input_type["input"]
    if given is None or not np.size(given) or np.min(given) < 1:
        raise Unfit("nothing feeds it, and it has no input shape; add an Input node with one")
    shape = tuple(int(size) for size in np.ravel(given))
    # Exporters that trace a model leave the example's batch axis in.
    for target in after if isinstance(node, nir.Input) else []:
        if isinstance(target, nir.Affine | nir.Linear | nir.Conv1d | nir.Conv2d):
            extra = len(shape) - (len(target.weight.shape) - 1)
            if extra > 0 and (convention.batched or math.prod(shape[:extra]) == 1):
                return shape[extra:]
    return shape


def _find_shapes(circuit: Circuit, origin: dict[str, tuple[str, Any]]) -> None:
    shapes, waiting = circuit.shapes, list(circuit.inputs)
    received: dict[str, ops.Shape] = {}
    while waiting:
        source = waiting.pop(0)
        for name in circuit.targets(source):
            with naming("load", *origin[name]):
                if received.setdefault(name, shapes[source]) != shapes[source]:
                    raise Unfit(
                        f"it sums inputs of different shapes, {list(received[name])} and "
                        f"{list(shapes[source])}"
                    )
                if name not in shapes:
                    shapes[name] = circuit.operations[name].shape_after(shapes[source])
                    waiting.append(name)
    for name in circuit.operations.keys() - shapes.keys():
        with naming("load", *origin[name]):
            raise Unfit("no path leads to it from an input")


def _integers(node: Any, name: str, count: int, at_least: float = 1) -> ops.Shape:
    values = field(node, name).flatten()
    if len(values) not in (1, count) or (values < at_least).any() or (values % 1).any():
        raise Unfit(f"its {name} cannot be {values.tolist()}")
    return tuple(int(value) for value in values.expand(count))


def _translate(name: str, nodes: dict[str, Any], convention: Convention) -> Iterator[ops.Operation]:
    node = nodes[name]
    if isinstance(node, NEURONS):
        yield from to_cell(node, convention, resets_after_input(name, nodes))
    elif isinstance(node, nir.Affine | nir.Linear):
        has_bias = getattr(node, "bias", None) is not None
        yield ops.Dense(field(node, "weight"), field(node, "bias") if has_bias else None)
    elif isinstance(node, nir.Conv1d | nir.Conv2d):
        yield _convolution(node, 1 if isinstance(node, nir.Conv1d) else 2)
    elif isinstance(node, nir.SumPool2d | nir.AvgPool2d):
        window = _integers(node, "kernel_size", 2), _integers(node, "stride", 2)
        yield ops.Pool(*window, _integers(node, "padding", 2, 0), isinstance(node, nir.AvgPool2d))
    elif isinstance(node, nir.Flatten):
        axes = (_integers(node, end, 1, -math.inf)[0] for end in ("start_dim", "end_dim"))
        yield ops.Flatten(*axes)
    elif isinstance(node, nir.Scale):
        yield ops.gain(field(node, "scale"))
    elif isinstance(node, nir.Threshold):
        yield ops.Threshold(convention.neighbour(field(node, "threshold", finite=False), 1))
    elif isinstance(node, nir.Delay):
        delay = field(node, "delay")
        if (delay < 0).any():
            raise Unfit(f"a delay cannot be negative, but one is {float(delay.min()):g} s")
        yield ops.Delay((delay / convention.step).round())
    elif isinstance(node, nir.Input | nir.Output | nir.ir.graph.Identity):
        yield ops.Operation()
    elif node is None:
        raise Unfit("its exporter wrote no node for that module; export the model without it")
    else:
        raise Unfit("this spiketorch does not know that kind of node")


def _convolution(node: Any, rank: int) -> ops.Conv:
    weight = field(node, "weight")
    if weight.ndim != rank + 2:
        raise Unfit(f"its weight must have {rank + 2} axes, but has shape {list(weight.shape)}")
    padding: ops.Shape | str
    if isinstance(node.padding, str):
        padding = "same" if node.padding == "same" else (0,) * rank
    else:
        padding = _integers(node, "padding", rank, 0)
    bias = None if node.bias is None else field(node, "bias")
    stride, dilation = _integers(node, "stride", rank), _integers(node, "dilation", rank)
    return ops.Conv(weight, bias, stride, padding, dilation, *_integers(node, "groups", 1))
