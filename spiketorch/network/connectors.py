"""Which pairs of neurons a projection joins."""

from __future__ import annotations

from typing import ClassVar, NamedTuple

import torch
from spiketorch_kernels.network import Layout
from torch import Tensor


class Edges(NamedTuple):
    """One entry per synapse. `place` indexes the weights, flattened source by source."""

    source: Tensor
    target: Tensor
    place: Tensor


class Connector:
    _layout: ClassVar[Layout]

    def _weight_shape(self, sources: int, targets: int) -> tuple[int, ...]:
        return (targets, sources)

    def _edges(self, sources: int, targets: int, device: torch.device) -> Edges:
        place = torch.arange(sources * targets, device=device)
        return Edges(place // targets, place % targets, place)

    def _clear_absent(self, weight: Tensor) -> None:
        """Zero, in place, the entries that stand for no synapse."""

    def _require_equal(self, sources: int, targets: int) -> None:
        if sources != targets:
            raise ValueError(
                f"{self!r} joins populations of one size, but these have {sources} and {targets}"
            )

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


class Dense(Connector):
    """Every source to every target. Weights are [post, pre], as in `nn.Linear`."""

    _layout = "dense"


class OneToOne(Connector):
    """Source k to target k. Weights are [size]."""

    _layout = "one_to_one"

    def _weight_shape(self, sources: int, targets: int) -> tuple[int, ...]:
        self._require_equal(sources, targets)
        return (targets,)

    def _edges(self, sources: int, targets: int, device: torch.device) -> Edges:
        place = torch.arange(targets, device=device)
        return Edges(place, place, place)


class AllButSelf(Connector):
    """Source k to every target but k. Weights are [post, pre], with a diagonal that stays zero."""

    _layout = "all_but_self"

    def _weight_shape(self, sources: int, targets: int) -> tuple[int, ...]:
        self._require_equal(sources, targets)
        return (targets, sources)

    def _edges(self, sources: int, targets: int, device: torch.device) -> Edges:
        edges = super()._edges(sources, targets, device)
        return Edges(*(column[edges.source != edges.target] for column in edges))

    def _clear_absent(self, weight: Tensor) -> None:
        weight.diagonal().zero_()
