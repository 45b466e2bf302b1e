"""Modules that know nothing of time as operations."""

from __future__ import annotations

from typing import Any

import torch
from torch import nn

from spiketorch.conversion.stand_ins import SequenceDropout
from spiketorch.layers.over_time import EachStep
from spiketorch.layers.synaptic import Conv2d, Linear
from spiketorch.nir import steps as ops
from spiketorch.nir.modules import Scale, StackedLinear, Threshold
from spiketorch.nir.refusals import Unfit
from spiketorch.surrogate import Surrogate

_DROPOUT = nn.Dropout, nn.Dropout1d, nn.Dropout2d, nn.Dropout3d, SequenceDropout
_POOLING = nn.AvgPool1d, nn.AvgPool2d, nn.AdaptiveAvgPool2d
_BATCH_NORM = nn.BatchNorm1d, nn.BatchNorm2d


def behaves_as(module: nn.Module, *kinds: type[nn.Module]) -> bool:
    """Whether it is one of `kinds`, or a subclass that computes the same."""
    forward = type(module).forward
    if forward is EachStep.forward:
        forward = super(EachStep, type(module)).forward  # type: ignore[misc]
    return any(isinstance(module, kind) and forward is kind.forward for kind in kinds)


def flattening(start: int, end: int, leading: int) -> ops.Flatten:
    """`leading` counts the axes before a sample's: time and batch, or one inside `st.OverTime`."""
    if 0 <= start < leading:
        raise Unfit(f"it flattens the axes of time or batch; start at axis {leading} or later")
    return ops.Flatten(*(axis - leading if axis >= 0 else axis for axis in (start, end)))


def translate(module: Any, shape: ops.Shape, leading: int) -> list[ops.Operation]:
    if isinstance(module, EachStep):
        leading = 1
    if behaves_as(module, nn.Linear, Linear, StackedLinear):
        return [ops.Dense(*_weights(module))]
    if behaves_as(module, Scale):
        scale, offset = _weights(module)
        return [ops.gain(scale, 0.0 if offset is None else offset)]
    if behaves_as(module, nn.Flatten):
        return [flattening(module.start_dim, module.end_dim, leading)]
    if behaves_as(module, Threshold, Surrogate):
        if getattr(module, "surrogate", module).smooth:
            raise Unfit("NIR's spikes are 0 or 1; use smooth=False")
        return [ops.Threshold(ops.wide(getattr(module, "threshold", 0.0)))]
    if behaves_as(module, nn.Identity, *_DROPOUT):
        if module.training and getattr(module, "p", 0):
            raise Unfit("NIR draws no random numbers; call .eval() first")
        return []
    if isinstance(module, nn.MaxPool1d | nn.MaxPool2d | nn.AdaptiveMaxPool2d):
        raise Unfit("NIR pools by sum or average only; train with nn.AvgPool2d in its place")
    if not behaves_as(module, nn.Conv1d, nn.Conv2d, Conv2d, *_POOLING, *_BATCH_NORM):
        raise Unfit("NIR has no node that computes this")
    if leading != 1 and not isinstance(module, Conv2d):
        raise Unfit("it would mistake the time axis for the batch; wrap it in st.OverTime")
    if isinstance(module, _BATCH_NORM):
        return [_batch_norm(module, shape)]
    return _pooling(module, shape) if isinstance(module, _POOLING) else [_convolution(module)]


def _weights(module: Any) -> tuple[Any, Any]:
    if isinstance(module.weight, nn.UninitializedParameter):
        raise Unfit("it has no weights yet; call the model once first")
    return ops.wide(module.weight), None if module.bias is None else ops.wide(module.bias)


def _convolution(conv: Any) -> ops.Conv:
    if conv.padding_mode != "zeros":
        raise Unfit(f"NIR pads with zeros only, not by {conv.padding_mode!r}")
    padding = (0,) * len(conv.stride) if conv.padding == "valid" else conv.padding
    return ops.Conv(*_weights(conv), conv.stride, padding, conv.dilation, conv.groups)


def _batch_norm(norm: Any, shape: ops.Shape) -> ops.Gain:
    if norm.running_mean is None:
        raise Unfit("NIR has no batch statistics; use track_running_stats=True")
    if norm.training:
        raise Unfit("NIR has no batch statistics; call .eval() to fold in the running ones")
    scale = (ops.wide(norm.running_var) + norm.eps).rsqrt()
    if norm.weight is not None:
        scale = scale * ops.wide(norm.weight)
    offset = (0 if norm.bias is None else ops.wide(norm.bias)) - scale * ops.wide(norm.running_mean)
    return ops.Gain(*(value.view(-1, *[1] * (len(shape) - 1)) for value in (scale, offset)))


def _each_axis(value: Any, rank: int) -> ops.Shape:
    values = tuple(value) if isinstance(value, tuple | list) else (value,)
    return values * (rank // len(values))


def _pooling(pool: Any, shape: ops.Shape) -> list[ops.Operation]:
    if isinstance(pool, nn.AdaptiveAvgPool2d):
        pairs = list(zip(shape[-2:], _each_axis(pool.output_size, 2), strict=False))
        if any(size % (count or size) for size, count in pairs):
            raise Unfit(
                "NIR's pooling windows are all of one size; choose an output size that divides "
                "the input's"
            )
        kernel = tuple(size // (count or size) for size, count in pairs)
        return [ops.Pool(kernel, kernel, (0, 0), averages=True)]
    rank = 1 if isinstance(pool, nn.AvgPool1d) else 2
    kernel, stride, padding = (
        _each_axis(value, rank) for value in (pool.kernel_size, pool.stride, pool.padding)
    )
    divisor = getattr(pool, "divisor_override", None)
    if pool.ceil_mode or (any(padding) and not pool.count_include_pad and not divisor):
        raise Unfit(
            "NIR's pooling windows are all of one size; use ceil_mode=False and "
            "count_include_pad=True"
        )
    if rank == 1:
        mean = torch.full((shape[0], 1, *kernel), 1 / kernel[0], dtype=torch.float64)
        return [ops.Conv(mean, None, stride, padding, (1,), groups=shape[0])]
    return [ops.Pool(kernel, stride, padding, averages=not divisor), ops.gain(1 / (divisor or 1))]
