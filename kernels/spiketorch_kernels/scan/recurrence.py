"""A sequence layer as the compiler sees it: one traced step, repeated over time."""

from __future__ import annotations

import json
from dataclasses import dataclass, fields
from functools import cache, cached_property

from spiketorch_kernels.expr import graph
from spiketorch_kernels.expr.graph import Node

FEEDBACK = "feedback"
"""A state that is no formula: the last step's first output, times a matrix."""


@dataclass(frozen=True, eq=False)
class Recurrence:
    """Every column of the [steps, columns] inputs evolves by itself, unless there is feedback.

    A call takes these tensors, in order: the inputs; the states, if `carried`; the `tensors`;
    the matrix [post, pre], if there is feedback. It returns the outputs and, if `carried`, the
    final states.
    """

    inputs: list[str]
    states: list[str]
    tensors: list[str]
    """The constants that are tensors, and broadcast over the columns."""
    learnable: list[str]
    """Those of `tensors` whose gradient is wanted."""
    numbers: list[str]
    carried: bool
    initial: list[Node]
    """Each state's first value, unless it is `carried` in."""
    step: list[Node]
    """Each state's next value."""
    outputs: list[Node]

    @cached_property
    def has_feedback(self) -> bool:
        return FEEDBACK in self.states

    @cached_property
    def has_slopes(self) -> bool:
        """Whether the first output's gradient is only ever multiplied by a surrogate's slope."""
        return self.outputs[0].op == "with_slope" and not self.outputs[0].is_fixed

    def to_text(self) -> str:
        """A form that an operator can take as an argument, and an exported program can keep."""
        order = graph.walk([*self.initial, *self.step, *self.outputs])
        number = {node: index for index, node in enumerate(order)}
        content = {field.name: getattr(self, field.name) for field in fields(self)}
        content.update({key: [number[node] for node in content[key]] for key in _GRAPHS})
        nodes = [[node.op, node.value, *(number[arg] for arg in node.args)] for node in order]
        return json.dumps({**content, "nodes": nodes}, separators=(",", ":"))


_GRAPHS = ("initial", "step", "outputs")


@cache
def from_text(text: str) -> Recurrence:
    content, nodes = json.loads(text), list[Node]()
    for op, value, *args in content.pop("nodes"):
        # These end up in source code, and the text may come from a file.
        if not op.isidentifier() or (isinstance(value, str) and not value.isidentifier()):
            raise ValueError("this is not a spiketorch recurrence")
        nodes.append(Node(op, *(nodes[arg] for arg in args), value=value))
    content.update({key: [nodes[index] for index in content[key]] for key in _GRAPHS})
    recurrence = Recurrence(**content)
    names = (*recurrence.inputs, *recurrence.states, *recurrence.tensors, *recurrence.learnable)
    if not all(name.isidentifier() for name in names):
        raise ValueError("this is not a spiketorch recurrence")
    return recurrence
