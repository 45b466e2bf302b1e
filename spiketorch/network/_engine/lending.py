"""Lends a run the weights in the form that it needs, and brings back what it learned."""

from __future__ import annotations

import itertools
import warnings
from typing import TYPE_CHECKING

import torch
from spiketorch_kernels import torch_internals
from torch import Tensor

from spiketorch.network.weight_store import (
    by_source,
    by_target,
    keep_weight,
    pinned_weight,
    stored_weight,
    weight_holders,
)
from spiketorch.plasticity.base import Rule

if TYPE_CHECKING:
    from spiketorch.network._engine.link import Link
    from spiketorch.network._engine.plan import Plan

_WEIGHTS_SAMPLED = 256


def sharing(plan: Plan) -> list[object]:
    """Changes when learning weights start or stop sharing memory with others."""
    if not plan.weights_learn or len(plan.links) < 2:
        return []
    held = [x for link in plan.links.values() for x in weight_holders(link.projection)]
    storages = [torch_internals.storage_key(x) for x in held]
    if len(set(storages)) == len(storages):
        return []
    return [
        (storages.index(k), x.storage_offset(), x.stride())
        for k, x in zip(storages, held, strict=True)
    ]


def tie(links: list[Link]) -> None:
    """Projections with one weight, which any of them learns, work on one copy of it."""
    for first, second in itertools.combinations(links, 2):
        a, b = first.projection, second.projection
        pairs = itertools.product(weight_holders(a), weight_holders(b))
        if not (first.learns or second.learns) or not any(itertools.starmap(_overlap, pairs)):
            continue
        if not stored_weight(a).is_set_to(stored_weight(b)):
            raise ValueError(
                f"{a.name!r} and {b.name!r} share weights in different forms, such as a "
                "transpose or a pruned copy, so what one learns would be lost; give both the "
                "very same nn.Parameter, or each its own"
            )
        first.tied_to = second.tied_to = first.tied_to or a.name


def _overlap(a: Tensor, b: Tensor) -> bool:
    if torch_internals.storage_key(a) != torch_internals.storage_key(b):
        return False
    entries = torch.arange(a.untyped_storage().nbytes() // a.element_size(), device="cpu")
    first, second = (entries.as_strided(x.shape, x.stride(), x.storage_offset()) for x in (a, b))
    return bool(torch.isin(first, second).any())


class Working:
    """Gives each projection's weights in the plan's float type, lying source by source.

    They are the projection's own where those have that form, and otherwise a copy.
    """

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._lent: dict[str, Tensor] = {}
        self._pins: list[Tensor] = []

    def __enter__(self) -> dict[str, Tensor]:
        lent, like = self._lent, self._plan.like
        for name, link in self._plan.links.items():
            self._pins.append(pin := pinned_weight(link.projection))
            if link.rule_learns:
                _warn_of_default_bounds(link, pin)
            if link.releases_by_synapse and not pin.ndim:
                pin = pin.expand(link.projection._shape)  # Its kernel takes one for each synapse.
                lent[name] = by_target(by_source(pin).to(like.dtype).contiguous())
                continue
            lent[name] = (
                lent[link.tied_to] if link.tied_to in lent else _working_copy(link, pin, like)
            )
        return lent

    def __exit__(self, *_: object) -> None:
        for name, link in self._plan.links.items():
            if link.learns:
                keep_weight(link.projection, self._lent[name])
                link.checked = _edition(stored_weight(link.projection))


def _working_copy(link: Link, weight: Tensor, like: Tensor) -> Tensor:
    own = link.projection._buffers.get("weight")
    is_laid_out = weight.stride() in ((), (1,), (1, *weight.shape[:1]))  # The usual ones, quickly.
    if weight.dtype == like.dtype and (is_laid_out or by_source(weight).is_contiguous()):
        return weight if own is None else own
    # Changes too small for the weight's own type add up here, from run to run.
    if link.precise is not None and torch.equal(link.precise.to(weight.dtype), weight):
        return link.precise
    copy = by_target(by_source(weight).to(like.dtype).contiguous())
    if link.learns and weight.dtype != like.dtype:
        with torch.inference_mode(False):
            copy = link.precise = copy.detach().clone()
    return copy


def _edition(weight: Tensor) -> tuple[int, int]:
    return id(weight), 0 if weight.is_inference() else weight._version


def _warn_of_default_bounds(link: Link, weight: Tensor) -> None:
    projection, rule = link.projection, link.projection.rule
    assert rule is not None
    if len(rule._chosen_bounds) == 2 or type(rule).bound is not Rule.bound:
        return
    if weight.is_meta or not weight.numel():
        return
    values = by_source(weight.detach()).flatten()
    if link.checked == _edition(stored_weight(projection)):
        if not weight.is_cpu:
            return
        values = values[:: len(values) // _WEIGHTS_SAMPLED | 1]  # `.data` leaves no other sign.
    lowest, highest = map(float, values.aminmax())
    if projection.normalize is not None:  # It sets their size anyway, but not their sign.
        lowest, highest = (lowest if rule.w_min >= 0 else 0.0), 0.0
    for name, value, is_cut in (
        ("w_min", lowest, lowest < rule.w_min),
        ("w_max", highest, highest > rule.w_max),
    ):
        if is_cut and value and name not in rule._chosen_bounds:
            warnings.warn(
                f"{projection.name!r} has a weight of {value:g}, which {type(rule).__name__} will "
                f"cut to its default {name} of {getattr(rule, name):g}; pass the rule the {name} "
                "that you want, or an infinite one for no bound",
                RuntimeWarning,
                stacklevel=2,
            )
