"""A linear layer with lags, as a PyTorch operator and as torch's own convolution.

y[n, :, i] = Σₖ Σⱼ taps[k, i, j] · x[held + n − lags[i, j] − k, :, j]

`x` is [held + steps, batch, sources], and silent before its start.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from spiketorch_kernels import torch_internals
from spiketorch_kernels.cpu.products import lags as kernels
from spiketorch_kernels.operators import products
from spiketorch_kernels.operators.scan_operator import are_plain, define


def dense(x: Tensor, taps: Tensor, lags: Tensor, held: int, reach: int) -> Tensor:
    """At a cost that follows `reach`, which no tap may lie beyond."""
    if x.shape[0] == held or not x.shape[1]:  # conv1d refuses it; the taps still get a gradient.
        return functional.linear(x[held:], taps.sum(0))
    places = reach - lags[..., None] - torch.arange(taps.shape[0], device=lags.device)
    kernel = taps.new_zeros(*lags.shape, reach + 1).scatter(2, places, taps.movedim(0, -1))
    y = functional.conv1d(functional.pad(x.permute(1, 2, 0), (reach - held, 0)), kernel)
    return y.permute(2, 0, 1).contiguous()


def _rows(x: Tensor, taps: Tensor, lags: Tensor, held: int) -> tuple[kernels.Rows, Tensor]:
    """The sources' rows, and for each synapse the earliest step there that y[0] reads."""
    fits = x.ndim == taps.ndim == 3 and lags.shape == taps.shape[1:] and 0 <= held < len(x)
    if not (fits and x.shape[2] == lags.shape[1] and x.numel() and taps.numel()):
        raise ValueError(
            "the input, the taps and the lags do not fit each other: their shapes are "
            f"{list(x.shape)}, {list(taps.shape)} and {list(lags.shape)}"
        )
    if not (products.can_run(x, taps) and lags.is_cpu):
        raise ValueError("cpu kernels take float32 or float64 on the CPU")
    longest = lags.clamp(0, len(x)) + (len(taps) - 1)  # Any further back is as silent.
    before = max(int(longest.max()) - held, 0)
    return kernels.to_rows(x, before, 0), before + held - longest


def _forward(x: Tensor, taps: Tensor, lags: Tensor, held: int, _reach: int) -> Tensor:
    rows, first = _rows(x, taps, lags, held)
    return kernels.shifted_sums(rows, taps.flip(0), first, len(x) - held, x.shape[1])


def _check_gradient(grad: Tensor, x: Tensor, taps: Tensor, held: int) -> None:
    if grad.shape != (len(x) - held, x.shape[1], taps.shape[1]) or not products.can_run(x, grad):
        raise ValueError("the gradient does not fit the result")


def _backward(
    grad: Tensor, x: Tensor, taps: Tensor, lags: Tensor, held: int, needs_input: bool
) -> list[Tensor]:
    """The gradient of the taps, and then that of `x` if it is needed."""
    rows, first = _rows(x, taps, lags, held)
    _check_gradient(grad, x, taps, held)
    by_taps = kernels.correlations(rows, grad, first, len(taps)).flip(0)
    if not needs_input:
        return [by_taps]
    first = lags.clamp(0, len(x)).T
    rows = kernels.to_rows(grad, held, int(first.max()) + len(taps) - 1)
    return [by_taps, kernels.shifted_sums(rows, taps.mT, first, *x.shape[:2])]


def _forward_shape(x: Tensor, taps: Tensor, _lags: Tensor, held: int, _reach: int) -> Tensor:
    return x.new_empty(x.shape[0] - held, x.shape[1], taps.shape[1])


def _backward_shapes(_grad: Tensor, x: Tensor, taps: Tensor, *others: Any) -> list[Tensor]:
    return [taps.new_empty(taps.shape), x.new_empty(x.shape)][: 1 + others[-1]]


def _remember(ctx: Any, inputs: Sequence[Any], output: Tensor) -> None:
    ctx.save_for_backward(*inputs[:3])
    ctx.held, ctx.reach = inputs[3:]


def _gradients(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    x, taps, lags = ctx.saved_tensors
    if torch.is_grad_enabled() or torch_internals.may_be_batched(
        grad
    ):  # The kernels have no second derivative.
        convolve = partial(dense, lags=lags, held=ctx.held, reach=ctx.reach)
        pull_back = torch.func.vjp(convolve, x, taps)[1]
        return *pull_back(grad), None, None, None
    arguments = grad, x, taps, lags, ctx.held, ctx.needs_input_grad[0]
    by_taps, *by_x = torch.ops.spiketorch.lagged_backward(*arguments)
    return by_x[0] if by_x else None, by_taps, None, None, None


_OPERANDS = "Tensor x, Tensor taps, Tensor lags, SymInt held"
define(
    f"lagged({_OPERANDS}, SymInt reach) -> Tensor",
    _forward,
    _forward_shape,
    (_remember, _gradients),
)
define(
    f"lagged_backward(Tensor grad, {_OPERANDS}, bool needs_input) -> Tensor[]",
    _backward,
    _backward_shapes,
)


def can_run(x: Tensor, taps: Tensor) -> bool:
    return products.can_run(x, taps) and (torch.compiler.is_compiling() or are_plain([x, taps]))


def lagged(x: Tensor, taps: Tensor, lags: Tensor, held: int, reach: int) -> Tensor:
    """`dense`, at a cost that follows the taps."""
    return torch.ops.spiketorch.lagged(x, taps, lags, held, reach)
