"""Applying modules that know nothing of time to every step of a sequence."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from spiketorch._core.sequences import as_sequence
from spiketorch._core.slots import Stateful
from spiketorch.encode.transforms import Encoder, TuningCurves
from spiketorch.layers.readout import Readout
from spiketorch.neurons.base import Neuron


class EachStep(nn.Module):
    """Put before a stateless class among the bases, it makes that take [T, B, ...]."""

    merges_steps = True
    """If not, the class sees one step at a time, as batch norm in a loop over time does."""

    def forward(self, x: Tensor) -> Any:
        own = super().forward
        if self.training and not self.merges_steps:
            return torch.stack([own(step) for step in x])
        y = own(x.flatten(0, 1))
        if isinstance(y, tuple):  # such as max pooling's values and indices
            return tuple(part.unflatten(0, x.shape[:2]) for part in y)
        return y.unflatten(0, x.shape[:2])


class OverTime(nn.Sequential):
    """Applies stateless modules in turn to each step: [T, B, ...] to [T, B, ...].

    They see one batch of T·B samples. Batch norm therefore takes its statistics over time and
    batch together, and dropout draws a new mask for each step. `nn.Linear` needs no wrapper.
    """

    def __init__(self, *modules: nn.Module) -> None:
        super().__init__(*modules)
        self._refuse_sequence_modules()

    def forward(self, x: Tensor) -> Tensor:
        self._refuse_sequence_modules()  # a Sequential can be edited
        x = self._checked_input(x)
        y = super().forward(x.flatten(0, 1))
        if not isinstance(y, Tensor) or y.shape[:1] != (x.shape[0] * x.shape[1],):
            got = list(y.shape) if isinstance(y, Tensor) else type(y).__name__
            raise ValueError(
                "the modules in OverTime must return one tensor and keep its first axis, of "
                f"{x.shape[0]}·{x.shape[1]} samples, but they returned {got}"
            )
        return y.unflatten(0, x.shape[:2])

    def _checked_input(self, x: Tensor) -> Tensor:
        return as_sequence(self, x, "[T, B, ...]", 3, self._float_type())

    def _float_type(self) -> torch.dtype | None:
        types = [p.dtype for p in self.parameters() if p.is_floating_point()]
        return types[0] if types else None

    def _refuse_sequence_modules(self) -> None:
        for module in self.modules():
            timed = isinstance(module, (Neuron, Readout, Encoder, OverTime, nn.RNNBase))
            timed = timed and not isinstance(module, TuningCurves)
            if module is not self and (timed or isinstance(module, Stateful)):
                raise TypeError(
                    f"{type(module).__name__} works along time, so it cannot go inside OverTime, "
                    "which merges the time axis with the batch; put it outside, as in "
                    "nn.Sequential(st.OverTime(conv), st.LIF())"
                )
