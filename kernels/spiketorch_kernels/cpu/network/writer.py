"""What the parts of a network kernel share while they are written.

In generated code `t` is the step of this run, `now` the step since rest, `b` the sample,
`axon` a source and `i` a target. A kernel works on neurons `first_<p>` up to `last_<p>`, which
are all of them unless threads share the sample. Arrays are named in `memory.py` and `wiring.py`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext

from spiketorch_kernels.cpu import LANES
from spiketorch_kernels.cpu.expressions import Printer
from spiketorch_kernels.graph import Node
from spiketorch_kernels.hoist import Hoisted
from spiketorch_kernels.network import Network, Population, Projection
from spiketorch_kernels.source import Source

SCALE_STRIDE = 8
"""Samples' scales lie a cache line apart, since threads write them on every step."""

SCALE_FLOOR = 1e-4

SAMPLE_KEY = "split(keys[t - first_key], b)"


class Writer(Source):
    def __init__(self, network: Network) -> None:
        super().__init__()
        self.network = network
        self.hoisted = Hoisted(network.tensor_constants)

    def each_sample(self) -> AbstractContextManager[None]:
        """Learning moves the samples together; otherwise the sample loop is outermost."""
        return self.block("for b in range(batch)") if self.network.learning else nullcontext()

    def each_vector(self, population: Population) -> AbstractContextManager[None]:
        p = population.name
        return self.block(f"for i in range(first_{p}, last_{p}, {LANES})")

    def inbox_start(self, projection: Projection) -> str:
        """Where the weight that arrives in this step is summed."""
        c, p = projection.name, projection.post.name
        slot = f"(b * lags_{c} + now % lags_{c})" if projection.schedules_ahead else "b"
        return self.let(f"{slot} * padded_{p}", "base")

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
        keys: Mapping[Node, str] | None = None,
    ) -> Printer:
        """`suffix` is "" for vectors and "_one" for scalars; `index` keys the random draws.

        `keys` names the draws' keys that were worked out ahead of a loop.
        """

        def draw(node: Node) -> str:
            return f"{node.op}{suffix}({(keys or {}).get(node) or draw_key(node)}, {index})"

        return Printer(self, self.hoisted, read, draw, known or {})

    def decay(
        self,
        name: str,
        factor: Node,
        sample: str,
        owner: Population | None,
        floor: float = SCALE_FLOOR,
    ) -> None:
        """Decay lazily: the variable is its stored value times a float64 scale.

        That is one multiplication a step, and it resolves decays too slow for float32.
        The scale is folded in once it is below `floor`, and as a run ends. `owner` is the
        population for whose neurons it has a value each, if any.
        """
        scale = f"scale_{name}[{sample} * {SCALE_STRIDE}]"
        start = f"{sample} * length_{name}"
        first, last = start, f"{start} + length_{name}"
        if owner is not None:
            first, last = f"{start} + first_{owner.name}", f"{start} + last_{owner.name}"
        self.add(f"""
            {scale} *= {self.hoisted.name(factor)}
            if rarely(({scale} < {floor}) | (t == steps - 1)):
                for n in range({first}, {last}):
                    {name}[n] *= {scale}
                {scale} = 1.0
        """)

    def scale(self, name: str, sample: str, inverse: bool = False) -> str:
        scale = f"scale_{name}[{sample} * {SCALE_STRIDE}]"
        return self.let(f"real(1.0 / {scale})" if inverse else f"real({scale})", "scale")


def draw_key(node: Node) -> str:
    return f"split({SAMPLE_KEY}, {node.value})"


def batch_share(sums_batch: bool) -> str:
    """The factor on the summed updates of a batch."""
    return "real(1.0)" if sums_batch else "real(1.0 / batch)"
