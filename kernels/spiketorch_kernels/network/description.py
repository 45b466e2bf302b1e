"""A network as the compiler sees it: traced steps, and the structure that joins them.

Names here are identifiers in generated code. Sizes and wiring are run-time data.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from spiketorch_kernels.expr import graph
from spiketorch_kernels.expr.graph import Node
from spiketorch_kernels.network.convolution import Window

MOST_SPIKES = 1000
"""A given value from 2 up to this, if it is whole, is that many spikes to a rule."""

CHUNK_STEP = "chunk_step"
"""A variable that counts the steps since the launch of a chunk, and so is exact in any real."""

Updates = dict[str, Node]
"""New values by variable name, all computed from the old values."""

Side = Literal["pre", "post", "synapse"]
Layout = Literal["dense", "all_but_self", "one_to_one", "convolution", "indexed"]


class Feed(NamedTuple):
    """A source's input, [stimuli, batch or 1, size]: each lasts `hold` of every `period` ticks."""

    values: Tensor
    hold: int
    period: int

    @property
    def samples(self) -> int:
        return self.values.shape[1]


class Events(NamedTuple):
    """Given spikes as a list, sorted by row and then by neuron, with no pair twice."""

    rows: Tensor
    """step·samples + sample, in int64."""
    neurons: Tensor
    """In int32."""
    values: Tensor
    samples: int
    """The batch size, or 1 if all samples get the same."""


@dataclass
class Population:
    name: str
    kind: Literal["neuron", "poisson", "given", "graded"]
    """A graded one stands for the sources of a graded synapse. Its spikes are the values sent."""
    size: int
    history: int
    """The longest outgoing delay, in steps. Only a source may have a delay of 0."""
    channels: int = 1
    """If its neurons lie channels last: their number. Binned spikes come channel by channel."""
    state: list[str] = field(default_factory=list)
    """One value per sample and neuron, the incoming synapses' variables included."""
    inputs: list[str] = field(default_factory=list)
    """Variables that take their value from the `Feed` of that name, and are zero without one."""
    learned: dict[str, Node] = field(default_factory=dict)
    """Variables that the batch shares, each with its decay factor per step."""
    learning: bool = False
    sums_batch: bool = False
    advance: Updates = field(default_factory=dict)
    margin: Node | None = None
    """Read from the same old values as `advance`; the neuron fires where it is at least 0."""
    on_spike: Updates = field(default_factory=dict)
    origin: Population | None = None
    """For a graded one: whose variables and spikes `advance` and `sent` read."""
    sent: Node | None = None
    smooth_state: list[str] = field(default_factory=list)
    """The state that gradients pass through, if they are wanted."""
    smooth_step: Updates = field(default_factory=dict)
    """That state's whole step as it is differentiated, which reads the spike as `sent_name`."""
    smooth_sent: Node | None = None

    @property
    def sent_name(self) -> str:
        return f"{self.name}__sent"

    @property
    def origin_fired(self) -> str:
        return f"{self.name}__fired"

    @property
    def has_amplitude(self) -> bool:
        return self.kind in ("given", "graded")

    @property
    def feeds(self) -> list[str]:
        """The names under which a run may give it input."""
        return [self.name] if self.kind in ("poisson", "given") else self.inputs

    @property
    def undefined_margin(self) -> str:
        """A variable, if it is among the state, that turns NaN for good once the margin has."""
        return f"{self.name}__margin"

    @property
    def reductions(self) -> list[Node]:
        """Its sums and maxima over the population, inner ones first."""
        nodes = [*self.advance.values(), self.margin or graph.ZERO]
        return [node for node in graph.walk(nodes) if node.op in graph.REDUCTION_OPS]


@dataclass
class Trace:
    side: Side
    decay: Node


@dataclass
class Synapses:
    """Source j has synapses `start[j]` up to `start[j + 1]`, in rising order of `target`."""

    start: Tensor
    """In int64."""
    target: Tensor
    """In int32."""
    place: Tensor | None
    """The position of each one's weight, in int64; None if synapse k has weight k."""
    delay_index: Tensor | None
    """Each one's index into the projection's delays, in int32; None if there is one delay."""


@dataclass
class Projection:
    """Weights lie in memory source by source.

    An axon is a source together with one of the distinct `delays`: number `index·size + source`.
    Only the indexed layout has more than one delay, and only it lists its `synapses`.
    """

    name: str
    pre: Population
    post: Population
    layout: Layout
    delays: list[int]
    weights: int
    shares_weight: bool
    filters: int | None = None
    """Set for a convolution. Its synapses share weights, of which number k is in filter
    k mod `filters`. A step's updates to a weight add up, and normalisation is by filter."""
    synapses: Synapses | None = field(default=None, compare=False)
    window: Window | None = None
    """Set for the convolution layout."""
    holds: bool = False
    """Set if the weights hold still, and the rule's updates are summed for whoever runs it."""
    is_tied: bool = False
    """Set if another projection has the same weights, and either of them learns."""
    grows: bool = False
    """Set for a list that is edited between runs. Its kernel is the same for any synapses and
    delays, and a synapse ignores the spikes fired before the step that `born` holds for it."""
    is_matrix: bool = False
    """Set if every source meets every target, though their delays may call for a list."""
    pool: str | None = None
    """Set if it shares an inbox, and its synapse's state, with like projections. See `pooling`."""
    tracked: Updates = field(default_factory=dict)
    """In a pool, the step of its own part of that state, which runs only when that is wanted."""
    traces: dict[str, Trace] = field(default_factory=dict)
    on_pre: Updates = field(default_factory=dict)
    """A release model is part of this, and its variables are among the traces; see `released`."""
    on_post: Updates = field(default_factory=dict)
    releases_by_synapse: bool = False
    tables: list[str] = field(default_factory=list)
    """Variables that hold still and lie like the weights. A run gives them with its weights."""
    drift: Node | None = None
    """The change of the weight in every step. Where it is not zero, the weight is bounded before
    and after it is added."""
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
        return f"inbox_{self.pool or self.name}"

    @property
    def own_inbox(self) -> str:
        return f"inbox_{self.name}"

    @property
    def total(self) -> str:
        return f"total_{self.name}"

    @property
    def released(self) -> str:
        """If `on_pre` sets it: the summed factors of one arrival's spikes, which starts at 0."""
        return f"released_{self.name}"

    @property
    def waited(self) -> str:
        """A trace that, plus `CHUNK_STEP`, is the steps since an axon's last arrival."""
        return f"{self.name}__waited"

    @property
    def checks_births(self) -> bool:
        """A graded value is always under way, so a new synapse has it at once."""
        return self.grows and self.pre.kind != "graded"

    @property
    def born(self) -> str:
        return f"born_{self.name}"

    @property
    def axons(self) -> int:
        return len(self.delays) * self.pre.size

    @property
    def synapse_count(self) -> int:
        """Padding included."""
        if self.window:
            return self.window.row_length("in") * math.prod(self.window.target.shape)
        return len(self.synapses.target) if self.synapses else self.weights

    @property
    def lies_as_matrix(self) -> bool:
        """Whether the weight from source j to target i is number j·targets + i."""
        return self.is_matrix or self.layout in ("dense", "all_but_self")

    @property
    def defers(self) -> bool:
        """Whether even one sample's updates must be summed apart from the weights."""
        return self.holds or self.filters is not None

    @property
    def synapse_slots(self) -> int:
        """The length of a per-synapse trace: one value a weight, unless weights are shared."""
        return len(self.synapses.target) if self.synapses and self.filters else self.weights

    @property
    def schedules_ahead(self) -> bool:
        """Whether a spike may write all its weights into future inboxes, whatever their delays.

        That takes weights that hold still, and no rule that must see each arrival.
        """
        return len(self.delays) > 1 and not (
            self.traces or self.on_pre or self.learning or self.grows or self.is_tied
        )

    @property
    def repeats_rule(self) -> bool:
        """Whether one arrival may be several spikes, for each of which `on_pre` runs."""
        return self.pre.kind == "given" and bool(self.on_pre)

    @property
    def delay_spread(self) -> int:
        """By how many steps delivery may write ahead of the step that it is for."""
        return self.delays[-1] - self.delays[0] if self.schedules_ahead else 0

    @property
    def is_sorted_by_delay(self) -> bool:
        """Whether a kernel's list of synapses is by axon, which is not the order given."""
        return self.grows or (len(self.delays) > 1 and not self.schedules_ahead)

    def updates(self, side: Side) -> Updates:
        """What a spike on `side` does."""
        return self.on_pre if side == "pre" else self.on_post

    def own_updates(self, side: Side) -> Updates:
        """The part of that which is about the traces of the axon or neuron itself."""
        own = self.traces_of(side)
        return {name: node for name, node in self.updates(side).items() if name in own}

    def synapse_updates(self, side: Side) -> Updates:
        """The rest, which it does to each of its synapses."""
        own = self.traces_of(side)
        return {name: node for name, node in self.updates(side).items() if name not in own}

    def traces_of(self, side: Side) -> dict[str, Trace]:
        return {name: trace for name, trace in self.traces.items() if trace.side == side}

    def trace_size(self, side: Side) -> int:
        return {"pre": self.axons, "post": self.post.size, "synapse": self.synapse_slots}[side]

    @property
    def rule_learns(self) -> bool:
        return self.weight in self.on_pre or self.weight in self.on_post or self.drift is not None

    @property
    def learning(self) -> bool:
        """Whether its weights change within a run."""
        return (self.rule_learns and not self.holds) or self.norm_term is not None


@dataclass
class Network:
    populations: list[Population]
    projections: list[Projection]
    tensor_constants: set[str]
    """The constants with a value for each neuron."""

    @property
    def nodes(self) -> list[Node]:
        """All that is computed."""
        found: list[Node | None] = []
        for p in self.populations:
            found += *p.learned.values(), *p.advance.values(), p.margin, *p.on_spike.values()
            found += p.sent, *p.smooth_step.values(), p.smooth_sent
        for c in self.projections:
            found += *(t.decay for t in c.traces.values()), *c.on_pre.values(), *c.on_post.values()
            found += *c.tracked.values(), c.drift, c.bound, c.norm_term, c.norm_factor
        return [node for node in found if node is not None]

    @cached_property
    def waits(self) -> list[str]:
        """The traces to which a back end adds each chunk's length, once it has run."""
        return [c.waited for c in self.projections if c.waited in c.traces]

    def inbox_steps(self) -> dict[str, int]:
        """Each inbox, with the number of steps for which it has room."""
        steps: dict[str, int] = {}
        for c in self.projections:
            for name in (c.inbox, *[c.own_inbox] * bool(c.tracked)):
                steps[name] = max(steps.get(name, 1), c.delay_spread + 1)
        return steps

    @property
    def learning(self) -> bool:
        return any(p.learning for p in self.populations) or any(
            c.learning for c in self.projections
        )


class Binned(NamedTuple):
    """Zeroed [windows, batch, neurons] counters, for the neurons from `first` on."""

    population: Population
    window: int
    out: Tensor
    first: int = 0


class Sampled(NamedTuple):
    """Room for [whole intervals, batch or 1, values] of a variable, from its `first` value on."""

    name: str
    out: Tensor
    first: int = 0


@dataclass
class Run:
    """One run's data, by kernel name. Tensors are on the kernel's device, and of the right size.

    Intervals and windows are in the unit of `ticks`.
    Weights are contiguous once their first dimension is moved last; the rest are contiguous.
    """

    steps: int
    dt: float
    generator: torch.Generator | None
    every: int
    group: int | None
    """Steps between exchanges of spikes, at most the shortest delay from a neuron, if asked for."""
    keeps_state: bool = True
    """Whether anyone may read the state after the run."""
    weights: dict[str, Tensor] = field(default_factory=dict)
    learned: dict[str, Tensor] = field(default_factory=dict)
    changes: dict[str, Tensor] = field(default_factory=dict)
    """What the run gives back: for each held weight, its updates over all steps and samples."""
    feeds: dict[str, Feed | Events] = field(default_factory=dict)
    normalize_every: dict[str, int] = field(default_factory=dict)
    binned: list[Binned] = field(default_factory=list)
    sampled: list[Sampled] = field(default_factory=list)
    events: list[tuple[Population, Callable[[Tensor], None]]] = field(default_factory=list)
    """Receivers of each chunk's (step, sample, neuron) rows."""
