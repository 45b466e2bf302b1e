"""The reset that integrate-and-fire neurons share."""

from __future__ import annotations

from typing import Any, ClassVar, Literal

from torch import Tensor

from spiketorch._core.constants import Constant
from spiketorch._core.dynamics import State, Updates
from spiketorch._core.options import one_of
from spiketorch.neurons.base import Neuron

ResetMode = Literal["hard", "subtract"]


class Resetting(Neuron):
    reset: Tensor
    _option_checks: ClassVar = {"reset_mode": one_of("hard", "subtract")}

    def _declare_reset(self, threshold: Constant, reset: Constant, mode: ResetMode) -> None:
        self.constant("threshold", threshold, finite=False)
        self.constant("reset", reset)
        self.reset_mode = mode

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "reset_mode" and value in ("hard", "subtract"):
            # An infinite threshold cannot be subtracted.
            self._change_range("threshold", finite=value == "subtract")
        super().__setattr__(name, value)

    def on_spike(self, state: State) -> Updates:
        if self.reset_mode == "subtract":
            return {"v": state.v - (self.threshold - self.reset)}
        return {"v": self.reset}
