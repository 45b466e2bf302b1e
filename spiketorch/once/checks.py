"""What these layers require of their input and their options."""

from __future__ import annotations

import threading
import warnings
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from spiketorch_kernels import torch_internals
from torch import Tensor, nn

from spiketorch._core.options import Check
from spiketorch.encode.checks import finite, whole

_TIMES = (
    "Spike times are floats of 0 or more, with inf for a silent neuron; "
    "st.once.RankTimes makes them from pixels or other strengths"
)
_learning = threading.RLock()


def pair_from(least: int) -> Check:
    """For an option that is one whole number, or one for the rows and one for the columns."""

    def check(name: str, value: Any) -> tuple[int, int]:
        both = value if isinstance(value, tuple | list) and len(value) == 2 else (value, value)
        return whole(name, both[0], least), whole(name, both[1], least)

    return check


def not_negative(name: str, value: float) -> float:
    if finite(name, value) < 0:
        raise ValueError(f"{name} must be 0 or more, but is {value}")
    return float(value)


def spike_times(who: str, times: object, *, any_shape: bool = False) -> Tensor:
    """`times`, detached, if their type and shape are those of spike times."""
    if not isinstance(times, Tensor) or not times.is_floating_point() or times.is_sparse:
        kind = f"a tensor of {times.dtype}" if isinstance(times, Tensor) else type(times).__name__
        raise TypeError(f"{who} takes a dense tensor of spike times, not {kind}. {_TIMES}")
    if times.ndim != 4 and not (any_shape and 2 <= times.ndim < 4):
        shapes = "[batch, inputs] or " * any_shape + "[batch, maps, rows, columns]"
        hint = (
            "; to turn spike trains x [T, batch, ...] into times, use "
            "x.argmax(0).float().masked_fill(x.amax(0) == 0, torch.inf)"
        )
        raise ValueError(
            f"{who} takes spike times {shapes}, not {list(times.shape)}{hint * (times.ndim > 4)}"
        )
    return times.detach()


def check_values(times: Tensor, *, may_be_pixels: bool = True) -> None:
    """Refuse values that are not spike times, and warn of those that look like pixels."""
    if not times.numel():
        return
    earliest, latest = (times.movedim(1, -1) if times.stride(1) == 1 else times).aminmax()
    if not earliest >= 0:
        found = "NaN" if earliest.isnan() else f"{float(earliest):g}"
        raise ValueError(f"the input holds {found}, which is not a spike time. {_TIMES}")
    if may_be_pixels and 0 < latest < torch.inf and 2 * times.count_nonzero() < times.numel():
        warnings.warn(
            "this input looks like pixels or spikes, not spike times: most of it is 0, which means "
            f"firing first, and none of it is inf. {_TIMES}",
            stacklevel=2,
        )


def learning(module: nn.Module) -> AbstractContextManager[Any]:
    """Refuse to learn where the changes would be lost, and return a lock for other threads."""
    name = type(module).__name__
    if "weight" not in module._buffers and "weight" not in module._parameters:
        raise RuntimeError(
            f"{name} cannot learn a weight that is parametrized or pruned, since it is computed "
            "anew in each call; remove the parametrization, or call eval()"
        )
    if torch_internals.data_parallel() is not None:
        raise RuntimeError(
            f"{name} cannot learn under DistributedDataParallel, since each rank would learn "
            "other weights; train it in one process, and call eval() on it here"
        )
    return nullcontext() if torch.compiler.is_compiling() else _learning
