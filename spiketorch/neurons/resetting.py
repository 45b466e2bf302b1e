"""The reset that integrate-and-fire neurons share."""

from __future__ import annotations

from typing import Literal

from torch import Tensor

from spiketorch._constants import Constant
from spiketorch._dynamics import State, Updates
from spiketorch.neurons.base import Neuron

ResetMode = Literal["hard", "subtract"]


class Resetting(Neuron):
    reset: Tensor

    def _declare_reset(self, threshold: Constant, reset: Constant, mode: ResetMode) -> None:
        if mode not in ("hard", "subtract"):
            raise ValueError(f"reset_mode must be 'hard' or 'subtract', not {mode!r}")
        self.constant("threshold", threshold, finite=mode == "subtract")
        self.constant("reset", reset)
        self.reset_mode = mode

    def on_spike(self, state: State) -> Updates:
        if self.reset_mode == "subtract":
            return {"v": state.v - (self.threshold - self.reset)}
        return {"v": self.reset}
