"""A network as the compiler sees it: traced steps, and the structure that joins them.

Names here are identifiers in generated code. Sizes and wiring are run-time data.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from torch import Tensor

from spiketorch_kernels.graph import Node

Updates = dict[str, Node]
"""New values by variable name, all computed from the old values."""

Side = Literal["pre", "post", "synapse"]
Layout = Literal["dense", "all_but_self", "one_to_one", "indexed"]


class Feed(NamedTuple):
    """A source's input, [stimuli, batch or 1, size]: each lasts `hold` of every `period` steps."""

    values: Tensor
    hold: int
    period: int


@dataclass
class Population:
    name: str
    kind: Literal["neuron", "poisson", "given"]
    size: int
    history: int
    """The longest outgoing delay, in steps."""
    state: list[str] = field(default_factory=list)
    """One value per sample and neuron, the incoming synapses' variables included."""
    learned: dict[str, Node] = field(default_factory=dict)
    """Variables that the batch shares, each with its decay factor per step."""
    learning: bool = False
    sums_batch: bool = False
    advance: Updates = field(default_factory=dict)
    margin: Node | None = None
    """Read from the same old values as `advance`; the neuron fires where it is at least 0."""
    on_spike: Updates = field(default_factory=dict)


@dataclass
class Trace:
    side: Side
    decay: Node


@dataclass
class Synapses:
    """One entry per synapse: its axon, its target, and the position of its weight."""

    axon: Tensor
    target: Tensor
    place: Tensor


@dataclass
class Projection:
    """Weights lie in memory source by source.

    An axon is a source together with one of the distinct `delays`: number `lane·size + source`.
    Only the indexed layout has more than one delay, and only it lists its `synapses`.
    """

    name: str
    pre: Population
    post: Population
    layout: Layout
    delays: list[int]
    weights: int
    shares_weight: bool
    synapses: Synapses | None = None
    traces: dict[str, Trace] = field(default_factory=dict)
    on_pre: Updates = field(default_factory=dict)
    on_post: Updates = field(default_factory=dict)
    bound: Node | None = None
    """The bounded weight, as a function of the weight."""
    sums_batch: bool = False
    norm_term: Node | None = None
    """Normalisation sums this function of the weight over each target into `total`..."""
    norm_factor: Node | None = None
    """...and multiplies the weights by this function of `total`."""

    @property
    def weight(self) -> str:
        return f"weight_{self.name}"

    @property
    def inbox(self) -> str:
        """The summed weight that reaches each target in this step."""
        return f"inbox_{self.name}"

    @property
    def total(self) -> str:
        return f"total_{self.name}"

    @property
    def axons(self) -> int:
        return len(self.delays) * self.pre.size

    @property
    def rule_learns(self) -> bool:
        return self.weight in self.on_pre or self.weight in self.on_post

    @property
    def learning(self) -> bool:
        return self.rule_learns or self.norm_term is not None


@dataclass
class Network:
    populations: list[Population]
    projections: list[Projection]
    tensor_constants: set[str]
    """The constants with a value for each neuron."""

    @property
    def learning(self) -> bool:
        return any(p.learning for p in self.populations) or any(
            c.learning for c in self.projections
        )
