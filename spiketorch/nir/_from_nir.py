"""A NIR graph as a circuit."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from typing import Any

import nir
import numpy as np
import torch
from torch import Tensor

from spiketorch.nir import _operations as ops
from spiketorch.nir._circuit import Circuit
from spiketorch.nir._convention import Convention
from spiketorch.nir._errors import NIRError, Unfit, naming

_NEURONS = (nir.I, nir.IF, nir.LI, nir.LIF, nir.CubaLI, nir.CubaLIF)
_LEAST_BETA = 0.001
# A gain this near to 1 is a 1 that was stored as a product of float32 numbers.
_ROUNDING = 3e-7


def to_circuit(graph: Any, convention: Convention, subtracts: bool) -> Circuit:
    nodes: dict[str, Any] = {}
    edges: list[tuple[str, str]] = []
    _flatten(graph, "", nodes, edges)
    circuit = Circuit()
    entry: dict[str, str] = {}
    exit_: dict[str, str] = {}
    origin: dict[str, tuple[str, Any]] = {}
    for name, node in sorted(nodes.items()):
        with naming("load", name, node):
            chain = list(_translate(node, convention, subtracts))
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


def _flatten(graph: Any, prefix: str, nodes: dict[str, Any], edges: list[tuple[str, str]]) -> None:
    for name, node in graph.nodes.items():
        if isinstance(node, nir.NIRGraph):
            _flatten(node, f"{prefix}{name}.", nodes, edges)
        elif prefix + name in nodes:
            raise NIRError(f"two nodes of nested graphs are both named {prefix + name!r}")
        else:
            nodes[prefix + name] = node

    def end(name: str, port: type) -> str:
        node = graph.nodes.get(name)
        if isinstance(node, nir.NIRGraph):
            ports = [key for key, inner in node.nodes.items() if isinstance(inner, port)]
            if len(ports) != 1:
                raise NIRError(
                    f"the nested graph {prefix + name!r} has {len(ports)} {port.__name__} nodes; "
                    f"an edge must name one, as '{name}.<node>'"
                )
            return f"{prefix}{name}.{ports[0]}"
        if prefix + name not in nodes:
            raise NIRError(f"an edge names {prefix + name!r}, but the graph has no such node")
        return prefix + name

    for source, target in graph.edges:
        edge = end(source, nir.Output), end(target, nir.Input)
        if edge in edges:
            raise NIRError(f"the graph has the edge {edge} twice")
        edges.append(edge)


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
            if extra > 0 and (convention.by_norse or math.prod(shape[:extra]) == 1):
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


def _field(node: Any, name: str, *, finite: bool = True) -> Tensor:
    value = getattr(node, name)
    if not isinstance(value, Tensor):
        if np.asarray(value).dtype.kind not in "biuf":
            raise Unfit(f"its {name} is not an array of real numbers")
        value = np.array(value, dtype=np.float64)
    values = ops.wide(value)
    if not values.numel():
        raise Unfit(f"its {name} is empty")
    if values.isnan().any() or (finite and values.isinf().any()):
        raise Unfit(f"its {name} has NaN or infinite values")
    return values


def _integers(node: Any, name: str, count: int, at_least: float = 1) -> ops.Shape:
    values = _field(node, name).flatten()
    if len(values) not in (1, count) or (values < at_least).any() or (values % 1).any():
        raise Unfit(f"its {name} cannot be {values.tolist()}")
    return tuple(int(value) for value in values.expand(count))


def _translate(node: Any, convention: Convention, subtracts: bool) -> Iterator[ops.Operation]:
    if isinstance(node, _NEURONS):
        yield from _neuron(node, convention, subtracts)
    elif isinstance(node, nir.Affine | nir.Linear):
        has_bias = getattr(node, "bias", None) is not None
        yield ops.Dense(_field(node, "weight"), _field(node, "bias") if has_bias else None)
    elif isinstance(node, nir.Conv1d | nir.Conv2d):
        yield _convolution(node, 1 if isinstance(node, nir.Conv1d) else 2)
    elif isinstance(node, nir.SumPool2d | nir.AvgPool2d):
        window = _integers(node, "kernel_size", 2), _integers(node, "stride", 2)
        yield ops.Pool(*window, _integers(node, "padding", 2, 0), isinstance(node, nir.AvgPool2d))
    elif isinstance(node, nir.Flatten):
        axes = (_integers(node, name, 1, -math.inf)[0] for name in ("start_dim", "end_dim"))
        yield ops.Flatten(*axes)
    elif isinstance(node, nir.Scale):
        yield ops.gain(_field(node, "scale"))
    elif isinstance(node, nir.Threshold):
        yield ops.Threshold(convention.neighbour(_field(node, "threshold", finite=False), 1))
    elif isinstance(node, nir.Delay):
        delay = _field(node, "delay")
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
    weight = _field(node, "weight")
    if weight.ndim != rank + 2:
        raise Unfit(f"its weight must have {rank + 2} axes, but has shape {list(weight.shape)}")
    padding: ops.Shape | str
    if isinstance(node.padding, str):
        padding = "same" if node.padding == "same" else (0,) * rank
    else:
        padding = _integers(node, "padding", rank, 0)
    bias = None if node.bias is None else _field(node, "bias")
    stride, dilation = _integers(node, "stride", rank), _integers(node, "dilation", rank)
    return ops.Conv(weight, bias, stride, padding, dilation, *_integers(node, "groups", 1))


def _neuron(node: Any, convention: Convention, subtracts: bool) -> Iterator[ops.Operation]:
    r = _field(node, "r")
    if isinstance(node, nir.I | nir.IF):
        cell, scale = ops.Cell(ops.wide(math.inf), ops.wide(0.0)), r * convention.integrator_step
        if not convention.dialect and (r == 1).all() and convention.step < 1:
            warnings.warn(
                f"an {type(node).__name__} node has r = 1, so it gains only {convention.step:g} "
                "of its input in a step; if it should gain all of it, load with dialect='norse'",
                stacklevel=5,
            )
    elif isinstance(node, nir.LI | nir.LIF):
        cell = ops.Cell(convention.read(_field(node, "tau")), _field(node, "v_leak"))
        scale = r * convention.share(cell.tau)
    else:
        cell = ops.Cell(convention.read(_field(node, "tau_mem")), _field(node, "v_leak"))
        cell.tau_syn, scale = convention.read(_field(node, "tau_syn")), r * _field(node, "w_in")
        if not convention.by_norse:  # whose LIFCell adds its whole input to the current
            scale = scale * convention.share(cell.tau_syn)
    if hasattr(node, "v_threshold"):
        threshold = _field(node, "v_threshold", finite=subtracts)
        cell.threshold, cell.reset = convention.neighbour(threshold, 1), _field(node, "v_reset")
        cell.subtracts = subtracts
        if subtracts and convention.dialect == "snntorch":
            # It subtracts a step later, after the decay.
            undecayed = torch.exp(convention.dt / cell.tau)
            if (undecayed > 1 / _LEAST_BETA).any():
                raise Unfit(f"with a beta under {_LEAST_BETA}, its late subtraction would be lost")
            cell.reset = cell.threshold - threshold * undecayed
    yield ops.gain(torch.where((scale - 1).abs() < _ROUNDING, 1.0, scale))
    yield cell
