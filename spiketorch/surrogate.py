"""Surrogate derivatives of the spike, as functions of x = v − threshold (Neftci et al. 2019)."""

from __future__ import annotations

import math
from typing import Any

import torch
from spiketorch_kernels import torch_internals
from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function

from spiketorch._core.constants import Constant
from spiketorch._core.dynamics import Dynamics

__all__ = ["ATan", "FastSigmoid", "Rectangle", "Sigmoid", "Surrogate", "Triangle"]


class _WithSlope(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(value: Tensor, x: Tensor, slope: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.save_for_backward(inputs[2])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        return None, grad * ctx.saved_tensors[0], None


class _WithSlopeBothWays(_WithSlope):
    """Apart, because `torch.compile` refuses a function that has a `jvp`."""

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.save_for_backward(inputs[2])
        ctx.save_for_forward(inputs[2])

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return tangents[1] * ctx.saved_tensors[0]


def is_transformed() -> bool:
    """Under `torch.func` or in forward mode, `requires_grad` misses who needs a derivative."""
    return torch_internals.are_transforms_active() or torch_internals.is_in_forward_mode()


def with_slope(value: Tensor, x: Tensor, slope: Tensor) -> Tensor:
    """`value`, whose derivative with respect to `x` is taken to be `slope`."""
    if has_torch_function((value, x, slope)) and not isinstance(x, Tensor):
        return handle_torch_function(with_slope, (value, x, slope), value, x, slope)
    if is_transformed():
        return _WithSlopeBothWays.apply(value, x, slope)
    return _WithSlope.apply(value, x, slope) if x.requires_grad else value


class Surrogate(Dynamics):
    """Base class of surrogates. A subclass defines `derivative`.

    Args:
        smooth: whether the forward pass gives `primitive(x)` in place of a 0 or 1. The gradient
            is then exact, and can be checked against finite differences.
        sparse: whether an `st.Linear` or `st.Conv2d` that takes the spikes may leave their
            gradient at zero wherever `derivative` is zero (Perez-Nieves and Goodman 2021). That
            saves time, and changes the gradient of no tensor but the spikes themselves, unless
            a hook on them mixes its elements.
    """

    sparse = False

    def __init__(self, *, smooth: bool = False, sparse: bool = False) -> None:
        super().__init__()
        self.smooth, self.sparse = smooth, sparse

    def derivative(self, x: Tensor) -> Tensor:
        """The spike's slope at x = v − threshold."""
        raise NotImplementedError(f"{type(self).__name__} must define derivative(x)")

    def primitive(self, x: Tensor) -> Tensor:
        """The integral of `derivative` from −∞. Only `smooth=True` needs it."""
        raise NotImplementedError(f"with smooth=True, {type(self).__name__} needs primitive(x)")

    def _spike(self, x: Tensor) -> Tensor:
        if self.smooth:
            return self.primitive(self._lent(x))
        # Clamping gives 0 below threshold, and leaves a NaN to be seen.
        step = torch.where(x >= 0, 1.0, x.clamp(min=0)).detach()
        return with_slope(step, x, self.derivative(self._lent(x)))

    def forward(self, x: Tensor) -> Tensor:
        """1 where x ≥ 0, and 0 elsewhere."""
        return self._evaluated(1.0, x.dtype, self._constant_values(), x.device)._spike(x)


class ATan(Surrogate):
    """The slope of an arctangent, (α/2) / (1 + (π·α·x/2)²) (Fang et al. 2021). The default."""

    alpha: Tensor

    def __init__(self, alpha: Constant = 2.0, *, smooth: bool = False) -> None:
        super().__init__(smooth=smooth)
        self.constant("alpha", alpha, above=0)

    def derivative(self, x: Tensor) -> Tensor:
        return self.alpha / 2 / (1 + (math.pi / 2 * self.alpha * x) ** 2)

    def primitive(self, x: Tensor) -> Tensor:
        return torch.atan(math.pi / 2 * self.alpha * x) / math.pi + 0.5


class FastSigmoid(Surrogate):
    """The slope of a fast sigmoid, 1 / (1 + slope·|x|)² (Zenke and Ganguli 2018)."""

    slope: Tensor

    def __init__(self, slope: Constant = 25.0, *, smooth: bool = False) -> None:
        super().__init__(smooth=smooth)
        self.constant("slope", slope, above=0)

    def derivative(self, x: Tensor) -> Tensor:
        return 1 / (1 + self.slope * x.abs()) ** 2

    def primitive(self, x: Tensor) -> Tensor:
        return x / (1 + self.slope * x.abs()) + 1 / self.slope


class Sigmoid(Surrogate):
    """The slope of a logistic function, α·σ(αx)·(1 − σ(αx))."""

    alpha: Tensor

    def __init__(self, alpha: Constant = 4.0, *, smooth: bool = False) -> None:
        super().__init__(smooth=smooth)
        self.constant("alpha", alpha, above=0)

    def derivative(self, x: Tensor) -> Tensor:
        level = self.primitive(x)
        return self.alpha * level * (1 - level)

    def primitive(self, x: Tensor) -> Tensor:
        return torch.sigmoid(self.alpha * x)


class Triangle(Surrogate):
    """A triangle around the threshold, max(0, 1 − |x|/width) / width."""

    width: Tensor

    def __init__(
        self, width: Constant = 1.0, *, smooth: bool = False, sparse: bool = False
    ) -> None:
        super().__init__(smooth=smooth, sparse=sparse)
        self.constant("width", width, above=0)

    def derivative(self, x: Tensor) -> Tensor:
        return torch.relu(1 - x.abs() / self.width) / self.width

    def primitive(self, x: Tensor) -> Tensor:
        z = (x / self.width).clamp(-1, 1)
        return 0.5 + z - z * z.abs() / 2


class Rectangle(Surrogate):
    """A box around the threshold: 1/width where |x| < width/2, and 0 elsewhere."""

    width: Tensor

    def __init__(
        self, width: Constant = 1.0, *, smooth: bool = False, sparse: bool = False
    ) -> None:
        super().__init__(smooth=smooth, sparse=sparse)
        self.constant("width", width, above=0)

    def derivative(self, x: Tensor) -> Tensor:
        return (x.abs() < self.width / 2).to(x.dtype) / self.width

    def primitive(self, x: Tensor) -> Tensor:
        return (x / self.width + 0.5).clamp(0, 1)
