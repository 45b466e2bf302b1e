"""The modules that a loaded graph needs beside the ordinary layers."""

from __future__ import annotations

from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from spiketorch._core.carry import carry
from spiketorch._core.constants import Constant
from spiketorch._core.dynamics import State, Updates
from spiketorch._core.sequences import as_sequence
from spiketorch._core.slots import Slot, Stateful, batch_mismatch
from spiketorch.neurons.lif import LIF
from spiketorch.nir.steps import Shape
from spiketorch.surrogate import ATan


class Scale(nn.Module):
    """weight·x + bias, elementwise."""

    def __init__(self, weight: Tensor, bias: Tensor | None) -> None:
        super().__init__()
        self.weight = nn.Parameter(weight)
        self.bias = None if bias is None else nn.Parameter(bias)

    def forward(self, x: Tensor) -> Tensor:
        return x * self.weight if self.bias is None else x * self.weight + self.bias


class StackedLinear(nn.Module):
    """One matrix for each row of the input: `weight` is [..., outputs, inputs]."""

    def __init__(self, weight: Tensor, bias: Tensor | None) -> None:
        super().__init__()
        self.weight = nn.Parameter(weight)
        self.bias = None if bias is None else nn.Parameter(bias)

    def forward(self, x: Tensor) -> Tensor:
        y = torch.einsum("...oi,...i->...o", self.weight, x)
        return y if self.bias is None else y + self.bias


class Threshold(nn.Module):
    """1 where x ≥ threshold, with a surrogate gradient."""

    threshold: Tensor

    def __init__(self, threshold: Tensor) -> None:
        super().__init__()
        self.register_buffer("threshold", threshold)
        self.surrogate = ATan()

    def forward(self, x: Tensor) -> Tensor:
        return self.surrogate(x - self.threshold)


class PeerLIF(LIF):
    """A LIF with two habits of other libraries.

    Args:
        start: the voltage that it starts from. SpikingJelly's is the reset.
        surcharge: how much higher the threshold is in a step that begins above it. With
            `reset_delay=False`, snnTorch's doubles there.
    """

    start: Tensor
    surcharge: Tensor

    def __init__(
        self, tau: Constant, *, start: Constant, surcharge: Constant, **options: Any
    ) -> None:
        super().__init__(tau, **options)
        self.constant("start", start)
        self.constant("surcharge", surcharge)
        self.transient("raised")

    def initial_state(self) -> Updates:
        return {**super().initial_state(), "v": self.start}

    def integrate(self, state: State, current: Tensor, conductance: Tensor) -> Updates:
        raised = torch.where(state.v >= self.threshold, self.surcharge, 0.0)
        return {**super().integrate(state, current, conductance), "raised": raised}

    def margin(self, state: State) -> Tensor:
        return state.v - state.raised - self.threshold


class Graph(Stateful):
    """Layers with branches or cycles, over [T, B, ...]. Each receives the sum of its sources.

    It takes a tensor for each of `inputs`, and returns a tuple if there are several `outputs`.

    Attributes:
        layers: by name. A name in `sources` but not here only passes its sum on.
        lags: the names that pass it on one step late.
        stages: the names in running order. A stage of several is a cycle, and runs step by step.
    """

    def __init__(
        self,
        layers: dict[str, nn.Module],
        sources: dict[str, list[str]],
        shapes: dict[str, Shape],
        *,
        inputs: list[str],
        outputs: list[str],
        lags: list[str],
        stages: list[list[str]],
    ) -> None:
        super().__init__()
        self.layers = nn.ModuleDict(layers)
        self.sources, self.shapes, self.lags, self.stages = sources, shapes, lags, stages
        self.inputs, self.outputs = inputs, outputs

    def forward(self, *inputs: Tensor) -> Tensor | tuple[Tensor, ...]:
        values = self._checked(inputs)
        like = values[self.inputs[0]]
        # The layers of a cycle are called once a step, and so must carry their state.
        with carry(self) if self.lags and self._slot is None else nullcontext():
            for stage in self.stages:
                if stage[0] in self.lags or len(stage) > 1:
                    values.update(self._step_through(stage, values, like))
                elif stage[0] not in values:
                    values[stage[0]] = self._output_of(stage[0], values)
        results = tuple(values[name] for name in self.outputs)
        return results if len(results) > 1 else results[0]

    def _checked(self, inputs: tuple[Tensor, ...]) -> dict[str, Tensor]:
        if len(inputs) != len(self.inputs):
            raise TypeError(
                f"this graph takes a tensor for each of {self.inputs}, not {len(inputs)} tensors"
            )
        values = {}
        dtype = next((parameter.dtype for parameter in self.parameters()), None)
        for name, given in zip(self.inputs, inputs, strict=True):
            layout = f"[T, B, {', '.join(map(str, self.shapes[name]))}] as {name!r}"
            values[name] = x = as_sequence(self, given, layout, 3, dtype)
            if x.shape != (*inputs[0].shape[:2], *self.shapes[name]):
                raise ValueError(f"this graph takes {layout}, not {list(x.shape)}")
        return values

    def _received(self, name: str, values: dict[str, Tensor]) -> Tensor:
        first, *others = (values[source] for source in self.sources[name])
        return sum(others, first)

    def _sample_rest(self, slot: Slot) -> dict[str, tuple[Tensor | float, int]]:
        return dict.fromkeys(slot.tensors(), (0.0, 1))

    def _output_of(self, name: str, values: dict[str, Tensor]) -> Tensor:
        x = self._received(name, values)
        return self.layers[name](x) if name in self.layers else x

    def _step_through(
        self, stage: list[str], values: dict[str, Tensor], like: Tensor
    ) -> dict[str, Tensor]:
        assert self._slot is not None
        if not len(like):
            return {name: like.new_zeros(0, like.shape[1], *self.shapes[name]) for name in stage}
        late = {}
        for name in (name for name in stage if name in self.lags):
            silence = like.new_zeros(1, like.shape[1], *self.shapes[name])
            late[name] = self._slot.tensors().get(name, silence).to(like)
            if late[name].shape != silence.shape:
                raise batch_mismatch(late[name].shape[1], like.shape[1])
        outside = {s for name in stage for s in self.sources[name] if s not in stage}
        given = {name: values[name].split(1) for name in outside}
        history = []
        for step in range(len(like)):
            now = {**{name: steps[step] for name, steps in given.items()}, **late}
            for name in stage:
                if name not in late:
                    now[name] = self._output_of(name, now)
            late = {name: self._received(name, now) for name in late}
            history.append(now)
        self._slot.content = {**self._slot.tensors(), **late}
        return {name: torch.cat([now[name] for now in history]) for name in stage}

    def extra_repr(self) -> str:
        return f"inputs={self.inputs}, outputs={self.outputs}"
