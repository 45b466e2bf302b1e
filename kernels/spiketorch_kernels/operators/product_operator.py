"""The event-driven products as PyTorch operators, with their shapes and derivatives."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from spiketorch_kernels import torch_internals
from spiketorch_kernels.cpu.products.listing import Events, Marks
from spiketorch_kernels.operators import products
from spiketorch_kernels.operators.products import Listed, Window
from spiketorch_kernels.operators.scan_operator import are_plain, define, slope_marks


def _forward(x: Tensor, weight: Tensor, bias: Tensor | None, window: Window) -> Tensor:
    y = products.forward(x, weight, bias, window)
    return y.contiguous(memory_format=products.memory_format(x, weight, window))


def _forward_shape(x: Tensor, weight: Tensor, bias: Tensor | None, window: Window) -> Tensor:
    size, layout = products.dense(x, weight, bias, window).shape, products.memory_format
    return torch.empty(
        size, dtype=x.dtype, device=x.device, memory_format=layout(x, weight, window)
    )


def _backward(grad: Tensor, x: Tensor, weight: Tensor, window: Window) -> list[Tensor]:
    by_weight, by_bias = products.backward(grad, x, weight, window)
    if by_weight.stride() != weight.stride():
        by_weight = torch.empty_like(weight).copy_(by_weight)
    return [by_weight, by_bias]


def _backward_shapes(_grad: Tensor, _x: Tensor, weight: Tensor, _window: Window) -> list[Tensor]:
    return [torch.empty_like(weight), weight.new_empty(weight.shape[0])]


def _remember(ctx: Any, inputs: Sequence[Any], output: Tensor) -> None:
    ctx.save_for_backward(*inputs[:2])
    ctx.window = inputs[3]


def _gradients(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    # The dispatcher leaves out arguments that have their default.
    needed, (x, weight) = (*ctx.needs_input_grad, False)[:3], ctx.saved_tensors
    operands = grad, x, weight, ctx.window
    if torch.is_grad_enabled() or not needed[1] or torch_internals.may_be_batched(grad):
        return *products.dense_gradients(*operands, needed), None
    by_x = products.dense_gradients(*operands, (True, False, False))[0] if needed[0] else None
    by_weight, by_bias = torch.ops.spiketorch.product_backward(*operands)
    return by_x, by_weight, by_bias if needed[2] else None, None


define(
    "product(Tensor x, Tensor weight, Tensor? bias, int[] window) -> Tensor",
    _forward,
    _forward_shape,
    (_remember, _gradients),
)
define(
    "product_backward(Tensor grad, Tensor x, Tensor weight, int[] window) -> Tensor[]",
    _backward,
    _backward_shapes,
)


class _Direct(torch.autograd.Function):
    """Keeps the list of events in place of the input, which an operator's fixed shapes cannot.

    A second derivative needs the input's graph too. So there is a second result, which takes no
    memory and passes its gradient on to the input.
    """

    @staticmethod
    def forward(
        ctx: Any, x: Tensor, weight: Tensor, bias: Tensor | None, call: tuple[Any, ...]
    ) -> tuple[Tensor, Tensor]:
        found, ctx.window, ctx.marks = call
        y = products.output(found, x, weight, bias, ctx.window)
        stand_in = x.new_zeros(()).expand(x.shape)
        ctx.shape, ctx.is_planar, ctx.strides = found.shape, found.is_planar, x.stride()
        ctx.layout = products.memory_format(x, weight, ctx.window)
        ctx.save_for_backward(weight, stand_in, *found.events)
        ctx.is_finite = y is not None
        ctx.set_materialize_grads(False)
        return products.dense(x, weight, bias, ctx.window) if y is None else y, stand_in

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None, passed_on: Tensor | None) -> Any:
        if grad is None:
            return passed_on, None, None, None
        weight, stand_in, *lists = ctx.saved_tensors
        found, needed = Listed(ctx.shape, Events(*lists), ctx.is_planar), ctx.needs_input_grad[:3]
        results = None
        if ctx.is_finite and not torch.is_grad_enabled() and are_plain([grad]):
            results = _by_events(ctx, found, grad, stand_in.shape, weight)
        if results is None:
            x = products.restored(found, stand_in.shape, ctx.window) + stand_in
            results = products.dense_gradients(grad, x, weight, ctx.window, needed)
        by_x, by_weight, by_bias = (g if w else None for g, w in zip(results, needed, strict=True))
        if passed_on is not None and by_x is not None:
            by_x = by_x + passed_on
        return by_x, by_weight, by_bias, None


def _by_events(
    ctx: Any, found: Listed, grad: Tensor, size: torch.Size, weight: Tensor
) -> Sequence[Tensor | None] | None:
    """None if something is not finite."""
    by_x, others, window = None, (None, None), ctx.window
    if grad.stride(-1) == 0:  # as after a sum; both products would copy it
        grad = grad.contiguous(memory_format=ctx.layout)
    is_needed = any(ctx.needs_input_grad[1:3])
    if is_needed and (others := products.weight_gradients(found, grad, weight, window)) is None:  # type: ignore[assignment]
        return None
    if ctx.needs_input_grad[0]:
        like = weight.new_empty_strided(size, ctx.strides)
        if ctx.marks is not None and (wanted := products.listed(like, weight, window, ctx.marks)):
            by_x = products.input_gradient(wanted, grad, like, weight)
        if by_x is None:
            by_x = products.dense_input_gradient(found.shape, grad, like, weight, window)
    return by_x, *others


def product(x: Tensor, weight: Tensor, bias: Tensor | None, window: Window) -> tuple[Tensor, bool]:
    """`products.dense`, differentiably, and whether it is known to have run by events."""
    if products.can_run(x, weight) and products.has_valid_bias(weight, bias):
        if torch.compiler.is_compiling():
            return torch.ops.spiketorch.product(x, weight, bias, window), False
        if are_plain([x, weight] if bias is None else [x, weight, bias]):
            x = products.without_gaps(x, window)
            if found := products.listed(x, weight, window):
                marks: Marks | None = slope_marks(x)
                return _Direct.apply(x, weight, bias, (found, window, marks))[0], True
    return products.dense(x, weight, bias, window), False
