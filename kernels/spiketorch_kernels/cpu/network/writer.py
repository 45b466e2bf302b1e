"""What the printers of the CPU's phases share.

In generated code `t` is the step of this run, `now` the step since rest, `b` the sample, `axon` a
source and `i` a target. A kernel works on neurons `first` up to `last`, which are all of them
unless threads share the sample. Arguments are made in `memory.py` and `wiring.py`.

A phase names its arguments by their role, such as `post_size`, and never by their owner. So like
phases print the same text, and `kernel.py` lets them share it.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager

from spiketorch_kernels.cpu import LANES
from spiketorch_kernels.cpu.expressions import Printer
from spiketorch_kernels.expr.graph import Node
from spiketorch_kernels.expr.hoist import Hoisted
from spiketorch_kernels.expr.source import Source
from spiketorch_kernels.network.description import Network
from spiketorch_kernels.network.phases import Phase
from spiketorch_kernels.network.writer import Arguments, PhaseWriter

OWN = "§"
"""Ends each name that is a phase's own. It becomes the phase's number."""

SCALE_STRIDE = 8
"""Samples' scales lie a cache line apart, since threads write them on every step."""

SAMPLE_KEY = "split(keys[t - first_key], b)"

_OWNER = re.compile(r"(?<![a-z0-9])[pcsg]\d+[a-z]?\d*(_|$)|(?<=^k)\d+")


class Writer(PhaseWriter):
    def __init__(
        self, network: Network, phase: Phase, hoisted: Hoisted, inbox_steps: Mapping[str, int]
    ) -> None:
        super().__init__(network, phase)
        self.arguments: dict[str, str] = {}
        """The kernel's argument for each of the phase's names."""
        self.numbers: dict[str, int] = {}
        """The arguments whose values only the printer knows."""
        self.setup = Source()
        """Runs ahead of step `since`, and before any later step if the phase shares its code."""
        self.arrays: set[str] = set()
        self._hoisted, self._inbox_steps = hoisted, inbox_steps
        self._names: dict[tuple[str, str | None], str] = {}
        self._taken: set[str] = set()

    def fresh(self, hint: str) -> str:
        """A name that is assigned nowhere else, and so has one type."""
        name, count = hint, 1
        while name in self._taken:
            name = f"{hint}{(count := count + 1)}"
        self._taken.add(name)
        return name + OWN

    def let(self, expression: str, hint: str = "value") -> str:
        self.add(f"{(name := self.fresh(hint))} = {expression}")
        return name

    def argument(self, name: str, hint: str | None = None) -> str:
        if (name, hint) not in self._names:
            own = self.fresh(hint or _OWNER.sub("", name).strip("_") or "fed")
            self._names[name, hint], self.arguments[own] = own, name
        return self._names[name, hint]

    def number(self, value: int, hint: str) -> str:
        """One that differs between like phases."""
        self.numbers[name := f"the_number_{value}"] = value
        return self.argument(name, hint)

    def name(self, node: Node) -> str:
        """A constant, which is among the `arrays` if it has a value for each neuron."""
        own = self.argument(name := self._hoisted.name(node))
        if name in self._hoisted.arrays:
            self.arrays.add(own)
        return own

    def each_sample(self) -> AbstractContextManager[None]:
        """For a phase that is not per sample, in a network that learns."""
        return self.block("for b in range(batch)")

    def each_vector(self) -> AbstractContextManager[None]:
        return self.block(f"for i in range({self.post.first}, {self.post.last}, {LANES})")

    def inbox_start(self, inbox: str) -> str:
        """Where the weight that arrives in this step is summed."""
        if self._inbox_steps[inbox] == 1:
            return self.let(f"b * {self.post.padded}", "base")
        steps = self.variable(inbox, "steps_")
        return self.let(f"(b * {steps} + now % {steps}) * {self.post.padded}", "base")

    def spike_row(self, p: Arguments, delay: str = "") -> str:
        """Where the spikes of `delay` steps ago start: their count, then the neurons."""
        step = f"(now - {delay})" if delay else "now"
        return self.let(f"(b * {p.ring} + ({step} & ({p.ring} - 1))) * {p.row}", "listed")

    @contextmanager
    def each_spike(self, p: Arguments, row: str, neuron: str) -> Iterator[None]:
        self.add(f"event, last_event = {row}, {row} + {p.fired}[{row}]")
        with self.block("while event < last_event"):
            self.add(f"event += 1\n{neuron} = {p.fired}[event] + 0")
            yield

    def draw_key(self, node: Node) -> str:
        return f"split({SAMPLE_KEY}, {self.number(int(node.name), 'draw')})"

    def printer(
        self,
        read: Callable[[str], str],
        suffix: str,
        index: str,
        known: Mapping[Node, str] | None = None,
        keys: Mapping[Node, str] | None = None,
    ) -> Printer:
        """`suffix` is "" for vectors and "_one" for scalars; `index` keys the random draws.

        `keys` names the draws' keys that were worked out ahead of a loop.
        """

        def draw(node: Node) -> str:
            return f"{node.op}{suffix}({(keys or {}).get(node) or self.draw_key(node)}, {index})"

        return Printer(self, self, read, draw, known or {})

    def stored_scale(self, name: str, sample: str) -> str:
        """A decaying variable is its stored value times this float64."""
        return f"{self.variable(name, 'scale_')}[{sample} * {SCALE_STRIDE}]"

    def scale(self, name: str, sample: str, inverse: bool = False) -> str:
        scale = self.stored_scale(name, sample)
        return self.let(f"real(1.0 / {scale})" if inverse else f"real({scale})", "scale")


def batch_share(sums_batch: bool) -> str:
    """The factor on the summed updates of a batch."""
    return "real(1.0)" if sums_batch else "real(1.0 / batch)"
