"""The layers' work as PyTorch operators, which check their operands and then call a backend.

A compiled model runs the same checks and kernels, since it does not look inside an operator.
Maps are [batch, rows, columns, maps].
"""

from __future__ import annotations

import importlib
import threading
import warnings
from collections.abc import Callable, Sequence
from functools import wraps
from types import ModuleType
from typing import Any

import torch
from spiketorch_kernels.operators.execute import arithmetic_type, without_autocast
from spiketorch_kernels.operators.scan_operator import define
from torch import Tensor
from torch.nn import functional

from spiketorch._core import backend
from spiketorch._core.memory_guard import require_memory
from spiketorch.once import reference
from spiketorch.once.checks import check_values

_KERNELS = {"cpu": "spiketorch_kernels.cpu.once", "triton": "spiketorch_kernels.gpu.once"}
_latest = threading.local()
"""Its `caller` is the module whose operator comes next, which an operator cannot be given."""


def chosen(module: torch.nn.Module, device: torch.device) -> str:
    """The backend for a call of `module`, which notes it as its `last_backend`."""
    name = backend.requested() or backend.for_device(device.type)
    if not torch.compiler.is_compiling():
        module.__dict__["last_backend"] = name = _usable(name, device)
        _latest.caller = module
    return name


def _usable(name: str, device: torch.device) -> str:
    if name != "reference" and (why := backend.device_obstacle(name, device.type, "spike times")):
        backend.fall_back(name, why)
        return "reference"
    return name


def _operator(schema: str, shapes: Callable[..., Any]) -> Callable[..., Callable[..., Any]]:
    """Register `run(kernels, *operands)`, to be called with a backend's name for `kernels`.

    It gets contiguous tensors on one device, with all floats in one type that kernels have.
    """
    name = schema.partition("(")[0]

    def register(run: Callable[..., Any]) -> Callable[..., Any]:
        def dispatch(wanted: str, *operands: Any) -> Any:
            device, caller = operands[0].device, vars(_latest).pop("caller", None)
            if others := {x.device for x in operands if isinstance(x, Tensor)} - {device}:
                raise ValueError(
                    f"the tensors are on {device} and on {others.pop()}; "
                    "move the layer and its input to one device"
                )
            usable, given = _usable(wanted, device), ready(operands)
            with without_autocast(device.type):
                if usable != "reference":
                    if (result := backend.attempt(usable, name, fused, usable, given)) is not None:
                        return result
                    if caller is not None:
                        caller.__dict__["last_backend"] = "reference"
                return run(reference, *given)

        def fused(usable: str, operands: Sequence[Any]) -> Any:
            return run(importlib.import_module(_KERNELS[usable]), *operands)

        define(schema, dispatch, lambda _, *operands: shapes(*ready(operands)))

        @wraps(run)
        def call(*arguments: Any) -> Any:
            return getattr(torch.ops.spiketorch, name)(*arguments)

        return call

    def ready(operands: Sequence[Any]) -> list[Any]:
        types = {arithmetic_type(x.dtype) for x in operands if isinstance(x, Tensor)}
        real = torch.float64 if torch.float64 in types else torch.float32
        return [
            x.to(real if x.is_floating_point() else torch.int64).contiguous()
            if isinstance(x, Tensor)
            else x
            for x in operands
        ]

    return register


def _check_weight(weight: Tensor) -> None:
    if not weight.numel() or not weight.sum().isfinite():
        raise ValueError("the weight is empty, or holds NaN or infinity; assign finite values")


def output_size(
    size: Sequence[int], window: Sequence[int], stride: Sequence[int], padding: Sequence[int]
) -> list[int]:
    """The rows and columns that a window leaves of a map of `size`."""
    if any(n < 1 or n + 2 * p < k for n, k, p in zip(size, window, padding, strict=True)):
        raise ValueError(
            f"maps of {size[0]}×{size[1]} are too small for a window of {window[0]}×{window[1]} "
            f"with padding {tuple(padding)}; use larger input, or more padding"
        )
    return [(size[i] + 2 * padding[i] - window[i]) // stride[i] + 1 for i in range(2)]


@_operator(
    "once_rank(str backend, Tensor strengths, int steps) -> Tensor",
    lambda strengths, _: torch.empty_like(strengths),
)
def rank(kernels: ModuleType, strengths: Tensor, steps: int) -> Tensor:
    if not strengths.numel():
        return torch.empty_like(strengths)
    if not strengths.abs().amax().isfinite():
        raise ValueError(
            "RankTimes takes finite strengths, such as pixels or a FilterBank's output, but these "
            "hold NaN or infinity; if they are spike times already, remove the RankTimes"
        )
    return getattr(kernels, "rank", reference.rank)(strengths, steps)  # A GPU has torch's sort.


def _firing_shape(times: Tensor, weight: Tensor, *window: Sequence[int]) -> list[int]:
    if times.shape[3] != weight.shape[3]:
        raise ValueError(f"this layer takes {weight.shape[3]} maps, but got {times.shape[3]}")
    size = output_size(times.shape[1:3], weight.shape[1:3], *window)
    return [times.shape[0], *size, weight.shape[0]]


def _empty_firing(times: Tensor, weight: Tensor, _: float, *window: Any) -> tuple[Tensor, Tensor]:
    shape = _firing_shape(times, weight, *window)
    return times.new_empty(shape), times.new_empty(shape)


@_operator(
    "once_fire(str backend, Tensor times, Tensor weight, float threshold, int[] stride, "
    "int[] padding) -> (Tensor, Tensor)",
    _empty_firing,
)
def fire(
    kernels: ModuleType, times: Tensor, weight: Tensor, threshold: float, *window: Sequence[int]
) -> tuple[Tensor, Tensor]:
    neurons = torch.Size(_firing_shape(times, weight, *window)).numel()
    what, remedy = f"the spike times of {neurons:,} neurons", "use a smaller batch"
    require_memory(2 * neurons * times.itemsize, what, remedy, times.device)
    check_values(times)
    _check_weight(weight)
    if not neurons:
        return _empty_firing(times, weight, threshold, *window)
    spikes, potentials = kernels.fire(times, weight, threshold, *window)
    if spikes[0].amin().isinf() and spikes.amin().isinf() and times.amin().isfinite():
        warnings.warn(
            f"no neuron of a layer with {len(weight)} maps fired in a whole batch, since no "
            f"potential passed its threshold of {threshold:g}. Lower the threshold; "
            "layer.fire(times).potentials shows how far they rose",
            RuntimeWarning,
            stacklevel=2,
        )
    return spikes, potentials


def _no_winners(spikes: Tensor, _potentials: Tensor, count: int, _radius: int) -> Tensor:
    return spikes.new_full((spikes.shape[0], count, 3), -1, dtype=torch.int64)


@_operator(
    "once_winners(str backend, Tensor spikes, Tensor potentials, int count, int radius) -> Tensor",
    _no_winners,
)
def winners(
    kernels: ModuleType, spikes: Tensor, potentials: Tensor, count: int, radius: int
) -> Tensor:
    if potentials.shape != spikes.shape:
        raise ValueError(
            "the times and the potentials must have one shape; pass both results of Conv2d.fire"
        )
    if not spikes.numel():
        return _no_winners(spikes, potentials, count, radius)
    check_values(spikes, may_be_pixels=False)
    if not potentials.sum().isfinite():
        raise ValueError("the potentials hold NaN or infinity; give those of Conv2d.fire")
    return kernels.winners(spikes, potentials, count, min(radius, max(spikes.shape[1:3])))


@_operator(
    "once_learn(str backend, Tensor times, Tensor weight, Tensor spikes, Tensor chosen, "
    "Tensor rates, int[] stride, int[] padding) -> Tensor",
    lambda _, weight, *__: torch.empty_like(weight),
)
def learn(
    kernels: ModuleType,
    times: Tensor,
    weight: Tensor,
    spikes: Tensor,
    chosen: Tensor,
    rates: Tensor,
    stride: Sequence[int],
    padding: Sequence[int],
) -> Tensor:
    """The weight after the order-based rule."""
    shape = _firing_shape(times, weight, stride, padding)
    if list(spikes.shape) != shape or chosen.ndim != 3 or chosen.shape[::2] != (len(times), 3):
        raise ValueError(
            "the output times or the winners have the wrong shape; pass those of this layer on "
            "this input, with the winners as [batch, count, 3]"
        )
    image, turn = (chosen[..., 0] >= 0).nonzero(as_tuple=True)
    maps, rows, columns = places = chosen[image, turn].T.contiguous()
    if ((places < 0) | (places >= places.new_tensor([shape[3], *shape[1:3]])[:, None])).any():
        raise ValueError(f"a winner lies outside the {shape[3]} maps of {shape[1]}×{shape[2]}")
    if not ((weight >= 0) & (weight <= 1)).all():
        raise ValueError("OrderSTDP needs weights from 0 to 1; clamp them, or call eval()")
    learned, (above, beside) = weight.clone(), padding
    if len(maps):
        framed = functional.pad(times, (0, 0, beside, beside, above, above), value=torch.inf)
        tall, wide = weight.shape[1:3]
        views = framed.unfold(1, tall, stride[0]).unfold(2, wide, stride[1]).movedim(3, 5)
        windows = views[image, rows, columns].flatten(1).contiguous()
        # A silent input is later than any winner, even one that a user chose among the silent.
        moments = spikes[image, rows, columns, maps].clamp(max=torch.finfo(spikes.dtype).max)
        kernels.learn(learned.flatten(1), windows, maps, moments, *rates.tolist())
    return learned


@_operator(
    "once_teach(str backend, Tensor times, Tensor labels, Tensor weight, Tensor raised, "
    "Tensor epoch, float[] constants, float[] decays) -> (Tensor, Tensor)",
    lambda _, __, weight, raised, *___: (torch.empty_like(weight), torch.empty_like(raised)),
)
def teach(
    kernels: ModuleType,
    times: Tensor,
    labels: Tensor,
    weight: Tensor,
    raised: Tensor,
    epoch: Tensor,
    constants: Sequence[float],
    decays: Sequence[float],
) -> tuple[Tensor, Tensor]:
    """The readout's weight and raised thresholds after S2-STDP."""
    (classes, group, inputs), batch = weight.shape, len(times)
    if times.shape != (batch, inputs) or raised.shape != (classes, max(group - 1, 1)):
        raise ValueError(
            f"a Readout with the weight {list(weight.shape)} needs times {[batch, inputs]} and "
            f"`raised` {[classes, max(group - 1, 1)]}, but they are {list(times.shape)} and "
            f"{list(raised.shape)}"
        )
    if labels.shape != (batch,) or ((labels < 0) | (labels >= classes)).any():
        raise ValueError(
            f"labels must be [{batch}], with a class from 0 to {classes - 1} for each sample"
        )
    if not batch:
        return weight.clone(), raised.clone()
    threshold, duration, gap, a_plus, a_minus, regulation, total = constants
    if (latest := float(times.nan_to_num(posinf=0).amax())) > duration:
        raise ValueError(
            f"an input fires at {latest:g}, after the readout's duration of {duration:g}; "
            "set duration to the number of steps of the code"
        )
    slowed, calmed = (decay ** int(epoch) for decay in decays)
    rates = slowed * a_plus, slowed * a_minus, calmed * regulation
    return kernels.teach(times, labels, weight, raised, threshold, duration, gap, *rates, total)
