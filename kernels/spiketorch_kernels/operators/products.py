"""Linear layers and convolutions on plain tensors: by events where that pays, else by torch.

`window` is a convolution's stride, padding and dilation, two numbers each, and then its groups.
A linear layer has none.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from spiketorch_kernels import torch_internals
from spiketorch_kernels.cpu import host, pages
from spiketorch_kernels.cpu.products import events, listing, transposed
from spiketorch_kernels.cpu.products.events import Shape
from spiketorch_kernels.cpu.products.listing import Events, Marks

Window = Sequence[int]

# The sample that decides is small, so the whole count may overrule it only by a margin.
_SAMPLING_SLACK = 1.15
_FEWEST_INPUTS = 1 << 13


def dense(x: Tensor, weight: Tensor, bias: Tensor | None, window: Window) -> Tensor:
    if not window:
        return functional.linear(x, weight, bias)
    return functional.conv2d(x, weight, bias, window[:2], window[2:4], window[4:6], window[6])


def dense_gradients(
    grad: Tensor, x: Tensor, weight: Tensor, window: Window, needed: Sequence[bool]
) -> Sequence[Tensor | None]:
    """Those of `x`, the weight and the bias that are `needed`."""
    if window:
        options = window[:2], window[2:4], window[4:6], False, [0, 0], window[6]
        return torch.ops.aten.convolution_backward(
            grad, x, weight, weight.shape[:1], *options, needed
        )
    rows = grad.reshape(-1, weight.shape[0])
    return (
        grad @ weight if needed[0] else None,
        rows.T @ x.reshape(-1, weight.shape[1]) if needed[1] else None,
        rows.sum(0) if needed[2] else None,
    )


def memory_format(x: Tensor, weight: Tensor, window: Window) -> torch.memory_format:
    """That of the result, by torch's rule."""
    is_last = window and (_has_channels_last(x) or _has_channels_last(weight))
    return torch.channels_last if is_last else torch.contiguous_format


def _has_channels_last(x: Tensor) -> bool:
    (_, channels, height, width), (sample, channel, line, pixel) = x.shape, x.stride()
    is_ordered = 0 < channel * channels <= pixel and pixel * width <= line
    return is_ordered and channel != line * height <= sample


def _shape(x: Tensor, weight: Tensor, window: Window) -> Shape | None:
    """None if they do not fit each other, which torch will then put into words."""
    if not window:
        if weight.ndim != 2 or x.shape[-1:] != weight.shape[1:] or not x.numel():
            return None
        rows = x.numel() // x.shape[-1]
        return Shape(1, x.shape[-1], weight.shape[0], rows, rows)
    if not x.ndim == weight.ndim == 4 or x.shape[1] != weight.shape[1] or [*window[6:]] != [1]:
        return None
    (samples, channels, height, width), (outputs, _, *kernel) = x.shape, weight.shape
    if min(*x.shape, *kernel, *window[:2], *window[4:]) < 1 or min(window) < 0:
        return None
    tall, wide = (
        (size + 2 * window[2 + axis] - window[4 + axis] * (kernel[axis] - 1) - 1) // window[axis]
        + 1
        for axis, size in enumerate((height, width))
    )
    sizes = samples, channels, outputs, height, tall, width, wide, *kernel, *window[:6]
    return Shape(*sizes) if min(tall, wide) > 0 else None


class Listed(NamedTuple):
    """An input, as far as the products need it."""

    shape: Shape
    events: Events
    is_planar: bool
    """Whether it lay in memory one channel after another."""


def can_run(*tensors: Tensor) -> bool:
    """Whether the kernels take tensors like these."""
    dtype = tensors[0].dtype
    return dtype in (torch.float32, torch.float64) and all(
        x.is_cpu and x.dtype == dtype and x.layout == torch.strided and not x.is_nested
        for x in tensors
    )


def may_pay(x: Tensor) -> bool:
    """A quick test that spares small layers the others."""
    return x.numel() >= _FEWEST_INPUTS


def without_gaps(x: Tensor, window: Window) -> Tensor:
    return x.contiguous(memory_format=memory_format(x, x, window)) if x.ndim > 2 else x


def listed(x: Tensor, weight: Tensor, window: Window, marks: Marks | None = None) -> Listed | None:
    """The non-zeros of `x`, or the places that `marks` has, if they are few enough to pay."""
    shape = _shape(x, weight, window)
    if shape is None:
        return None
    is_planar = bool(window) and not x.is_contiguous(memory_format=torch.channels_last)
    if (is_planar or not window) and not x.is_contiguous():
        return None
    share = events.paying_share(shape, x.dtype, torch.get_num_threads())
    if not share or (marks := marks or listing.mark(x, share)) is None:
        return None
    if marks.marked > _SAMPLING_SLACK * share * x.numel():
        return None
    pixels = shape.pixels if window else 1
    return Listed(shape, listing.listed(marks, x, pixels, shape.channels, is_planar), is_planar)


def restored(found: Listed, size: torch.Size, window: Window) -> Tensor:
    """The tensor that was listed."""
    _, keys, values = found.events
    flat = values.new_zeros(size.numel()).index_put((keys,), values)
    return flat.view(size[0], *size[2:], size[1]).movedim(-1, 1) if window else flat.view(size)


def _by_output(weight: Tensor) -> Tensor:
    return (weight.movedim(1, -1) if weight.ndim == 4 else weight).contiguous()


def output(
    found: Listed, x: Tensor, weight: Tensor, bias: Tensor | None, window: Window
) -> Tensor | None:
    """None if a weight is not finite: torch multiplies that by the zeros too, which gives NaN."""
    shape, layout = found.shape, memory_format(x, weight, window)
    size = (*x.shape[:-1], shape.outputs)
    if window:
        size = (shape.samples, shape.outputs, shape.out_height, shape.out_width)
    y = pages.fresh(torch.empty(size, dtype=x.dtype, device="cpu", memory_format=layout))
    is_planar = bool(window) and layout != torch.channels_last
    return y if events.output(shape, found.events, _by_output(weight), bias, y, is_planar) else None


def _as_operand(grad: Tensor, window: Window) -> tuple[Tensor, bool]:
    """With no gaps, and whether in planes."""
    if window and grad.is_contiguous(memory_format=torch.channels_last):
        return grad, False
    return grad.contiguous(), bool(window)


def weight_gradients(
    found: Listed, grad: Tensor, weight: Tensor, window: Window
) -> tuple[Tensor, Tensor] | None:
    """Those of the weight and the bias; None unless `grad` is finite."""
    results = events.weight_gradient(found.shape, found.events, *_as_operand(grad, window))
    if results is None or not window:
        return results
    by_output = results[0].view(-1, *weight.shape[2:], weight.shape[1])
    return torch.empty_like(weight).copy_(by_output.movedim(-1, 1)), results[1]


def input_gradient(wanted: Listed, grad: Tensor, like: Tensor, weight: Tensor) -> Tensor | None:
    """Written into `like` at the `wanted` places, with zeros elsewhere."""
    grad, is_planar = _as_operand(grad, weight.shape[2:])
    arguments = wanted.shape, wanted.events, grad, _by_output(weight), pages.fresh(like).zero_()
    return like if events.input_gradient(*arguments, is_planar, wanted.is_planar) else None


def dense_input_gradient(
    shape: Shape, grad: Tensor, like: Tensor, weight: Tensor, window: Window
) -> Tensor:
    """It may be written into `like`, which has the input's shape and no gaps."""
    if window and transposed.pays(shape, torch.get_num_threads()):
        (grad, is_planar), to_planes = _as_operand(grad, window), _as_operand(like, window)[1]
        result = pages.fresh(like)
        transposed.input_gradient(shape, grad, _by_output(weight), result, is_planar, to_planes)
        return result
    is_float32 = weight.dtype == torch.float32
    if not window and is_float32 and min(weight.shape) >= 64 and _prefers_onednn():
        return torch_internals.onednn_linear(grad, weight.T.contiguous(), None, "none", [], "")
    return dense_gradients(grad, like, weight, window, (True, False, False))[0]  # type: ignore[return-value]


def _prefers_onednn() -> bool:
    """MKL leaves AMD's AVX-512 unused, and takes twice as long there."""
    is_usable = torch_internals.onednn_linear is not None and bool(torch.backends.mkldnn.enabled)
    return is_usable and host.processor()[0].startswith("znver") and host.has("avx512f")


def forward(x: Tensor, weight: Tensor, bias: Tensor | None, window: Window) -> Tensor:
    """`dense`, by the quicker way."""
    y = None
    if has_valid_bias(weight, bias) and can_run(x, weight):
        x = without_gaps(x, window)
        if found := listed(x, weight, window):
            y = output(found, x, weight, bias, window)
    return dense(x, weight, bias, window) if y is None else y


def has_valid_bias(weight: Tensor, bias: Tensor | None) -> bool:
    return bias is None or (bias.shape == weight.shape[:1] and can_run(weight, bias))


def backward(grad: Tensor, x: Tensor, weight: Tensor, window: Window) -> Sequence[Tensor]:
    """The gradients of the weight and the bias, by the quicker way."""
    if can_run(x, weight, grad) and (found := listed(without_gaps(x, window), weight, window)):
        shape = found.shape
        size = shape.samples * shape.outputs * shape.out_height * shape.out_width
        if grad.numel() == size and (results := weight_gradients(found, grad, weight, window)):
            return results
    return dense_gradients(grad, x, weight, window, (False, True, True))[1:]  # type: ignore[return-value]
