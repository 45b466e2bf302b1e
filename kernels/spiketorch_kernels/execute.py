"""Runs a recurrence forward or backward on plain tensors, with either back end."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Sequence
from functools import cache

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


def column_names(recurrence: Recurrence) -> list[str]:
    """The arguments between the inputs and the matrix."""
    carried = [f"first_{name}" for name in recurrence.states] if recurrence.carried else []
    return carried + recurrence.tensors


def differentiable(recurrence: Recurrence) -> list[bool]:
    """For each tensor argument, whether `backward` returns its gradient."""
    constants = [name in recurrence.learnable for name in recurrence.tensors]
    leading = len(recurrence.inputs) + recurrence.carried * len(recurrence.states)
    return [True] * leading + constants + [True] * recurrence.has_feedback


def _sequence(tensor: Tensor, like: Tensor) -> Tensor:
    """Each step contiguous. One that was expanded over time is not copied step by step."""
    if tensor.shape != like.shape or tensor.dtype != like.dtype or tensor.device != like.device:
        raise ValueError("the sequences of one call must agree in shape, float type and device")
    if tensor.is_contiguous():
        return tensor
    return (
        tensor[:1].contiguous().expand_as(tensor) if not tensor.stride(0) else tensor.contiguous()
    )


def _column(tensor: Tensor, like: Tensor) -> Tensor:
    return tensor.to(like.device, arithmetic_type(like.dtype)).expand(like.shape[1:]).contiguous()


def _new_column(like: Tensor) -> Tensor:
    return like.new_empty(like.shape[1:], dtype=arithmetic_type(like.dtype))


def _arguments(recurrence: Recurrence, tensors: Sequence[Tensor]) -> dict[str, Tensor]:
    like, given = tensors[0], iter(tensors)
    arguments = {f"sequence_{name}": _sequence(next(given), like) for name in recurrence.inputs}
    for name in column_names(recurrence):
        arguments[f"column_{name}"] = _column(next(given), like)
    if recurrence.has_feedback:
        size = like.shape[-1]
        arguments["matrix"] = next(given).to(like.device, arithmetic_type(like.dtype))
        if like.ndim < 2 or arguments["matrix"].shape != (size, size):
            raise ValueError("the feedback matrix must be square, and as wide as the input")
    return arguments


def empty_results(recurrence: Recurrence, like: Tensor) -> list[Tensor]:
    outputs = [like.new_empty(like.shape) for _ in recurrence.outputs]
    return outputs + [_new_column(like) for _ in recurrence.states if recurrence.carried]


def forward(
    recurrence: Recurrence, backend: str, tensors: Sequence[Tensor], numbers: Sequence[float]
) -> list[Tensor]:
    arguments, results = _arguments(recurrence, tensors), empty_results(recurrence, tensors[0])
    names = [f"sequence_out{index}" for index in range(len(recurrence.outputs))]
    names += [f"column_last_{name}" for name in recurrence.states]
    arguments.update(zip(names, results, strict=False))
    _launcher(backend)(scan.forward(recurrence), arguments, tuple(numbers), tensors[0])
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
    like, arguments, given = tensors[0], _arguments(recurrence, tensors), iter(grads)
    for index in range(len(recurrence.outputs)):
        arguments[f"sequence_grad_out{index}"] = _sequence(next(given), like)
    for name in recurrence.states if recurrence.carried else ():
        arguments[f"column_grad_last_{name}"] = _column(next(given), like)
    inputs = {f"sequence_grad_{name}": like.new_empty(like.shape) for name in recurrence.inputs}
    columns = {
        f"column_grad_{name}": tensor
        for name, tensor in zip(column_names(recurrence), tensors[len(inputs) :], strict=False)
        if name in recurrence.learnable or name not in recurrence.tensors
    }
    arguments |= inputs | {name: _new_column(like) for name in columns}
    _launcher(backend)(scan.backward(recurrence), arguments, tuple(numbers), like)

    results = list(inputs.values())
    results += [arguments[k].sum_to_size(tensor.shape).to(tensor) for k, tensor in columns.items()]
    if sent is not None:
        # Feedback adds to the first input, so it shares that input's gradient.
        size, wide = like.shape[-1], arithmetic_type(like.dtype)
        received, earlier = (x.reshape(-1, size).to(wide) for x in (results[0][1:], sent[:-1]))
        with torch.autocast(like.device.type, enabled=False):
            results.append((received.T @ earlier).to(tensors[-1]))
    return results
