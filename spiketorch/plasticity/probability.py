"""The rule that drives weights to log probabilities (Nessler et al. 2013; Rieger 2023)."""

from __future__ import annotations

import math
from typing import Any, ClassVar, Literal, Unpack

import torch
from torch import Tensor

from spiketorch._core.dynamics import State, Updates
from spiketorch._core.options import one_of
from spiketorch._core.time import whole_steps
from spiketorch.plasticity.base import Rule, RuleOptions

# A silent input's weight falls without end, and exp(−w) must stay finite in float32.
_LARGEST_EXPONENT = 60.0


class LogProbabilitySTDP(Rule):
    """On a postsynaptic spike: w += lr·(c·s·exp(−w) − 1). It settles at w = ln(c·E[s]).

    s is 0 unless the latest arrival is at most `window` ms old. At an age of a steps it is then 1
    in the "binary" form, and exp(−(a + 1)·dt/τ_decay) − exp(−(a + 1)·dt/τ_rise) in the "graded".

    Weights have no bounds unless `w_min` or `w_max` is given. Set `w_min` if some inputs are
    nearly always silent: their weights fall without end, and one arrival then adds lr·c·s·exp(−w).

    Args:
        scale: c.
        tau_decay: τ_decay, in ms.
        tau_rise: τ_rise, in ms.
    """

    lr: Tensor
    scale: Tensor
    window: Tensor
    tau_decay: Tensor
    tau_rise: Tensor
    _option_checks: ClassVar = {"form": one_of("graded", "binary")}

    def __init__(
        self,
        *,
        lr: float = 1e-3,
        scale: float = 20.0,
        form: Literal["graded", "binary"] = "graded",
        window: float = 10.0,
        tau_decay: float = 15.0,
        tau_rise: float = 1.0,
        **options: Unpack[RuleOptions],
    ) -> None:
        unbounded: RuleOptions = {"w_min": -math.inf, "w_max": math.inf}
        super().__init__(**(unbounded | options))
        self.constant("lr", lr, at_least=0, single=True)
        positive = {"scale": scale, "window": window, "tau_decay": tau_decay, "tau_rise": tau_rise}
        for name, value in positive.items():
            self.constant(name, value, above=0, single=True)
        self.trace("recency", "pre", tau="window")
        self.form = form
        self._check_constants()

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "form" and value == "graded" and "decay" not in self._sides:
            self.trace("decay", "pre", tau="tau_decay")
            self.trace("rise", "pre", tau="tau_rise")

    def _check_constants(self) -> None:
        super()._check_constants()
        if self.form == "graded" and self.tau_rise >= self.tau_decay:
            raise ValueError(
                f"tau_rise ({self.tau_rise}) must be below tau_decay ({self.tau_decay}), or the "
                "graded rule could only weaken synapses"
            )

    def on_pre(self, state: State) -> Updates:
        return dict.fromkeys(self._sides, 1.0)

    def on_post(self, state: State) -> Updates:
        # Half a step of room, so that rounding cannot move the window's edge.
        oldest = (whole_steps(self.window, self.dt) + 0.5) * self.dt
        s = torch.ones_like(state.w)
        if self.form == "graded":
            s = state.decay * torch.exp(-self.dt / self.tau_decay)
            s = s - state.rise * torch.exp(-self.dt / self.tau_rise)
        s = torch.where(state.recency > torch.exp(-oldest / self.window), s, 0.0)
        gain = self.scale * s * torch.exp(torch.clamp(-state.w, max=_LARGEST_EXPONENT))
        return {"w": state.w + self.lr * (gain - 1)}
