"""Rules that learn once from each presentation of a pattern, as in the SpikeNNS model.

A presentation starts with the run, or in the step after the one before. Its last step is the one
in which a pulse of any size reaches the target through a `Modulator` synapse. With no pulse,
nothing is learned.
"""

from __future__ import annotations

import math
from typing import Unpack

import torch
from torch import Tensor

from spiketorch._core.dynamics import Reduction, State, Updates
from spiketorch._core.time import whole_steps
from spiketorch.plasticity.base import ZERO_BY_DEFAULT, DefaultBound, Rule, RuleOptions

_STRONGEST = DefaultBound(-1.0)


class _PerPresentation(Rule):
    """Sums each synapse's arrivals in `x` and each target's spikes in `y`, until the pulse."""

    lr: Tensor
    _step_counts = ("step",)

    def __init__(self, lr: float, **options: Unpack[RuleOptions]) -> None:
        super().__init__(**options)
        self.constant("lr", lr, at_least=0, single=True)
        # A pulse cannot clear a trace, so `stamp` tells which presentation x belongs to.
        self.trace("x", "synapse")
        self.trace("stamp", "synapse")
        for name in ("step", "ended", "is_last", "y", "response"):
            self.transient(name)

    def _worth(self, step: Tensor) -> Tensor:
        """What an arrival in this step of the presentation adds to x."""
        return torch.ones_like(step)

    def _tally(self, state: State) -> Tensor:
        """The target's y after this step."""
        return torch.where(state.fired, 1.0, state.y)

    def _summary(self, y: Tensor, steps: Tensor) -> Tensor:
        """The target's `response` to a presentation of so many steps."""
        return y

    def _input(self, state: State) -> Tensor:
        """The x of the presentation that has just ended."""
        return torch.where(state.stamp == state.ended, state.x, 0.0)

    def on_pre(self, state: State) -> Updates:
        x = torch.where(state.stamp > state.ended, state.x, 0.0)
        return {"x": x + self._worth(state.step), "stamp": state.ended + 1}

    def follow(self, state: State) -> Updates:
        is_last, y = state.modulator != 0, self._tally(state)
        return {
            "step": torch.where(is_last, 0.0, state.step + 1),
            "ended": torch.where(is_last, state.ended + 1, state.ended),
            "is_last": is_last.to(y.dtype),
            "y": torch.where(is_last, 0.0, y),
            "response": torch.where(is_last, self._summary(y, state.step + 1), 0.0),
        }


class PSPMatching(_PerPresentation):
    """Moves the weights of a neuron that fired towards its inputs' PSPs: Δw = α·g·(x − w).

    x = Σ exp(−(T_int − t)/τ) over the arrivals t ≤ T_int. g = (T_out − tᵢ)/(T_out − t_first), where
    tᵢ is the target's first spike, t_first the earliest in its population, and T_out the end of
    the presentation, which a `Modulator` pulse marks. Negative weights do not change.

    Args:
        lr: α.
        reference: T_int, in ms from the start of the presentation.
        tau: τ, in ms; give the neuron's.
    """

    reference: Tensor
    tau: Tensor
    _chosen_bounds = ("w_min",)  # It leaves negative weights alone.

    def __init__(
        self,
        *,
        lr: float = 0.1,
        reference: float = 10.0,
        tau: float = 5.0,
        **options: Unpack[RuleOptions],
    ) -> None:
        super().__init__(lr, **options)
        self.constant("reference", reference, at_least=0, single=True)
        self.constant("tau", tau, above=0, finite=False, single=True)

    def _worth(self, step: Tensor) -> Tensor:
        early = whole_steps(self.reference, self.dt) - step
        return torch.where(early >= 0, torch.exp(-early.clamp(min=0) * self.dt / self.tau), 0.0)

    def _tally(self, state: State) -> Tensor:
        # The steps from the first spike on, which come to T_out − tᵢ.
        return torch.where(state.fired | (state.y > 0), state.y + 1, 0.0)

    def _summary(self, y: Tensor, steps: Tensor) -> Tensor:
        return y / y.amax(-1, keepdim=True).clamp(min=1)

    def drift(self, state: State) -> Tensor:
        error = torch.where(state.w >= 0, self._input(state) - state.w, 0.0)
        return self.lr * state.response * error


class LevyDesmond(_PerPresentation):
    """Inhibition that grows where it silences its target (Levy and Desmond 1985).

    At the `Modulator` pulse that ends a presentation, Δw = −β·w if the target fired, and otherwise
    β·(w_min − w) if a spike arrived. Weights run from `w_min` to 0; positive ones do not change.

    Args:
        lr: β.
        w_min: the strongest inhibition.
    """

    def __init__(
        self, *, lr: float = 0.1, w_min: float = _STRONGEST, reduction: Reduction = "mean"
    ) -> None:
        super().__init__(lr, w_min=DefaultBound(-math.inf), w_max=0.0, reduction=reduction)
        self.constant("w_min", w_min, at_most=0, single=True)

    def drift(self, state: State) -> Tensor:
        growth = torch.where(self._input(state) > 0, self.w_min - state.w, 0.0)
        change = torch.where(state.response > 0, -state.w, growth)
        return self.lr * state.is_last * torch.where(state.w <= 0, change, 0.0)


class RateHebbian(_PerPresentation):
    """Δw = α·V·X, from the mean rates of target and source in Hz (Choe and Miikkulainen 2000).

    It acts at the `Modulator` pulse that ends a presentation. To keep each target's weights at a
    sum of 1, connect with `normalize=st.Normalize(1.0, every=...)`, at the presentations' length.

    Args:
        lr: α, in weight per Hz².
        settle: the time at the start of a presentation that the rates leave out, in ms.
    """

    settle: Tensor

    def __init__(
        self,
        *,
        lr: float = 1e-5,
        settle: float = 0.0,
        w_min: float = ZERO_BY_DEFAULT,
        w_max: float = math.inf,
        reduction: Reduction = "mean",
    ) -> None:
        super().__init__(lr, w_min=w_min, w_max=w_max, reduction=reduction)
        self.constant("settle", settle, at_least=0, single=True)

    def _worth(self, step: Tensor) -> Tensor:
        return (step >= whole_steps(self.settle, self.dt)).to(step.dtype)

    def _tally(self, state: State) -> Tensor:
        return torch.where(state.fired, state.y + self._worth(state.step), state.y)

    def _summary(self, y: Tensor, steps: Tensor) -> Tensor:
        seconds = (steps - whole_steps(self.settle, self.dt)).clamp(min=1) * self.dt / 1000
        return y / seconds.square()  # once for each of the two counts

    def drift(self, state: State) -> Tensor:
        return self.lr * state.response * self._input(state)
