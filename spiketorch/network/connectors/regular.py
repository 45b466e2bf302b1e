"""Patterns that need no list of synapses."""

from __future__ import annotations

import torch
from torch import Tensor

from spiketorch.network.connectors.base import Connector, Edges


def _require_equal(connector: Connector, sources: int, targets: int) -> None:
    if sources != targets:
        raise ValueError(
            f"{connector!r} joins populations of one size, but these have {sources} and {targets}"
        )


def _all_pairs(sources: int, targets: int, device: torch.device) -> Edges:
    source, target = (torch.arange(size, device=device) for size in (sources, targets))
    place = torch.arange(sources * targets, device=device)
    return Edges(source[:, None].expand(-1, targets).flatten(), target.repeat(sources), place)


class Dense(Connector):
    """Every source to every target. Weights are [post, pre], as in `nn.Linear`."""

    _layout = "dense"

    def _weight_shape(self, sources: int, targets: int) -> tuple[int, ...]:
        return (targets, sources)

    def _count(self, sources: int, targets: int) -> int:
        return sources * targets

    def _edges(self, sources: int, targets: int, device: torch.device) -> Edges:
        return _all_pairs(sources, targets, device)


class OneToOne(Connector):
    """Source k to target k. Weights are [size]."""

    _layout = "one_to_one"

    def _weight_shape(self, sources: int, targets: int) -> tuple[int, ...]:
        _require_equal(self, sources, targets)
        return (targets,)

    def _count(self, sources: int, targets: int) -> int:
        return targets

    def _edges(self, sources: int, targets: int, device: torch.device) -> Edges:
        place = torch.arange(targets, device=device)
        return Edges(place, place, place)


class AllButSelf(Connector):
    """Source k to every target but k. Weights are [post, pre], with a diagonal that stays zero."""

    _layout = "all_but_self"

    def _weight_shape(self, sources: int, targets: int) -> tuple[int, ...]:
        _require_equal(self, sources, targets)
        return (targets, sources)

    def _count(self, sources: int, targets: int) -> int:
        return sources * (targets - 1)

    def _edges(self, sources: int, targets: int, device: torch.device) -> Edges:
        edges = _all_pairs(sources, targets, device)
        return Edges(*(column[edges.source != edges.target] for column in edges))

    def _clear_absent(self, weight: Tensor) -> None:
        weight.diagonal().zero_()
