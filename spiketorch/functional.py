"""Elementwise functions for writing dynamics, beyond those in torch."""

from __future__ import annotations

from spiketorch_kernels.expr import hoist
from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function_unary

from spiketorch._core.time import whole_steps

__all__ = ["exprel", "relax", "whole_steps"]


def exprel(x: Tensor) -> Tensor:
    """(eˣ − 1)/x, which is 1 at x = 0."""
    if has_torch_function_unary(x):
        return handle_torch_function(exprel, (x,), x)
    return hoist.exprel(x)


def relax(x: Tensor, drive: Tensor, leak: Tensor, span: Tensor) -> Tensor:
    """Advance dx/ds = drive − leak·x by `span`, exactly if `drive` and `leak` hold still.

    This is the exponential Euler step, and is stable however large `leak` becomes.
    """
    return x + span * exprel(-span * leak) * (drive - leak * x)
