"""Convolution and pooling, from spike times to spike times."""

from __future__ import annotations

from functools import reduce
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from spiketorch._core.memory_guard import require_synapse_memory
from spiketorch._core.options import HasOptions
from spiketorch._core.tensors import present
from spiketorch.encode.checks import or_none, positive, share, whole
from spiketorch.once import operators
from spiketorch.once.checks import check_values, not_negative, pair_from, spike_times
from spiketorch.once.learning import OrderSTDP, Winners

Size = int | tuple[int, int]


class Firing(NamedTuple):
    """What a layer's neurons did."""

    times: Tensor
    """Each neuron's spike time, or inf if it stayed silent."""
    potentials: Tensor
    """Its potential at that time, or at the end if it stayed silent."""


def starting_weight(shape: tuple[int, ...], mean: float, std: float) -> Tensor:
    require_synapse_memory(torch.Size(shape).numel(), bytes_each=4)
    spread = not_negative("weight_std", std) * torch.randn(shape)
    return (share("weight_mean", mean) + spread).clamp(0, 1)


class Conv2d(HasOptions):
    """A convolutional layer of neurons that do not leak and fire once.

    v(t) = Σⱼ wⱼ·[tⱼ ≤ t]

    The sum runs over a neuron's window, and the padding never fires. The neuron fires at the first
    input time t at which v(t) > `threshold`, with no delay. Times need not be whole numbers.

    In `train()`, a call also picks each image's `winners` and lets `rule` change their filters. The
    whole batch fires under the weights that the call began with, and competition decides only who
    learns: the output is the same as in `eval()`. The output is channels-last in memory.

    Args:
        in_channels, out_channels, kernel_size, stride, padding: as in `nn.Conv2d`.
        threshold: in the units of the weights.
        winners: picks the neurons that learn; `Winners()` by default. A forward hook on it can
            watch or replace its choice.
        rule: changes their filters; `OrderSTDP()` by default. Any module that takes
            `(layer, inputs, times, winners)` will do.
        weight_mean, weight_std: the starting weights are drawn from this normal distribution, and
            clamped to [0, 1].

    Attributes:
        weight: a buffer [out_channels, in_channels, rows, columns].
        last_backend: the backend of the latest call.
    """

    weight: Tensor
    stride: Any
    padding: Any
    last_backend: str | None = None
    _option_checks: ClassVar = {
        "threshold": positive,
        "stride": pair_from(1),
        "padding": pair_from(0),
    }

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: Size,
        stride: Size = 1,
        padding: Size = 0,
        *,
        threshold: float,
        winners: nn.Module | None = None,
        rule: nn.Module | None = None,
        weight_mean: float = 0.5,
        weight_std: float = 0.02,
    ) -> None:
        super().__init__()
        self.stride, self.padding, self.threshold = stride, padding, threshold
        self.winners = Winners() if winners is None else winners
        self.rule = OrderSTDP() if rule is None else rule
        if not callable(self.winners) or isinstance(self.winners, type):
            raise TypeError(f"winners must be a module such as st.once.Winners(), not {winners!r}")
        if not isinstance(self.rule, nn.Module) or type(self.rule).forward is nn.Module.forward:
            raise TypeError(
                f"rule must be a module such as st.once.OrderSTDP(), not {type(rule).__name__}; "
                "for a rule that runs step by step, use st.Plastic instead"
            )
        maps = whole("out_channels", out_channels, 1), whole("in_channels", in_channels, 1)
        shape = *maps, *pair_from(1)("kernel_size", kernel_size)
        self.register_buffer("weight", starting_weight(shape, weight_mean, weight_std))

    @property
    def in_channels(self) -> int:
        return self.weight.shape[1]

    @property
    def out_channels(self) -> int:
        return self.weight.shape[0]

    @property
    def kernel_size(self) -> tuple[int, ...]:
        return tuple(self.weight.shape[2:])

    def fire(self, times: Tensor) -> Firing:
        """Return the named tuple (times, potentials), with no learning in either mode.

        A neuron's potential is that at its spike time, or at the end if it stayed silent.
        """
        times, weight = spike_times("Conv2d", times), present(self, "weight").detach()
        if weight.ndim != 4:
            raise ValueError(f"weight must be [out, in, rows, columns], not {list(weight.shape)}")
        maps = times.movedim(1, 3), weight.movedim(1, 3)
        name = operators.chosen(self, times.device)
        spikes, potentials = operators.fire(name, *maps, self.threshold, self.stride, self.padding)
        return Firing(spikes.movedim(3, 1), potentials.movedim(3, 1))

    def forward(self, times: Tensor) -> Tensor:
        firing = self.fire(times)
        if self.training:
            self.rule(self, times, firing.times, self.winners(*firing))
        return firing.times

    def extra_repr(self) -> str:
        return (
            f"{self.in_channels}, {self.out_channels}, kernel_size={self.kernel_size}, "
            f"stride={self.stride}, padding={self.padding}, threshold={self.threshold}"
        )


class Pool2d(HasOptions):
    """Passes on the first spike in each window of each map.

    Args:
        kernel_size, stride, padding: as in `nn.MaxPool2d`. The padding is silent.
    """

    kernel_size: Any
    stride: Any
    padding: Any
    _option_checks: ClassVar = {
        "kernel_size": pair_from(1),
        "stride": or_none(pair_from(1)),
        "padding": pair_from(0),
    }

    def __init__(self, kernel_size: Size, stride: Size | None = None, padding: Size = 0) -> None:
        super().__init__()
        self.kernel_size, self.stride, self.padding = kernel_size, stride, padding

    def forward(self, times: Tensor) -> Tensor:
        times, stride = spike_times("Pool2d", times), self.stride or self.kernel_size
        operators.output_size(times.shape[2:], self.kernel_size, stride, self.padding)
        if any(self.padding):
            above, beside = self.padding
            times = functional.pad(times, (beside, beside, above, above), value=torch.inf)
        for axis, size, step in zip((2, 3), self.kernel_size, stride, strict=True):
            times = reduce(torch.minimum, times.unfold(axis, size, step).unbind(4))
        if not (torch.compiler.is_compiling() or times.is_meta):
            check_values(times, may_be_pixels=False)  # NaN and negative times survive a minimum.
        return times

    def extra_repr(self) -> str:
        return f"kernel_size={self.kernel_size}, stride={self.stride}, padding={self.padding}"
