"""Modules that compute exactly what a peer's do, where none of our public ones does."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from spiketorch._core.dynamics import State, Updates
from spiketorch._core.slots import Slot, Stateful, batch_mismatch, refuse_recomputation
from spiketorch.layers.over_time import EachStep, OverTime
from spiketorch.neurons.base import Neuron
from spiketorch.surrogate import Surrogate


class SnnTorchLIF(Neuron):
    """snnTorch's `Leaky`, or with `alpha` its `Synaptic`, with the same Parameters.

    It fires at v > threshold, and the reset comes in the next step unless `reset_delay` is off.

    Args:
        outputs: the variables that `forward` returns after the spikes.
    """

    alpha: Tensor
    beta: Tensor

    def __init__(
        self,
        constants: dict[str, Tensor],
        surrogate: Surrogate,
        reset_mechanism: str,
        reset_delay: bool,
        outputs: tuple[str, ...],
    ) -> None:
        super().__init__(surrogate=surrogate)
        for name, value in constants.items():
            self.constant(name, value, finite=False)
        self.has_current, self.outputs = "alpha" in constants, outputs
        for name in ("v", "due", *["i"] * self.has_current):
            self.transient(name)
        self.reset_mechanism, self.reset_delay = reset_mechanism, reset_delay

    def forward(self, *inputs: Tensor) -> Any:
        if inputs and isinstance(inputs[0], Tensor) and inputs[0].ndim < 3:
            raise ValueError(
                f"a converted model takes all steps at once, [T, B, ...], but this layer got "
                f"{list(inputs[0].shape)}; stack the steps in place of the loop over them"
            )
        results = tuple(self.record(*inputs, variables=self.outputs).values())
        return results if self.outputs else results[0]

    def integrate(self, state: State, current: Tensor, conductance: Tensor) -> Updates:
        return {"due": (state.v > self.threshold).to(state.v.dtype)}

    def on_jump(self, state: State, jump: Tensor) -> Updates:
        kept, updates = self.beta.clamp(0, 1) * state.v, {}
        if self.has_current:
            jump = updates["i"] = self.alpha.clamp(0, 1) * state.i + jump
        v = kept + jump
        if self.reset_mechanism == "subtract":
            v = v - state.due * self.threshold
        elif self.reset_mechanism == "zero":
            v = v - state.due * v if self.has_current else (1 - state.due) * kept + jump
        return {**updates, "v": v}

    def margin(self, state: State) -> Tensor:
        above = state.v - self.threshold
        return torch.where(above == 0, above - 1e-30, above)

    def _reset(self, state: Updates, spikes: Any, margin: Any) -> Updates:
        if self.reset_delay or self.reset_mechanism == "none":
            return {}
        drop = self.threshold if self.reset_mechanism == "subtract" else state["v"]
        return {"v": state["v"] - (spikes - state["due"]) * drop}


class SequenceDropout(Stateful):
    """Drops the same inputs, or the same `channels`, in every step since rest."""

    def __init__(self, p: float, channels: bool) -> None:
        super().__init__()
        self.p, self.channels = p, channels

    def forward(self, x: Tensor) -> Tensor:
        if not self.training:
            return x
        if (slot := self._slot) is None:
            return x * self._drawn(x.new_ones(x.shape[1:]))
        refuse_recomputation()
        if not slot.tensors():
            slot.content = {"mask": self._drawn(x.new_ones(x.shape[1:]))}
        mask = slot.tensors()["mask"]
        if mask.shape != x.shape[1:]:
            raise batch_mismatch(list(mask.shape), list(x.shape[1:]))
        return x * mask.to(x)

    def _drawn(self, ones: Tensor) -> Tensor:
        return (nn.functional.dropout2d if self.channels else nn.functional.dropout)(ones, self.p)

    def _sample_rest(self, slot: Slot) -> dict[str, tuple[Tensor | float, int]]:
        return {"mask": (self._drawn(torch.ones_like(slot.tensors()["mask"])), 0)}


class StepByStep(nn.Module):
    """Calls a module that knows nothing of sequences once for each step."""

    def __init__(self, module: Any) -> None:
        super().__init__()
        self.module = module

    def forward(self, x: Tensor) -> Any:
        outputs = [self.module(step) for step in x]
        if isinstance(outputs[0], tuple):
            return tuple(map(torch.stack, zip(*outputs, strict=True)))
        return torch.stack(outputs)


class NeuronsStepByStep(StepByStep, Stateful):
    """The same around snnTorch's neurons, which start from rest or from carried state."""

    def forward(self, x: Tensor) -> Any:
        slot, cells = self._slot, snntorch_cells(self.module)
        for cell in cells.values():
            cell.reset_mem()
        if slot is None:
            return super().forward(x)
        refuse_recomputation()
        for key, value in slot.tensors().items():
            if value.shape[:1] != x.shape[1:2]:  # snnTorch would start from rest
                raise batch_mismatch(len(value), x.shape[1])
            path, _, name = key.rpartition(".")
            setattr(cells[path], name, value.to(x.device))
        y = super().forward(x)
        slot.content = {
            f"{path}.{name}": value
            for path, cell in cells.items()
            for name, value in _taken_state(cell).items()
        }
        return y

    def _sample_rest(self, slot: Slot) -> dict[str, tuple[Tensor | float, int]]:
        return dict.fromkeys(slot.tensors(), (0.0, 0))


def snntorch_cells(module: nn.Module) -> dict[str, Any]:
    """The modules in `module` that keep state in snnTorch's way, by path."""
    return {path: part for path, part in module.named_modules() if hasattr(part, "reset_mem")}


def _taken_state(cell: Any) -> dict[str, Tensor]:
    """Return `cell` to rest. Its state is the tensors that this replaces."""
    held = {k: v for k, v in (vars(cell) | cell._buffers).items() if isinstance(v, Tensor)}
    cell.reset_mem()
    return {k: v for k, v in held.items() if getattr(cell, k) is not v and v.ndim and v.numel()}


class UncastOverTime(OverTime):
    """SpikingJelly's `SeqToANNContainer`, which passes integers on, as an embedding needs."""

    def _checked_input(self, x: Tensor) -> Tensor:
        return x


_FAMILIES = "AdaptiveAvgPool AdaptiveMaxPool AvgPool BatchNorm Conv ConvTranspose MaxPool"
_NAMES = [f"{family}{axes}d" for family in _FAMILIES.split() for axes in (1, 2, 3)]
OVER_TIME: dict[type, type] = {
    getattr(nn, name): type(f"{name}OverTime", (EachStep, getattr(nn, name)), {})
    for name in (*_NAMES, "Flatten", "GroupNorm", "Upsample")
}
"""Torch's classes for [T, B, ...]. Unlike `OverTime`, they keep the names of their Parameters."""
globals().update({kind.__name__: kind for kind in OVER_TIME.values()})  # for pickle
