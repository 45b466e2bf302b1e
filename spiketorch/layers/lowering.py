"""Traces a layer's step into the compiler's description of it."""

from __future__ import annotations

from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from spiketorch_kernels import graph
from spiketorch_kernels.recurrence import FEEDBACK, Recurrence
from spiketorch_kernels.trace import Symbol, UntraceableError, tracing
from torch import Tensor
from torch.nn.utils.parametrize import is_parametrized
from torch.utils._python_dispatch import _disable_current_modes

from spiketorch._tracing import ZERO, blaming, real_node, symbolic
from spiketorch.layers.cell import Cell, parts
from spiketorch.neurons.base import Neuron

Reference = tuple[int, str]
"""A constant: the index of its module in `parts`, and its name there."""


class Lowered(NamedTuple):
    text: str
    states: tuple[str, ...]
    tensors: tuple[Reference, ...]
    numbers: tuple[Reference, ...]


def lower(neuron: Neuron, carried: bool, feedback: bool, recorded: tuple[str, ...]) -> Lowered:
    with tracing(), blaming(neuron):
        # Such a constant is a property, whose value of the moment would stay in the kernel.
        if any(map(is_parametrized, parts(neuron))):
            raise UntraceableError("a constant is parametrized; pass a plain nn.Parameter")
        cell = Cell(neuron, lambda index, part: symbolic(part, f"m{index}"))
        # A model may compute its first values with tensors, which torch.export would make fake.
        with _disable_current_modes() if torch.compiler.is_exporting() else nullcontext():
            initial = cell.initial_state()
        names = {key: f"s_{key.replace('.', '_')}" for key in initial}
        inputs = [f"x{index}" for index in range(max(len(neuron.synapses), 1))]
        given: list[Any] = [Symbol(graph.variable(name)) for name in inputs]
        if feedback:
            given[0] = given[0] + Symbol(graph.variable(FEEDBACK))
        old = {key: Symbol(graph.variable(name)) for key, name in names.items()}
        state, output = cell.step(old, given, ZERO)

        extra = [graph.ZERO] * feedback
        first = [*map(real_node, initial.values()), *extra]
        step = [*(real_node(state[key]) for key in initial), *extra]
        outputs = [real_node(output), *(real_node(state[key]) for key in recorded)]
        nodes = graph.walk([*first, *step, *outputs])
        for node in nodes:
            if node.op in graph.RANDOM_OPS | graph.REDUCTION_OPS:
                raise UntraceableError(f"it uses {node.op}, which is fused only in a Network")

    constants = {"dt": ((0, "dt"), neuron.dt)} | {
        f"m{index}_{name}": ((index, name), value)
        for index, part in enumerate(parts(neuron))
        for name, value in part._constant_values().items()
    }
    used = graph.names(nodes, "constant")
    tensors = [name for name in used if isinstance(constants[name][1], Tensor)]
    numbers = [name for name in used if name not in tensors]
    references = {name: reference for name, (reference, _) in constants.items()}

    def is_learnable(name: str) -> bool:
        index, attribute = references[name]
        return getattr(parts(neuron)[index], attribute).requires_grad

    recurrence = Recurrence(
        inputs=inputs,
        states=[*names.values(), *[FEEDBACK] * feedback],
        tensors=tensors,
        learnable=list(filter(is_learnable, tensors)),
        numbers=numbers,
        carried=carried,
        initial=first,
        step=step,
        outputs=outputs,
    )
    return Lowered(
        recurrence.to_text(),
        tuple(initial),
        tuple(references[name] for name in tensors),
        tuple(references[name] for name in numbers),
    )
