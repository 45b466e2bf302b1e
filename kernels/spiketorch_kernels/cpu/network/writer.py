"""What the parts of a network kernel share while they are written.

In generated code `t` is the step of this run, `now` the step since rest, `b` the sample,
`j` a source and `i` a target. Arrays are named in `memory.py`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext

from spiketorch_kernels.cpu.expressions import Printer
from spiketorch_kernels.graph import Node
from spiketorch_kernels.hoist import Hoisted
from spiketorch_kernels.network import Network, Population
from spiketorch_kernels.source import Source

SCALE_STRIDE = 8
"""Samples' scales lie a cache line apart, since threads write them on every step."""

SAMPLE_KEY = "split(keys[t - begin], b)"


class Writer(Source):
    def __init__(self, network: Network) -> None:
        super().__init__()
        self.network = network
        self.hoisted = Hoisted(network.tensor_constants)

    def each_sample(self) -> AbstractContextManager[None]:
        """Learning moves the samples together; otherwise the sample loop is outermost."""
        return self.block("for b in range(batch)") if self.network.learning else nullcontext()

    def spike_row(self, population: Population, delay: str = "") -> str:
        """Where the spikes of `delay` steps ago start: their count, then the neurons."""
        p, step = population.name, f"(now - {delay})" if delay else "now"
        return self.let(f"(b * ring_{p} + ({step} & (ring_{p} - 1))) * row_{p}", "row")

    @contextmanager
    def each_spike(self, population: Population, row: str, neuron: str) -> Iterator[None]:
        fired = f"fired_{population.name}"
        with self.block(f"for event in range({row} + 1, {row} + 1 + {fired}[{row}])"):
            self.add(f"{neuron} = {fired}[event] + 0")
            yield

    def printer(
        self,
        read: Callable[[str], str],
        suffix: str,
        index: str,
        known: Mapping[Node, str] | None = None,
    ) -> Printer:
        """`suffix` is "" for vectors and "_one" for scalars; `index` keys the random draws."""

        def draw(node: Node) -> str:
            return f"{node.op}{suffix}(split({SAMPLE_KEY}, {node.value}), {index})"

        return Printer(self, self.hoisted, read, draw, known or {})

    def decay(self, name: str, factor: Node, sample: str) -> None:
        """Decay lazily: the variable is its stored value times a float64 scale.

        That is one multiplication a step, and it resolves decays too slow for float32.
        The scale is folded in before it gets small, and as a run ends.
        """
        scale = f"scale_{name}[{sample} * {SCALE_STRIDE}]"
        self.add(f"""
            {scale} *= {self.hoisted.name(factor)}
            if {scale} < 1e-4 or t == steps - 1:
                for n in range({sample} * length_{name}, ({sample} + 1) * length_{name}):
                    {name}[n] *= {scale}
                {scale} = 1.0
        """)

    def scale(self, name: str, sample: str, inverse: bool = False) -> str:
        scale = f"scale_{name}[{sample} * {SCALE_STRIDE}]"
        return self.let(f"real(1.0 / {scale})" if inverse else f"real({scale})", "scale")


def batch_share(sums_batch: bool) -> str:
    """The factor on the summed updates of a batch."""
    return "real(1.0)" if sums_batch else "real(1.0 / batch)"
