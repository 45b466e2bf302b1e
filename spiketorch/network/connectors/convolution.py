"""Convolution: one set of filters that all positions share."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from spiketorch.network.connectors.base import Connector, Edges, Pair, whole_number, whole_pair


class Convolution(Connector):
    """The wiring of `nn.Conv2d`, with weights [channels, input channels, rows, columns].

    Both populations are flattened in the order (channel, row, column). Under a rule, the updates
    of all synapses that share a weight add up within a step, and are then bounded. `Normalize`
    scales each filter.

    Args:
        shape: the source's (channels, height, width).
        channels: the number of filters.

    Attributes:
        output_shape: the target's (channels, height, width).
        size: the number of target neurons.
    """

    _layout = "indexed"
    _ties_weights = True

    def __init__(
        self,
        shape: tuple[int, int, int],
        channels: int,
        kernel_size: Pair,
        *,
        stride: Pair = 1,
        padding: Pair = 0,
    ) -> None:
        if len(shape) != 3:
            raise ValueError(f"shape must be the source's (channels, height, width), not {shape}")
        self.shape = tuple(whole_number("a convolution's shape", n, at_least=1) for n in shape)
        self.kernel_size = whole_pair("kernel_size", kernel_size, at_least=1)
        self.stride = whole_pair("stride", stride, at_least=1)
        self.padding = whole_pair("padding", padding, at_least=0)
        height, width = (
            (self.shape[a + 1] + 2 * self.padding[a] - self.kernel_size[a]) // self.stride[a] + 1
            for a in (0, 1)
        )
        if min(height, width) < 1:
            raise ValueError(f"a kernel of {kernel_size} does not fit into {shape}; add padding")
        self.output_shape = (whole_number("channels", channels, at_least=1), height, width)
        self.size = math.prod(self.output_shape)

    def _weight_shape(self, sources: int, targets: int) -> tuple[int, ...]:
        if (sources, targets) != (math.prod(self.shape), self.size):
            raise ValueError(
                f"{self!r} joins {math.prod(self.shape)} neurons to {self.size}, but the "
                f"populations have {sources} and {targets}; size the target by its .size"
            )
        return (self.output_shape[0], self.shape[0], *self.kernel_size)

    def _overlaps(self, axis: int) -> tuple[Tensor, Tensor, Tensor]:
        """Along one axis, each (input position, output position, tap) that is not padding."""
        first = torch.arange(self.output_shape[axis + 1]) * self.stride[axis] - self.padding[axis]
        position = first[:, None] + torch.arange(self.kernel_size[axis])
        inside = (position >= 0) & (position < self.shape[axis + 1])
        output, tap = inside.nonzero(as_tuple=True)
        return position[inside], output, tap

    def _count(self, sources: int, targets: int) -> int:
        overlaps = len(self._overlaps(0)[0]) * len(self._overlaps(1)[0])
        return overlaps * self.shape[0] * self.output_shape[0]

    def _edges(self, sources: int, targets: int, device: torch.device) -> Edges:
        (inputs, height, width), (filters, rows, columns) = self.shape, self.output_shape
        channel, filter_ = torch.arange(inputs).view(-1, 1, 1, 1), torch.arange(filters)
        y, row, tap_y = (each.view(-1, 1, 1) for each in self._overlaps(0))
        x, column, tap_x = (each.view(-1, 1) for each in self._overlaps(1))
        tap = (channel * self.kernel_size[0] + tap_y) * self.kernel_size[1] + tap_x
        unsorted = torch.broadcast_tensors(
            (channel * height + y) * width + x,
            (filter_ * rows + row) * columns + column,
            tap * filters + filter_,
        )
        order = (unsorted[0] * targets + unsorted[1]).flatten().argsort()
        return Edges(*(each.flatten()[order].to(device) for each in unsorted))

    def __repr__(self) -> str:
        return f"Convolution({self.shape} -> {self.output_shape}, kernel_size={self.kernel_size})"
