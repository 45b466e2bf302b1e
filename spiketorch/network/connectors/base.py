"""The contracts of connectors. Neurons are counted from the start of the slices being joined."""

from __future__ import annotations

import operator
from typing import ClassVar, NamedTuple

import torch
from spiketorch_kernels.network.description import Layout
from torch import Tensor


class Edges(NamedTuple):
    """One entry per synapse, sorted by source and then by target.

    `place` indexes the weights, flattened source by source.
    """

    source: Tensor
    target: Tensor
    place: Tensor


class Connector:
    """A pattern that follows from the sizes alone."""

    _layout: ClassVar[Layout]
    _ties_weights: ClassVar[bool] = False
    """Whether several synapses may share an entry of the weights."""

    def _weight_shape(self, sources: int, targets: int) -> tuple[int, ...]:
        raise NotImplementedError

    def _count(self, sources: int, targets: int) -> int:
        """The number of synapses."""
        raise NotImplementedError

    def _edges(self, sources: int, targets: int, device: torch.device) -> Edges:
        raise NotImplementedError

    def _clear_absent(self, weight: Tensor) -> None:
        """Zero, in place, the entries that stand for no synapse."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


class Ends(NamedTuple):
    """What a projection joins. Within one population, source k is target k + `diagonal`."""

    sources: int
    targets: int
    diagonal: int | None


class Rows(NamedTuple):
    """Synapses by source: `counts` [sources], and each source's `targets` in rising order."""

    counts: Tensor
    targets: Tensor
    places: Tensor | None = None
    """Where each synapse has its weight, if not in this order."""


class SparseConnector:
    """A pattern that is drawn once, and then stored as a list of synapses."""

    def _draw(self, ends: Ends) -> Rows:
        raise NotImplementedError

    def _per_synapse(self, what: str, values: Tensor, rows: Rows) -> Tensor:
        """Weights or delays as the user gave them, as one for each synapse."""
        return values


def whole_number(what: str, value: object, at_least: int) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{what} must be an integer, not {value!r}")
    if operator.index(value) < at_least:
        raise ValueError(f"{what} must be at least {at_least}, but is {value}")
    return operator.index(value)


Pair = int | tuple[int, int]
"""For rows and columns; one number stands for both."""


def whole_pair(what: str, value: Pair, at_least: int) -> tuple[int, int]:
    both = tuple(value) if isinstance(value, tuple | list) else (value, value)
    if len(both) != 2:
        raise ValueError(f"{what} must be one integer, or two for rows and columns, not {value!r}")
    return whole_number(what, both[0], at_least), whole_number(what, both[1], at_least)


def checked_probability(p: float) -> float:
    if not 0 <= p <= 1:
        raise ValueError(f"the probability of a synapse must be from 0 to 1, but is {p}")
    return float(p)
