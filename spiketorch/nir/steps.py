"""What layers and NIR nodes both translate to. Tensors are float64; shapes are one sample's."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from spiketorch._core.constants import broadcasts
from spiketorch.nir.refusals import Unfit

Shape = tuple[int, ...]


def wide(value: Any) -> Tensor:
    """A float64 copy on the CPU."""
    if isinstance(value, Tensor):
        if value.is_meta:
            raise Unfit("it is on the meta device, and has no values")
        return value.detach().to("cpu", torch.float64, copy=True)
    return torch.tensor(value, dtype=torch.float64)


def compact(value: Tensor) -> Tensor:
    """`value`, with length 1 along each axis where it does not vary."""
    for axis in range(value.ndim):
        if (value == value.narrow(axis, 0, 1)).all():
            value = value.narrow(axis, 0, 1)
    return value.reshape(()) if value.numel() == 1 else value


@dataclass
class Operation:
    """By itself, it passes on the sum of its inputs."""

    def shape_after(self, shape: Shape) -> Shape:
        for value in vars(self).values():
            if isinstance(value, Tensor) and not broadcasts(value.shape, shape):
                raise Unfit(
                    f"it has constants of shape {list(value.shape)}, but receives {list(shape)}"
                )
        return shape


@dataclass
class Port(Operation):
    """An input or an output."""


@dataclass
class Gain(Operation):
    scale: Tensor
    offset: Tensor


@dataclass
class Delay(Operation):
    steps: Tensor


@dataclass
class Threshold(Operation):
    """1 where the input is at least `threshold`."""

    threshold: Tensor


@dataclass
class Cell(Operation):
    """`st.LIF`, or with no threshold `st.LI`. Input is a jump, unless there is a `tau_syn`.

    `skips_a_step` is a refractory period of one step. `start` and `surcharge` are `PeerLIF`'s.
    """

    tau: Tensor
    rest: Tensor
    threshold: Tensor | None = None
    reset: Tensor | None = None
    tau_syn: Tensor | None = None
    subtracts: bool = False
    skips_a_step: bool = False
    start: Tensor | None = None
    surcharge: Tensor | None = None

    @property
    def leaks(self) -> bool:
        return bool(self.tau.isfinite().any())


@dataclass
class Dense(Operation):
    """`weight` is [..., outputs, inputs], and may hold a matrix for each row of the input."""

    weight: Tensor
    bias: Tensor | None = None

    def shape_after(self, shape: Shape) -> Shape:
        *stack, outputs, inputs = self.weight.shape
        if shape[-1] != inputs or not broadcasts(self.weight.shape[:-2], shape[:-1]):
            raise Unfit(f"it takes {[*stack, inputs]}, but receives {list(shape)}")
        if self.bias is not None and not broadcasts(self.bias.shape, (*stack, outputs)):
            raise Unfit(f"it has {outputs} outputs, but a bias of shape {list(self.bias.shape)}")
        return (*shape[:-1], outputs)


@dataclass
class Conv(Operation):
    weight: Tensor
    bias: Tensor | None
    stride: Shape
    padding: Shape | str
    dilation: Shape
    groups: int = 1

    def shape_after(self, shape: Shape) -> Shape:
        filters, each, *kernel = self.weight.shape
        if len(shape) != len(kernel) + 1 or shape[0] != each * self.groups:
            raise Unfit(
                f"it takes {each * self.groups} channels of {len(kernel)}-D input, "
                f"but receives {list(shape)}"
            )
        if filters % self.groups or (self.bias is not None and self.bias.shape != (filters,)):
            raise Unfit(f"its {filters} filters do not match its groups or its bias")
        if isinstance(self.padding, str):
            if max(self.stride) > 1:
                raise Unfit("padding 'same' needs a stride of 1")
            return (filters, *shape[1:])
        spans = tuple(d * (k - 1) + 1 for d, k in zip(self.dilation, kernel, strict=True))
        return (filters, *_positions(shape[1:], spans, self.stride, self.padding))


@dataclass
class Pool(Operation):
    kernel: Shape
    stride: Shape
    padding: Shape
    averages: bool

    def shape_after(self, shape: Shape) -> Shape:
        if len(shape) != 3:
            raise Unfit(f"it takes [channels, height, width], but receives {list(shape)}")
        return (shape[0], *_positions(shape[1:], self.kernel, self.stride, self.padding))


@dataclass
class Flatten(Operation):
    start: int
    end: int

    def from_the_end(self, shape: Shape) -> tuple[int, int]:
        """Negative axes, which mean the same whatever axes of time and batch come first."""
        rank = len(shape)
        start, end = (axis - rank if axis >= 0 else axis for axis in (self.start, self.end))
        if not -rank <= start <= end < 0:
            raise Unfit(f"a sample of shape {list(shape)} has no axes {self.start} to {self.end}")
        return start, end

    def shape_after(self, shape: Shape) -> Shape:
        start, end = (axis + len(shape) for axis in self.from_the_end(shape))
        return (*shape[:start], math.prod(shape[start : end + 1]), *shape[end + 1 :])


def _positions(sizes: Shape, spans: Shape, stride: Shape, padding: Shape) -> Shape:
    axes = zip(sizes, spans, stride, padding, strict=True)
    counts = tuple((size + 2 * pad - span) // step + 1 for size, span, step, pad in axes)
    if min(counts) < 1:
        raise Unfit(f"its window of {list(spans)} does not fit into {list(sizes)}")
    return counts


def gain(scale: Any = 1.0, offset: Any = 0.0) -> Gain:
    return Gain(wide(scale), wide(offset))
