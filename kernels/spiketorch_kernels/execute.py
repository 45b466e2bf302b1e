"""Runs a recurrence forward or backward on plain tensors, with either back end."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

import torch
from torch import Tensor

from spiketorch_kernels import scan
from spiketorch_kernels.recurrence import Recurrence

_PACKAGES = {"cpu": "cpu", "triton": "gpu"}


@cache
def _launcher(backend: str) -> Callable[..., None]:
    return importlib.import_module(f"spiketorch_kernels.{_PACKAGES[backend]}.scan").launch


def arithmetic_type(storage: torch.dtype) -> torch.dtype:
    return torch.float64 if storage == torch.float64 else torch.float32


def without_autocast(device: str) -> AbstractContextManager[Any]:
    """Feedback is part of the state's arithmetic, which autocast must not narrow."""
    return nullcontext() if device == "meta" else torch.autocast(device, enabled=False)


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


def _sequence(tensor: Tensor, like: Tensor) -> Tensor:
    """Each step contiguous. One that was expanded over time is not copied step by step."""
    if tensor is not like and (
        tensor.shape != like.shape or tensor.dtype != like.dtype or tensor.device != like.device
    ):
        raise ValueError("the sequences of one call must agree in shape, float type and device")
    if tensor.is_contiguous():
        return tensor
    return (
        tensor[:1].contiguous().expand_as(tensor) if not tensor.stride(0) else tensor.contiguous()
    )


def _column(tensor: Tensor, like: Tensor) -> Tensor:
    is_ready = tensor.dtype == like.dtype == torch.float32 and tensor.device == like.device
    if is_ready and tensor.shape == like.shape[1:]:  # Carried state is, and small calls show it.
        return tensor.contiguous()
    return tensor.to(like.device, arithmetic_type(like.dtype)).expand(like.shape[1:]).contiguous()


def _new_sequence(like: Tensor) -> Tensor:
    return torch.empty_like(like, memory_format=torch.contiguous_format)


def _new_column(like: Tensor) -> Tensor:
    return like.new_empty(like.shape[1:], dtype=arithmetic_type(like.dtype))


def _arguments(recurrence: Recurrence, tensors: Sequence[Tensor]) -> dict[str, Tensor]:
    like, given, names, arguments = tensors[0], iter(tensors), _names(recurrence), {}
    for name in names.inputs:
        arguments[name] = _sequence(next(given), like)
    for name in names.columns:
        arguments[name] = _column(next(given), like)
    if recurrence.has_feedback:
        size = like.shape[-1]
        arguments["matrix"] = next(given).to(like.device, arithmetic_type(like.dtype))
        if like.ndim < 2 or arguments["matrix"].shape != (size, size):
            raise ValueError("the feedback matrix must be square, and as wide as the input")
    return arguments


def empty_results(recurrence: Recurrence, like: Tensor) -> list[Tensor]:
    outputs = [_new_sequence(like) for _ in recurrence.outputs]
    return outputs + [_new_column(like) for _ in recurrence.states if recurrence.carried]


def forward(
    recurrence: Recurrence, backend: str, tensors: Sequence[Tensor], numbers: Sequence[float]
) -> list[Tensor]:
    like, names, arguments = tensors[0], _names(recurrence), _arguments(recurrence, tensors)
    results = []
    for name in names.outputs:
        results.append(arguments.setdefault(name, _new_sequence(like)))
    for name in names.last:
        results.append(arguments.setdefault(name, _new_column(like)))
    _launcher(backend)(scan.forward(recurrence), arguments, tuple(numbers), like)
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
    like, names, arguments = tensors[0], _names(recurrence), _arguments(recurrence, tensors)
    given, results = iter(grads), []
    for name in names.grad_outputs:
        arguments[name] = _sequence(next(given), like)
    for name in names.grad_last:
        arguments[name] = _column(next(given), like)
    for name in names.grad_inputs:
        results.append(arguments.setdefault(name, _new_sequence(like)))
    for name in names.grad_columns.values():
        arguments[name] = _new_column(like)
    _launcher(backend)(scan.backward(recurrence), arguments, tuple(numbers), like)

    for index, name in names.grad_columns.items():
        results.append(arguments[name].sum_to_size(tensors[index].shape).to(tensors[index]))
    if sent is not None:
        # Feedback adds to the first input, so it shares that input's gradient.
        size, wide = like.shape[-1], arithmetic_type(like.dtype)
        received, earlier = (x.reshape(-1, size).to(wide) for x in (results[0][1:], sent[:-1]))
        with without_autocast(like.device.type):
            results.append((received.T @ earlier).to(tensors[-1]))
    return results
