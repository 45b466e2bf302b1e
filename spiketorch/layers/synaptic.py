"""Torch's linear and convolutional layers, at a cost that follows the spikes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from spiketorch_kernels import torch_internals
from spiketorch_kernels.operators import products
from spiketorch_kernels.operators.product_operator import product
from torch import Tensor, nn
from torch.nn import functional

from spiketorch._core import backend, toolchain
from spiketorch.surrogate import is_transformed


def may_use_cpu_kernels() -> bool:
    """Whether nothing around the call asks for torch's own operators."""
    if backend.requested() == "reference" or torch.is_autocast_enabled("cpu") or is_transformed():
        return False
    return not (torch.compiler.is_compiling() and _must_compile_torchs_own())


@torch_internals.constant_when_compiled
def _must_compile_torchs_own() -> bool:
    if torch.onnx.is_in_onnx_export():
        return True
    if problem := toolchain.failure_to_start("cpu"):
        backend.fall_back("cpu", problem)
    return problem is not None


def multiply(x: Tensor, weight: Tensor, bias: Any, window: Sequence[int]) -> tuple[Tensor, bool]:
    operands, result = (x, weight, bias, window), None
    if may_use_cpu_kernels():
        result = backend.attempt("cpu", "products", product, *operands)
    return result or (products.dense(*operands), False)


def linear(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    return multiply(x, weight, bias, ())[0]


def _apply(layer: Linear | Conv2d, x: Tensor, window: Sequence[int]) -> Tensor:
    weight, bias = layer.weight, layer.bias
    if not isinstance(x, Tensor):  # such as torch.fx's stand-in
        return products.dense(x, weight, bias, window)
    if x.dtype != torch.float32 and not (x.is_floating_point() or x.is_complex()):
        x = x.to(weight.dtype)
    if torch.compiler.is_compiling():
        return multiply(x, weight, bias, window)[0]
    layer.__dict__["last_backend"] = "reference"
    if not products.may_pay(x):
        return products.dense(x, weight, bias, window)
    y, by_events = multiply(x, weight, bias, window)
    if by_events:
        layer.__dict__["last_backend"] = "cpu"
    return y


class Linear(nn.Linear):
    """`nn.Linear` for spikes: y = x·Wᵀ + b, from [..., in_features] to [..., out_features].

    It has torch's arguments, `state_dict`, results and gradients, for any input. On the CPU, where
    few enough inputs are non-zero, the output and the weight's gradient are summed over those
    alone. Integers and booleans become the weight's float type.

    Attributes:
        last_backend: "cpu" if the latest call ran event by event, and "reference" if torch ran it.
    """

    last_backend: str | None = None
    __jit_ignored_attributes__ = ["last_backend"]  # noqa: RUF012

    def forward(self, input: Tensor) -> Tensor:
        if not torch.jit.is_scripting():
            return _apply(self, input, ())
        return functional.linear(input, self.weight, self.bias)


class Conv2d(nn.Conv2d):
    """`nn.Conv2d` for spikes, on [T, B, C, H, W] as well as on the shapes that torch's takes.

    It has torch's arguments, `state_dict`, results and gradients. Like `Linear`, it skips the zeros
    of its input on the CPU when there are enough of them. With `groups`, torch computes it.

    Attributes:
        last_backend: as in `Linear`.
    """

    last_backend: str | None = None
    __jit_ignored_attributes__ = ["last_backend"]  # noqa: RUF012

    def forward(self, input: Tensor) -> Tensor:
        if not torch.jit.is_scripting():
            return self._on_any_shape(input)
        if input.dim() == 5:
            y = self._conv_forward(input.flatten(0, 1), self.weight, self.bias)
            return y.unflatten(0, input.shape[:2])
        return self._conv_forward(input, self.weight, self.bias)

    def _on_any_shape(self, input: Tensor) -> Tensor:
        if isinstance(input, Tensor) and input.ndim in (3, 5):
            y = self._on_batch(input.flatten(0, 1) if input.ndim == 5 else input[None])
            return y.unflatten(0, input.shape[:2]) if input.ndim == 5 else y[0]
        return self._on_batch(input)

    def _on_batch(self, x: Tensor) -> Tensor:
        if isinstance(x, Tensor) and x.ndim != 4:
            raise ValueError(
                f"Conv2d takes [T, B, C, H, W], [B, C, H, W] or [C, H, W], not {list(x.shape)}"
            )
        return _apply(self, *windowed(self, x))


def windowed(layer: nn.Conv2d, x: Tensor) -> tuple[Tensor, tuple[int, ...]]:
    """`x` with any padding that is uneven or not zeros; and the window that remains."""
    padding = layer.padding
    if isinstance(padding, str) or layer.padding_mode != "zeros":
        sides = torch_internals.member(layer, "_reversed_padding_repeated_twice")
        left, right, top, bottom = sides
        padding = (top, left)
        if layer.padding_mode != "zeros" or padding != (bottom, right):
            mode = "constant" if layer.padding_mode == "zeros" else layer.padding_mode
            x, padding = functional.pad(x, sides, mode), (0, 0)
    return x, (*layer.stride, *padding, *layer.dilation, layer.groups)
