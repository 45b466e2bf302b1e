"""Gives any synapse a gain for each target, and any rule a pace for each source."""

from __future__ import annotations

import copy
from functools import cache
from typing import Any

import torch
from torch import Tensor

from spiketorch._core.dynamics import State, Updates
from spiketorch.network.projection import Projection
from spiketorch.plasticity.base import Rule
from spiketorch.synapses.base import Drive, Synapse

GAIN = "youth_gain"
"""The synapse's constant, [targets], that multiplies the arriving weight."""
HASTE = "youth_haste"
"""The rule's trace, [sources]: a weight changes 1 + this times as much. A trace, since a rule's
constants are single numbers."""


class _Amplified(Synapse):
    def step(self, state: State, arriving: Tensor, v: Tensor) -> tuple[Updates, Drive]:
        return super().step(state, arriving * getattr(self, GAIN), v)


class _Hastened(Rule):
    def on_pre(self, state: State) -> Updates:
        return _hastened(super().on_pre(state), state)

    def on_post(self, state: State) -> Updates:
        return _hastened(super().on_post(state), state)


class _HastenedDrift(_Hastened):
    def drift(self, state: State) -> Tensor | None:
        drift = super().drift(state)
        return None if drift is None else drift * (1 + getattr(state, HASTE))


def _hastened(updates: Updates, state: State) -> Updates:
    if "w" not in updates:
        return updates
    return {**updates, "w": updates["w"] + getattr(state, HASTE) * (updates["w"] - state.w)}


@cache
def _mixed(mixin: type, base: type) -> type:
    def reduce(self: Any, protocol: int) -> tuple[Any, ...]:
        # Pickle could not find this class by its name.
        return _blank, (mixin, base), self.__getstate__()

    return type(base.__name__, (mixin, base), {"__reduce_ex__": reduce})


def _blank(mixin: type, base: type) -> Any:
    return object.__new__(_mixed(mixin, base))


def _extended(module: Any, mixin: type) -> Any:
    """A new module of a subclass, since others may use the given one. Parameters stay shared."""
    base: type = type(module)
    twin = _blank(mixin, base)
    shared = {id(module): twin} | {id(parameter): parameter for parameter in module.parameters()}
    twin.__setstate__(copy.deepcopy(module.__getstate__(), shared))
    return twin


def amplify(link: Projection) -> None:
    if not isinstance(link.synapse, _Amplified):
        link.synapse = _extended(link.synapse, _Amplified)
        link.synapse.constant(GAIN, link.weight.new_ones(link._sizes[1]).detach())


def hasten(link: Projection) -> None:
    if link.rule is not None and not isinstance(link.rule, _Hastened):
        drifts = type(link.rule).drift is not Rule.drift
        rule = _extended(link.rule, _HastenedDrift if drifts else _Hastened)
        rule.trace(HASTE, "pre")
        link.rule = rule


def set_gains(link: Projection, gains: list[float]) -> None:
    like = getattr(link.synapse, GAIN)
    like.copy_(torch.tensor(gains, dtype=like.dtype))
