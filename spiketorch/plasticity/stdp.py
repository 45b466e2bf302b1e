"""Spike-timing-dependent plasticity.

Every rule here also takes `w_min`, `w_max` and `reduction`; see `Rule`. Time constants are in ms.
A spike that arrives in the step in which its target fires counts as coming first.
"""

from __future__ import annotations

from typing import Unpack

import torch
from torch import Tensor

from spiketorch._core.dynamics import State, Updates
from spiketorch.plasticity.base import Rule, RuleOptions, Side


class _STDP(Rule):
    lr_pre: Tensor
    lr_post: Tensor
    x_target: Tensor

    def _numbers_from(self, **numbers: float) -> None:
        for name, number in numbers.items():
            self.constant(name, number, single=True)

    def _decaying(self, name: str, side: Side, tau: float) -> None:
        self.constant(f"tau_{name}", tau, above=0, finite=False, single=True)
        self.trace(name, side, tau=f"tau_{name}")


class PairSTDP(_STDP):
    """Additive STDP over all pairs of spikes (Song, Miller and Abbott 2000).

    On arrival: w −= lr_pre·y; x += 1. On a postsynaptic spike: w += lr_post·x; y += 1.

    The traces x and y decay with `tau_x` and `tau_y`, in ms. `Rule` describes the other options.

    Args:
        skips_ties: whether to ignore the pair that an arrival and a postsynaptic spike make in the
            same step. Otherwise the arrival counts as coming first.
    """

    def __init__(
        self,
        *,
        lr_pre: float = 0.0105,
        lr_post: float = 0.01,
        tau_x: float = 20.0,
        tau_y: float = 20.0,
        skips_ties: bool = False,
        **options: Unpack[RuleOptions],
    ) -> None:
        super().__init__(**options)
        self._numbers_from(lr_pre=lr_pre, lr_post=lr_post)
        self._decaying("x", "pre", tau_x)
        self._decaying("y", "post", tau_y)
        if skips_ties:
            self.trace("arrived", "pre", tau=0)

    def on_pre(self, state: State) -> Updates:
        marked = {"arrived": state.arrived + 1} if "arrived" in self._sides else {}
        return {"w": state.w - self.lr_pre * state.y, "x": state.x + 1, **marked}

    def on_post(self, state: State) -> Updates:
        x = state.x - state.arrived if "arrived" in self._sides else state.x
        return {"w": state.w + self.lr_post * x, "y": state.y + 1}


class MultiplicativeSTDP(PairSTDP):
    """STDP over all pairs with soft bounds, as in the plastic Brunel network of Ahmad (2019).

    On arrival: w −= lr_pre·(w − w_min)·y; x += 1.

    On a postsynaptic spike: w += lr_post·(w_max − w)·x; y += 1.
    """

    def __init__(
        self,
        *,
        lr_pre: float = 0.0202,
        lr_post: float = 0.01,
        tau_x: float = 20.0,
        tau_y: float = 20.0,
        **options: Unpack[RuleOptions],
    ) -> None:
        super().__init__(lr_pre=lr_pre, lr_post=lr_post, tau_x=tau_x, tau_y=tau_y, **options)
        for bound in ("w_min", "w_max"):
            self._change_range(bound, finite=True)

    def on_pre(self, state: State) -> Updates:
        return {"w": state.w - self.lr_pre * state.y * (state.w - self.w_min), "x": state.x + 1}

    def on_post(self, state: State) -> Updates:
        return {"w": state.w + self.lr_post * state.x * (self.w_max - state.w), "y": state.y + 1}


class TripletSTDP(_STDP):
    """Nearest-spike triplet STDP (Pfister and Gerstner 2006), as Diehl and Cook (2015) ran it.

    On arrival: w −= lr_pre·y₁; x = 1. On a postsynaptic spike: w += lr_post·x·y₂; y₁ = y₂ = 1.
    """

    def __init__(
        self,
        *,
        lr_pre: float = 1e-4,
        lr_post: float = 1e-2,
        tau_x: float = 20.0,
        tau_y1: float = 20.0,
        tau_y2: float = 40.0,
        **options: Unpack[RuleOptions],
    ) -> None:
        super().__init__(**options)
        self._numbers_from(lr_pre=lr_pre, lr_post=lr_post)
        self._decaying("x", "pre", tau_x)
        self._decaying("y1", "post", tau_y1)
        self._decaying("y2", "post", tau_y2)

    def on_pre(self, state: State) -> Updates:
        return {"w": state.w - self.lr_pre * state.y1, "x": 1.0}

    def on_post(self, state: State) -> Updates:
        return {"w": state.w + self.lr_post * state.x * state.y2, "y1": 1.0, "y2": 1.0}


class PowerLawSTDP(_STDP):
    """STDP with a power-law dependence on the weight (Diehl and Cook 2015).

    On arrival: x += 1. On a postsynaptic spike: w += lr_post·(x − x_target)·(w_max − w)^μ.
    """

    mu: Tensor

    def __init__(
        self,
        *,
        lr_post: float = 1e-2,
        x_target: float = 0.4,
        mu: float = 0.2,
        tau_x: float = 20.0,
        **options: Unpack[RuleOptions],
    ) -> None:
        super().__init__(**options)
        self._change_range("w_max", finite=True)
        self.constant("mu", mu, at_least=0, single=True)
        self._numbers_from(lr_post=lr_post, x_target=x_target)
        self._decaying("x", "pre", tau_x)

    def on_pre(self, state: State) -> Updates:
        return {"x": state.x + 1}

    def on_post(self, state: State) -> Updates:
        # Normalisation can lift a weight above w_max.
        room = torch.clamp(self.w_max - state.w, min=0)
        return {"w": state.w + self.lr_post * (state.x - self.x_target) * room**self.mu}


class PrePostSTDP(PowerLawSTDP):
    """`PowerLawSTDP` with depression on arrival (Diehl and Cook 2015).

    On arrival: w −= lr_pre·y·w^μ; x += 1. On a postsynaptic spike: the power law; y += 1.
    """

    def __init__(
        self,
        *,
        lr_pre: float = 1e-4,
        lr_post: float = 1e-2,
        x_target: float = 0.4,
        mu: float = 0.2,
        tau_x: float = 20.0,
        tau_y: float = 20.0,
        **options: Unpack[RuleOptions],
    ) -> None:
        super().__init__(lr_post=lr_post, x_target=x_target, mu=mu, tau_x=tau_x, **options)
        self._numbers_from(lr_pre=lr_pre)
        self._decaying("y", "post", tau_y)

    def on_pre(self, state: State) -> Updates:
        depression = self.lr_pre * state.y * torch.clamp(state.w, min=0) ** self.mu
        return {**super().on_pre(state), "w": state.w - depression}

    def on_post(self, state: State) -> Updates:
        return {**super().on_post(state), "y": state.y + 1}


class ExponentialSTDP(_STDP):
    """STDP with an exponential dependence on the weight (Diehl and Cook 2015).

    On arrival: x += 1.

    On a postsynaptic spike: w += lr_post·(x·e^(−βw) − x_target·e^(−β(w_max − w))).
    """

    beta: Tensor

    def __init__(
        self,
        *,
        lr_post: float = 1e-2,
        x_target: float = 0.4,
        beta: float = 1.0,
        tau_x: float = 20.0,
        **options: Unpack[RuleOptions],
    ) -> None:
        super().__init__(**options)
        self._change_range("w_max", finite=True)
        self._numbers_from(lr_post=lr_post, x_target=x_target, beta=beta)
        self._decaying("x", "pre", tau_x)

    def on_pre(self, state: State) -> Updates:
        return {"x": state.x + 1}

    def on_post(self, state: State) -> Updates:
        gain = state.x * torch.exp(-self.beta * state.w)
        loss = self.x_target * torch.exp(-self.beta * (self.w_max - state.w))
        return {"w": state.w + self.lr_post * (gain - loss)}
