"""What the printers of the GPU's phases share.

A part takes a group of `steps` steps from step `start` of the run, for `samples` samples from
`first_sample` on. It has `tasks` tasks, of which this is number `task`. `t` is a step of the run,
`first_step` the first of the chunk, `b` a sample, `axon` a source and `i` a target.
Steps, samples and slots are int64, so that no address overflows. Arrays are named in `memory.py`
and `wiring.py`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import torch

from spiketorch_kernels.expr import graph
from spiketorch_kernels.expr.graph import Node
from spiketorch_kernels.expr.hoist import Hoisted
from spiketorch_kernels.expr.trace import UntraceableError
from spiketorch_kernels.gpu.expressions import operation
from spiketorch_kernels.gpu.functions import expand
from spiketorch_kernels.gpu.network import draws
from spiketorch_kernels.network.description import CHUNK_STEP, MOST_SPIKES, Network
from spiketorch_kernels.network.phases import Phase
from spiketorch_kernels.network.writer import Arguments, PhaseWriter

Reader = Callable[[str], str]
"""From a variable's name to the expression for its value."""


Steps = Callable[[int, int], None]
"""Queues a run's steps from one up to another. Nothing waits for the device."""


class Shape(NamedTuple):
    """All that the number of tasks depends on. The host knows it without asking the device."""

    batch: int
    block: int
    workers: int
    """About how many tasks share a projection's events."""
    sampled: int
    """The most values that are recorded of one variable at a time."""
    steps: int = 1
    """The most in a group whose events are worth spreading over tasks."""

    def blocks(self, length: int) -> int:
        return -(-length // self.block)


Tasks = Callable[[Shape], int]
"""What a printer returns: the number of tasks that its phase needs."""


class Part(NamedTuple):
    """One phase within a stage."""

    code: Writer
    tasks: Tasks


class Writer(PhaseWriter):
    def __init__(
        self, network: Network, phase: Phase, hoisted: Hoisted, dtype: torch.dtype
    ) -> None:
        super().__init__(network, phase)
        self.arguments: set[str] = set()
        self.hoisted, self.dtype, self.real = hoisted, dtype, str(dtype).replace("torch", "tl")
        self.zeros = f"tl.full((BLOCK,), 0, {self.real})"

    def argument(self, name: str, hint: str | None = None) -> str:
        self.arguments.add(name)
        return name

    def load_constants(self, nodes: Iterable[Node]) -> None:
        """Call this ahead of the loops. A constant with a value for each neuron is read at `i`."""
        for name in dict.fromkeys(self._constants(nodes).values()):
            if name in self.hoisted.arrays:
                self.add(
                    f"{name} = tl.load({self.variable(name, 'each_')} + i, mask=inside, other=0)"
                )
            else:
                at = f"{self.argument('numbers')} + {self.hoisted.names().index(name)}"
                self.add(f"{name} = {spread(f'tl.load({at})')}")

    def _constants(self, nodes: Iterable[Node]) -> dict[Node, str]:
        fixed = (node for node in graph.walk(nodes, stop=lambda n: n.is_fixed) if node.is_fixed)
        return {node: self.hoisted.name(node) for node in fixed if node.op != "literal"}

    def precise(self, node: Node) -> str:
        """A single constant in float64, which resolves decays too slow for float32."""
        name = self.hoisted.name(node)
        return f"tl.load({self.argument('precise_numbers')} + {self.hoisted.names().index(name)})"

    def values(
        self,
        nodes: Sequence[Node],
        read: Reader,
        counter: draws.Counter,
        known: Mapping[Node, str] | None = None,
    ) -> list[str]:
        """Give each node a new name. All loads come first, so storing afterwards is safe."""
        named = {**self._constants(nodes), **(known or {})}
        # No variable of a model has a name that is not an identifier.
        leaves = {node: graph.variable(f"={name}") for node, name in named.items()}
        nodes = [expand(graph.substitute(node, leaves), self.dtype) for node in nodes]
        text: dict[Node, str] = {}
        for node in graph.walk(nodes):
            text[node] = self._value(node, [text[arg] for arg in node.args], read, counter)
        return [text[node] for node in nodes]

    def _value(self, node: Node, args: list[str], read: Reader, counter: draws.Counter) -> str:
        if node.op == "variable" and node.name == CHUNK_STEP:
            return self.let(f"{self.zeros} + (t - first_step).to({self.real})")
        if node.op == "variable":
            return node.name[1:] if node.name[0] == "=" else self.let(read(node.name))
        if node.op in ("detach", "with_slope"):
            return args[0]
        if node.op in graph.RANDOM_OPS:
            return draws.draw(self, node.op, node.name, counter, self.real)
        if node.op == "poisson":
            uniform, mean, chance_of_none = args
            return draws.poisson(self, uniform, mean, chance_of_none, self.real)
        if node.op in graph.REDUCTION_OPS:
            raise UntraceableError(
                f"it calls {node.op}, which kernels support only where a network's neuron "
                "integrates or tests its threshold"
            )
        return self.let(operation(node, args, self.real))

    def over_batch(self, summed: str, sums_batch: bool) -> str:
        """Reduce the summed updates of a batch."""
        return summed if sums_batch else f"{summed} / tl.maximum(batch, 1).to({self.real})"

    def block_of(self, length: str) -> None:
        """Give the task elements `i` of sample `b`, out of `length` a sample."""
        self.add(f"""
            blocks = ({length} + (BLOCK - 1)) // BLOCK
            b = first_sample + (task // blocks).to(tl.int64)
            i = (task % blocks).to(tl.int64) * BLOCK + offsets
            inside = i < {length}
        """)


def spread(scalar: str) -> str:
    return f"tl.broadcast_to({scalar}, (BLOCK,))"


def further_spikes(given: str) -> str:
    """How many spikes beyond the first a given value is to a rule."""
    are_several = f"({given} >= 2) & ({given} <= {MOST_SPIKES}) & (tl.floor({given}) == {given})"
    return f"tl.where({are_several}, {given} - 1, 0).to(tl.int32)"


def slot(p: Arguments, step: str = "t") -> str:
    """Where a population's ring keeps the spikes of a step of this run, or of one before it."""
    return f"({p.origin} + {step}) % {p.ring}"


def raster(p: Arguments, at_slot: str, sample: str, neuron: str) -> str:
    """The address of one neuron's spike."""
    return f"{p.spikes} + ({at_slot} * batch + {sample}) * {p.size} + {neuron}"


def list_count(p: Arguments, at_slot: str) -> str:
    """The address of the length of a list of spikes. The batch has `lists` lists a step."""
    return f"{p.count} + ({at_slot}) * lists + first_sample"


def list_entries(p: Arguments, at_slot: str) -> str:
    """The address of its entries, each of which is sample·size + neuron."""
    return f"{p.fired} + ({at_slot} * batch + first_sample) * {p.size}"


def inbox(code: Writer, name: str, at_slot: str) -> str:
    """The address at which the weight that reaches `i` in sample `b` is summed."""
    return f"{code.variable(name)} + ({at_slot} * batch + b) * {code.post.size} + i"
