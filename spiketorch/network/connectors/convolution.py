"""Convolution: one set of filters that all positions share."""

from __future__ import annotations

import math
import operator

import torch
from spiketorch_kernels.network.convolution import Maps, Window
from torch import Tensor
from torch.nn.functional import conv2d

from spiketorch.network.connectors.base import Connector, Edges, Pair, whole_number, whole_pair


class Convolution(Connector):
    """The wiring of `nn.Conv2d`, with weights [channels, input channels, rows, columns].

    Both populations are flattened in the order (channel, row, column). Under a rule, the updates
    of all synapses that share a weight add up within a step, and are then bounded. `Normalize`
    scales each filter.

    Its memory follows the filters and the maps. The synapses are listed one by one only if they
    differ: by their delays, by pruning under a rule, or by a rule's per-synapse trace.

    Args:
        shape: the source's (channels, height, width).
        channels: the number of filters.

    Attributes:
        output_shape: the target's (channels, height, width).
        size: the number of target neurons.
    """

    _layout = "convolution"
    _ties_weights = True
    # These are for `Plastic`, which takes any `nn.Conv2d` and orders its neurons as it likes.
    _dilation = (1, 1)
    _groups = 1
    _channels_last = (False, False)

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
        reach = [self._dilation[a] * (self.kernel_size[a] - 1) + 1 for a in (0, 1)]
        height, width = (
            (self.shape[a + 1] + 2 * self.padding[a] - reach[a]) // self.stride[a] + 1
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
                f"populations have {sources} and {targets}; the source must match its shape, and "
                "the target must have size=connector.size"
            )
        return (self.output_shape[0], self.shape[0] // self._groups, *self.kernel_size)

    def _window(self, first_source: int = 0, first_target: int = 0) -> Window:
        source = Maps(first_source, self.shape, self._channels_last[0])
        target = Maps(first_target, self.output_shape, self._channels_last[1])
        steps = self.kernel_size, self.stride, self.padding, self._dilation
        return Window(source, target, *steps, self._groups)

    def _count(self, sources: int, targets: int) -> int:
        overlaps = math.prod(len(self._window().overlaps(axis)[0]) for axis in (0, 1))
        return overlaps * self.shape[0] * self.output_shape[0] // self._groups

    def _edges(self, sources: int, targets: int, device: torch.device) -> Edges:
        window, filters = self._window(), self.output_shape[0]
        inputs = self.shape[0] // self._groups
        member = torch.arange(inputs, device="cpu").view(-1, 1, 1, 1)
        filter_ = torch.arange(filters, device="cpu")
        channel = filter_ // (filters // self._groups) * inputs + member
        y, row, tap_y = (each.view(-1, 1, 1) for each in window.overlaps(0))
        x, column, tap_x = (each.view(-1, 1) for each in window.overlaps(1))
        tap = (member * self.kernel_size[0] + tap_y) * self.kernel_size[1] + tap_x
        unsorted = torch.broadcast_tensors(
            sum(map(operator.mul, (channel, y, x), window.source.strides)),
            sum(map(operator.mul, (filter_, row, column), window.target.strides)),
            tap * filters + filter_,
        )
        order = (unsorted[0] * targets + unsorted[1]).flatten().argsort()
        return Edges(*(each.flatten()[order].to(device) for each in unsorted))

    def _delivered(self, spikes: Tensor, weight: Tensor) -> Tensor:
        """From [batch, sources] to [batch, targets], by torch's own convolution."""
        maps = as_maps(spikes, self.shape, self._channels_last[0])
        summed = conv2d(maps, weight, None, self.stride, self.padding, self._dilation, self._groups)
        return (summed.movedim(1, -1) if self._channels_last[1] else summed).flatten(1)

    def __repr__(self) -> str:
        return f"Convolution({self.shape} -> {self.output_shape}, kernel_size={self.kernel_size})"


def as_maps(neurons: Tensor, shape: tuple[int, ...], channels_last: bool = True) -> Tensor:
    """A view of [..., neurons] as [..., *shape], where `shape` starts with the channels."""
    if not channels_last:
        return neurons.unflatten(-1, shape)
    return neurons.unflatten(-1, (*shape[1:], shape[0])).movedim(-1, -len(shape))
