"""How NIR's differential equations become steps, here and in other libraries."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from spiketorch.nir._errors import Unfit

Dialect = Literal["snntorch", "norse"]

SNNTORCH_STEP = 1e-4
"""In seconds. snnTorch has no time step of its own, and assumes this in every graph."""


@dataclass(frozen=True)
class Convention:
    """
    Attributes:
        dt: our step, in ms.
        dtype: the float type in which thresholds are compared.
        dialect: whose forward Euler steps the graph is meant for; None for exact decay.
        by_norse: whether Norse's exporter wrote it, which disagrees with Norse's importer.
    """

    dt: float
    dtype: torch.dtype
    dialect: Dialect | None = None
    by_norse: bool = False

    @property
    def step(self) -> float:
        """One step in the graph's unit of time."""
        if self.dialect == "snntorch":
            return SNNTORCH_STEP
        # Norse writes each time constant multiplied by its step.
        return (self.dt / 1000) ** 2 if self.by_norse else self.dt / 1000

    @property
    def integrator_step(self) -> float:
        """What I and IF gain in a step from r·x = 1. Both peers leave the step's length out."""
        return 1.0 if self.dialect else self.step

    def share(self, tau: Tensor) -> Tensor:
        """The part of the way to its target that a variable goes in one step; `tau` in ms."""
        return -torch.expm1(-self.dt / tau)

    def written(self, tau: Tensor) -> Tensor:
        """One of our time constants, as the graph's."""
        return self.step / self.share(tau) if self.dialect else tau / 1000

    def read(self, tau: Tensor) -> Tensor:
        """One of the graph's time constants, as ours."""
        if not (tau > 0).all():
            raise Unfit(f"a time constant must be positive, but one is {float(tau.min()):g}")
        if not self.dialect:
            return tau * 1000
        share = self.step / tau
        if (share > 1 + 1e-6).any():
            raise Unfit(
                f"a time constant of {float(tau.min()):g} is under one Euler step of "
                f"{self.step:g}; check dt and dialect"
            )
        return -self.dt / torch.log1p(-share.clamp(max=1 - 1e-15))

    def neighbour(self, threshold: Tensor, direction: Literal[-1, 1]) -> Tensor:
        """The next float. NIR fires at v > θ and we at v ≥ θ, which differ by just that."""
        narrow, tiny = threshold.to(self.dtype), torch.finfo(self.dtype).tiny
        moved = narrow.nextafter(torch.full_like(narrow, direction * math.inf)).double()
        # Kernels flush denormal numbers to zero, so step over them.
        beyond = (threshold == 0).double() * direction * tiny
        moved = torch.where(moved.abs() < tiny, beyond, moved)
        return torch.where(threshold.isinf(), threshold, moved)
