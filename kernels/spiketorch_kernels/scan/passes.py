"""The forward and backward passes of a recurrence, in a form that every back end can print.

The backward kernel first repeats the forward pass, keeping the states on a tape. So between the
two nothing is stored but the inputs, and on a CPU the tape never leaves the cache.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cache, lru_cache
from typing import Literal

import torch

from spiketorch_kernels.expr import graph
from spiketorch_kernels.expr.derivative import gradients, values_only
from spiketorch_kernels.expr.graph import ZERO, Node, variable
from spiketorch_kernels.expr.hoist import Hoisted
from spiketorch_kernels.scan.recurrence import FEEDBACK, Recurrence

Storage = Literal["sequence", "column", "local", "tape"]
"""Arguments [steps, columns] and [columns]; then the kernel's own, of the same two shapes."""

SLOPES = "sequence_slopes"


@dataclass
class Pass:
    """Assignments, all from the old values: once, or on every step in one direction."""

    direction: Literal["once", "forward", "backward"]
    assignments: dict[str, Node]
    product: tuple[str, str] | None = None
    """(source, target) locals: after each step, a sample's target becomes its source @ `matrix`."""
    transposed: bool = False
    """Whether the product takes the matrix as [pre, post], as the forward direction does."""


@dataclass(eq=False)
class Scan:
    """One kernel. A variable's name begins with its storage, as in "tape_v"."""

    passes: list[Pass]
    numbers: list[str]
    hoisted: Hoisted = field(default_factory=lambda: Hoisted(()))

    def __post_init__(self) -> None:
        for each in self.passes:
            each.assignments = {k: values_only(node) for k, node in each.assignments.items()}
        self._drop_unused()
        self.has_product = any(each.product for each in self.passes)
        for each in self.passes:
            for node in graph.walk(each.assignments.values(), stop=lambda node: node.is_fixed):
                if node.is_fixed and node.op != "literal":
                    self.hoisted.name(node)
        self.hoisted_values = lru_cache(maxsize=64)(self._hoisted_values)

    def _drop_unused(self) -> None:
        """Keep only what leads to an argument. A linear neuron, for one, needs no tape."""
        assigned = [name for each in self.passes for name in each.assignments]
        needed = {name for name in assigned if storage(name) in ("sequence", "column")}
        known = -1
        while known < (known := len(needed)):
            for each in self.passes:
                kept = [node for name, node in each.assignments.items() if name in needed]
                needed.update(graph.names(kept, "variable"))
                if each.product and each.product[1] in needed:
                    needed.add(each.product[0])
        for each in self.passes:
            each.assignments = {k: node for k, node in each.assignments.items() if k in needed}
            each.product = each.product if each.product and each.product[1] in needed else None
        self.passes = [each for each in self.passes if each.assignments]

    def variables(self, kind: Storage, only: Pass | None = None) -> list[str]:
        """Those that the passes read or assign, or that `only` does."""
        assigned = [each.assignments for each in (self.passes if only is None else [only])]
        read = graph.names([node for each in assigned for node in each.values()], "variable")
        names = dict.fromkeys([*read, *(name for each in assigned for name in each)])
        return [name for name in names if storage(name) == kind]

    def _hoisted_values(self, numbers: tuple[float, ...]) -> dict[str, float]:
        values = torch.tensor(numbers, dtype=torch.float64, device="cpu")
        evaluated = self.hoisted.evaluate(dict(zip(self.numbers, values, strict=True)))
        return {name: float(value) for name, value in evaluated.items()}


def storage(name: str) -> str:
    return name.partition("_")[0]


class _Step:
    """A recurrence over the kernel's variables."""

    def __init__(self, recurrence: Recurrence) -> None:
        self.columns = {graph.constant(k): variable(f"column_{k}") for k in recurrence.tensors}
        # What depends only on constants is computed before the time loop, not in it.
        fixed = [
            node
            for node in graph.walk([*recurrence.step, *recurrence.outputs], lambda n: n.is_fixed)
            if node.is_fixed and not self.columns.keys().isdisjoint(graph.walk([node]))
        ]
        self.invariants = {
            f"local_fixed{index}": graph.substitute(graph.as_real(node), self.columns)
            for index, node in enumerate(fixed)
        }
        renamed = {variable(k): variable(f"sequence_{k}") for k in recurrence.inputs}
        renamed |= {variable(k): variable(f"local_{k}") for k in recurrence.states}
        renamed |= dict(zip(fixed, map(variable, self.invariants), strict=True))
        self.outputs = [graph.substitute(node, renamed) for node in recurrence.outputs]
        self.next = {
            f"local_{name}": graph.substitute(node, renamed)
            for name, node in zip(recurrence.states, recurrence.step, strict=True)
            if name != FEEDBACK
        }
        self.first = {
            f"local_{name}": variable(f"column_first_{name}")
            if recurrence.carried
            else graph.substitute(node, self.columns)
            for name, node in zip(recurrence.states, recurrence.initial, strict=True)
        }
        self._has_feedback = recurrence.has_feedback

    def forward(self, kept: dict[str, Node]) -> list[Pass]:
        loop = Pass("forward", self.next | kept)
        if self._has_feedback:
            loop.assignments["local_sent"] = self.outputs[0]
            loop.product, loop.transposed = ("local_sent", f"local_{FEEDBACK}"), True
        return [Pass("once", self.first | self.invariants), loop]


@cache
def forward(recurrence: Recurrence, with_slopes: bool = False) -> Scan:
    step = _Step(recurrence)
    kept = {f"sequence_out{k}": node for k, node in enumerate(step.outputs)}
    passes = step.forward(kept | ({SLOPES: step.outputs[0].args[2]} if with_slopes else {}))
    if recurrence.carried:
        last = {f"column_last_{name}": variable(f"local_{name}") for name in recurrence.states}
        passes.append(Pass("once", last))
    return Scan(passes, recurrence.numbers)


@cache
def backward(recurrence: Recurrence) -> Scan:
    """Reads `sequence_grad_out<k>` and `column_grad_last_<state>`.

    Writes `sequence_grad_<input>`, `column_grad_first_<state>` and `column_grad_<constant>`.
    """
    step, states = _Step(recurrence), recurrence.states
    learnable = [variable(f"column_{name}") for name in recurrence.learnable]
    learned = [k for k, node in step.invariants.items() if set(learnable) & set(graph.walk([node]))]

    def adjoint(local: str) -> str:
        return local.replace("local_", "local_grad_", 1)

    start = {adjoint(local): ZERO for local in learned}
    for name in states:
        given = variable(f"column_grad_last_{name}") if recurrence.carried else ZERO
        start[f"local_grad_{name}"] = given

    seeds = [(node, variable(adjoint(local))) for local, node in step.next.items()]
    seeds += [(node, variable(f"sequence_grad_out{k}")) for k, node in enumerate(step.outputs)]
    loop = Pass("backward", {})
    if recurrence.has_feedback:
        start["local_grad_sent"] = ZERO
        seeds.append((step.outputs[0], variable("local_grad_sent")))
        loop.product = (f"local_grad_{FEEDBACK}", "local_grad_sent")
    targets = {f"sequence_{name}": f"sequence_grad_{name}" for name in recurrence.inputs}
    targets |= {local: adjoint(local) for local in (*step.first, *learned)}
    from_tape = {variable(f"local_{name}"): variable(f"tape_{name}") for name in states}
    shares = gradients(seeds, [variable(name) for name in targets])
    for (source, target), share in zip(targets.items(), shares, strict=True):
        total = graph.apply("add", variable(target), share) if source in learned else share
        loop.assignments[target] = graph.substitute(total, from_tape)

    origins = step.first | {local: step.invariants[local] for local in learned}
    seeds = [(node, variable(adjoint(local))) for local, node in origins.items()]
    results = [*(f"first_{name}" for name in states if recurrence.carried), *recurrence.learnable]
    shares = gradients(seeds, [variable(f"column_{name}") for name in results])
    finish = {f"column_grad_{name}": share for name, share in zip(results, shares, strict=True)}

    replay = step.forward({f"tape_{name}": variable(f"local_{name}") for name in states})
    return Scan([*replay, Pass("once", start), loop, Pass("once", finish)], recurrence.numbers)
