"""Rules that balance excitation against inhibition around a target rate."""

from __future__ import annotations

import math
from typing import Unpack

from torch import Tensor

from spiketorch._core.dynamics import State, Updates
from spiketorch.plasticity.base import Rule, RuleOptions


class _Balancing(Rule):
    lr: Tensor
    tau: Tensor
    target_rate: Tensor

    def __init__(self, lr: float, target_rate: float, tau: float, options: RuleOptions) -> None:
        options.setdefault("w_max", math.inf)
        super().__init__(**options)
        self.constant("lr", lr, at_least=0, single=True)
        self.constant("target_rate", target_rate, at_least=0, single=True)
        self.constant("tau", tau, above=0, single=True)
        self.trace("x", "pre", tau="tau")
        self.trace("y", "post", tau="tau")

    def _target_trace(self) -> Tensor:
        """ρτ: the mean of y in a neuron that fires at the target rate."""
        return self.target_rate * self.tau / 1000


class VogelsSTDP(_Balancing):
    """Inhibitory STDP that holds its target at a rate ρ (Vogels et al. 2011, Science 334:1569).

    On arrival: w += η(y − 2ρτ); x += 1. On a postsynaptic spike: w += η·x; y += 1.

    The traces x and y decay with τ. Weights have no upper bound unless `w_max` is given.

    Args:
        lr: η.
        target_rate: ρ, in Hz.
        tau: τ, in ms.
    """

    def __init__(
        self,
        *,
        lr: float = 1e-3,
        target_rate: float = 5.0,
        tau: float = 20.0,
        **options: Unpack[RuleOptions],
    ) -> None:
        super().__init__(lr, target_rate, tau, options)

    def on_pre(self, state: State) -> Updates:
        return {"w": state.w + self.lr * (state.y - 2 * self._target_trace()), "x": state.x + 1}

    def on_post(self, state: State) -> Updates:
        return {"w": state.w + self.lr * state.x, "y": state.y + 1}


class AhmadSTDP(_Balancing):
    """Excitatory STDP that strengthens inputs only above a rate ρ (Ahmad 2019, thesis, Oxford).

    On arrival: w −= η(α₋·w·y + α₊ρτ); x += 1. On a postsynaptic spike: w += η·α₊·x; y += 1.

    The traces x and y decay with τ. Between independent trains, w settles at (α₊/α₋)(1 − ρ/r) for
    a postsynaptic rate r > ρ, and at zero below it. It has no upper bound unless `w_max` is given.

    Args:
        lr: η.
        alpha_plus: α₊.
        alpha_minus: α₋.
        target_rate: ρ, in Hz.
        tau: τ, in ms.
    """

    alpha_plus: Tensor
    alpha_minus: Tensor

    def __init__(
        self,
        *,
        lr: float = 1e-4,
        alpha_plus: float = 0.05,
        alpha_minus: float = 1.0,
        target_rate: float = 5.0,
        tau: float = 20.0,
        **options: Unpack[RuleOptions],
    ) -> None:
        super().__init__(lr, target_rate, tau, options)
        self.constant("alpha_plus", alpha_plus, at_least=0, single=True)
        self.constant("alpha_minus", alpha_minus, at_least=0, single=True)

    def on_pre(self, state: State) -> Updates:
        loss = self.alpha_minus * state.w * state.y + self.alpha_plus * self._target_trace()
        return {"w": state.w - self.lr * loss, "x": state.x + 1}

    def on_post(self, state: State) -> Updates:
        return {"w": state.w + self.lr * self.alpha_plus * state.x, "y": state.y + 1}


class VanRossumSTDP(AhmadSTDP):
    """Additive potentiation and multiplicative depression (van Rossum, Bi and Turrigiano 2000).

    This is `AhmadSTDP` with ρ = 0: w settles at α₊/α₋ whatever the rates, so inputs do not compete.
    """

    def __init__(
        self,
        *,
        lr: float = 1e-4,
        alpha_plus: float = 0.05,
        alpha_minus: float = 1.0,
        tau: float = 20.0,
        **options: Unpack[RuleOptions],
    ) -> None:
        super().__init__(
            lr=lr,
            alpha_plus=alpha_plus,
            alpha_minus=alpha_minus,
            target_rate=0.0,
            tau=tau,
            **options,
        )
