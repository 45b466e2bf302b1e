"""Runs a recurrence forward or backward on plain tensors, with either back end."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

import torch
from torch import Tensor

from spiketorch_kernels.cpu.pages import fresh
from spiketorch_kernels.operators import products
from spiketorch_kernels.scan import passes
from spiketorch_kernels.scan.layout import Layout
from spiketorch_kernels.scan.recurrence import Recurrence

_PACKAGES = {"cpu": "cpu", "triton": "gpu"}


@cache
def _launcher(backend: str) -> Callable[..., None]:
    return importlib.import_module(f"spiketorch_kernels.{_PACKAGES[backend]}.scan").launch


def arithmetic_type(storage: torch.dtype) -> torch.dtype:
    return torch.float64 if storage == torch.float64 else torch.float32


def without_autocast(device: str) -> AbstractContextManager[Any]:
    """Feedback is part of the state's arithmetic, which autocast must not narrow."""
    return nullcontext() if device == "meta" else torch.autocast(device, enabled=False)


def as_step(value: Tensor | float, like: Tensor) -> Tensor:
    """`value` in the shape, device and arithmetic type of a step of `like`, differentiably.

    A single number goes to a GPU as a kernel's argument, since a copy would wait for the device.
    """
    dtype = arithmetic_type(like.dtype)
    if not like.is_cpu:
        if isinstance(value, (int, float)):
            value = like.new_full((), value, dtype=dtype)
        elif isinstance(value, Tensor) and value.is_cpu and not value.ndim:
            value = like.new_ones((), dtype=dtype) * value.to(dtype)
    return torch.as_tensor(value, dtype=dtype, device=like.device).expand(like.shape[1:])


class _Names:
    """What the kernels call a recurrence's tensors, in the order of a call."""

    def __init__(self, recurrence: Recurrence) -> None:
        carried = recurrence.states if recurrence.carried else []
        outputs = [f"out{index}" for index in range(len(recurrence.outputs))]
        columns = [*(f"first_{name}" for name in carried), *recurrence.tensors]
        self.inputs = [f"sequence_{name}" for name in recurrence.inputs]
        self.columns = [f"column_{name}" for name in columns]
        self.outputs = [f"sequence_{name}" for name in outputs]
        self.last = [f"column_last_{name}" for name in carried]
        self.grad_inputs = [f"sequence_grad_{name}" for name in recurrence.inputs]
        self.grad_outputs = [f"sequence_grad_{name}" for name in outputs]
        self.grad_last = [f"column_grad_last_{name}" for name in carried]
        self.grad_columns = {
            index: f"column_grad_{name}"
            for index, name in enumerate(columns, start=len(self.inputs))
            if name in recurrence.learnable or name not in recurrence.tensors
        }


_names = cache(_Names)


@cache
def differentiable(recurrence: Recurrence) -> tuple[bool, ...]:
    """For each tensor argument, whether `backward` returns its gradient."""
    constants = [name in recurrence.learnable for name in recurrence.tensors]
    leading = len(recurrence.inputs) + recurrence.carried * len(recurrence.states)
    return (*[True] * leading, *constants, *[True] * recurrence.has_feedback)


def _sequence(tensor: Tensor, layout: Layout) -> Tensor:
    like = layout.like
    if tensor is not like and (
        tensor.shape != like.shape or tensor.dtype != like.dtype or tensor.device != like.device
    ):
        raise ValueError("the sequences of one call must agree in shape, float type and device")
    return layout.sequence(tensor)


def _column(tensor: Tensor, layout: Layout) -> Tensor:
    like = layout.like
    is_there = (tensor.is_cpu and like.is_cpu) or tensor.device == like.device
    is_ready = is_there and tensor.dtype == like.dtype == torch.float32
    if not (is_ready and tensor.shape == like.shape[1:]):  # Carried state is; small calls show it.
        tensor = as_step(tensor, like)
    return layout.column(tensor)


def _layout(recurrence: Recurrence, like: Tensor) -> Layout:
    """With feedback, a sample's neurons must lie together."""
    return Layout(like, not recurrence.has_feedback)


def _arguments(
    recurrence: Recurrence, tensors: Sequence[Tensor], layout: Layout
) -> dict[str, Tensor]:
    like, given, names, arguments = tensors[0], iter(tensors), _names(recurrence), {}
    for name in names.inputs:
        arguments[name] = _sequence(next(given), layout)
    for name in names.columns:
        arguments[name] = _column(next(given), layout)
    if recurrence.has_feedback:
        size = like.shape[-1]
        arguments["matrix"] = next(given).to(like.device, arithmetic_type(like.dtype))
        if like.ndim < 2 or arguments["matrix"].shape != (size, size):
            raise ValueError("the feedback matrix must be square, and as wide as the input")
    return arguments


def empty_results(recurrence: Recurrence, like: Tensor) -> list[Tensor]:
    layout, wide = _layout(recurrence, like), arithmetic_type(like.dtype)
    outputs = [layout.new_sequence() for _ in recurrence.outputs]
    return outputs + [layout.new_column(wide) for _ in recurrence.states if recurrence.carried]


def empty_gradients(recurrence: Recurrence, tensors: Sequence[Tensor]) -> list[Tensor]:
    layout, inputs = _layout(recurrence, tensors[0]), len(recurrence.inputs)
    pairs = zip(tensors[inputs:], differentiable(recurrence)[inputs:], strict=True)
    others = [tensor.new_empty(tensor.shape) for tensor, wanted in pairs if wanted]
    return [*(layout.new_sequence() for _ in range(inputs)), *others]


def forward(
    recurrence: Recurrence,
    backend: str,
    tensors: Sequence[Tensor],
    numbers: Sequence[float],
    with_slopes: bool = False,
) -> list[Tensor]:
    """`with_slopes` adds a last result: the surrogate's derivative at each of the spikes."""
    like, names = tensors[0], _names(recurrence)
    layout, results = _layout(recurrence, like), []
    arguments = _arguments(recurrence, tensors, layout)
    for name in names.outputs:
        results.append(arguments.setdefault(name, fresh(layout.new_sequence())))
    for name, first in zip(names.last, names.columns, strict=False):
        results.append(arguments.setdefault(name, layout.new_column_like(arguments[first])))
    if with_slopes:
        results.append(arguments.setdefault(passes.SLOPES, fresh(layout.new_sequence())))
    _launcher(backend)(passes.forward(recurrence, with_slopes), arguments, tuple(numbers), like)
    return results


def backward(
    recurrence: Recurrence,
    backend: str,
    tensors: Sequence[Tensor],
    numbers: Sequence[float],
    grads: Sequence[Tensor],
    sent: Tensor | None,
) -> list[Tensor]:
    """The gradients of the `differentiable` tensors, given those of `forward`'s results.

    With feedback, `sent` is the first output. The final feedback state passes no gradient on.
    """
    like, names, given, results = tensors[0], _names(recurrence), iter(grads), []
    layout, wide = _layout(recurrence, like), arithmetic_type(like.dtype)
    arguments = _arguments(recurrence, tensors, layout)
    for name in names.grad_outputs:
        arguments[name] = _sequence(next(given), layout)
    for name in names.grad_last:
        arguments[name] = _column(next(given), layout)
    for name in names.grad_inputs:
        results.append(arguments.setdefault(name, fresh(layout.new_sequence())))
    for name in names.grad_columns.values():
        arguments[name] = layout.new_column(wide)
    _launcher(backend)(passes.backward(recurrence), arguments, tuple(numbers), like)

    for index, name in names.grad_columns.items():
        summed = arguments[name].sum_to_size(tensors[index].shape)
        results.append(summed.to(tensors[index]).contiguous())
    if sent is not None:
        # Feedback adds to the first input, so it shares that input's gradient.
        size = like.shape[-1]
        received, earlier = (x.reshape(-1, size).to(wide) for x in (results[0][1:], sent[:-1]))
        with without_autocast(like.device.type):
            by_matrix = products.backward(received, earlier, arguments["matrix"], ())[0]
        results.append(by_matrix.to(tensors[-1]))
    return results
