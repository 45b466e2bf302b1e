"""How NIR's differential equations become steps, here and in other libraries."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from spiketorch.nir.refusals import Unfit

Importer = Literal["snntorch", "norse"]
Dialect = Literal["nir", "snntorch", "norse", "spikingjelly", "rockpool"]

SNNTORCH_STEP = 1e-4
"""In seconds. snnTorch has no time step of its own, and assumes this in every graph."""

NO_LEAK = 1e12
"""In steps: a time constant whose leak float32 cannot see."""


@dataclass(frozen=True)
class Convention:
    """What a graph leaves open. Each is independent; the defaults follow NIR's equations.

    Attributes:
        dt: our step, in ms.
        step: the same step, in the graph's unit of time.
        dtype: the float type in which thresholds are compared.
        euler: whether decay is by forward Euler steps, rather than exact.
        whole_to_integrator: whether I and IF gain r·x in a step, whatever its length.
        whole_to_current: whether a synaptic current gains w_in·x in a step.
        decay_in_r: whether r is Rockpool's τ·exp(−dt/τ)/dt for a gain of 1.
        fires_at_threshold: whether v = threshold is enough for a spike.
        starts_at_reset: whether v starts from v_reset, rather than v_leak.
        subtracts: whether a spike lowers v by the threshold, rather than sets it.
        reset_delay: snnTorch's argument of that name, or None for a plain reset.
        batched: whether the shape of an Input node has a batch axis.
    """

    dt: float
    step: float
    dtype: torch.dtype
    euler: bool = False
    whole_to_integrator: bool = False
    whole_to_current: bool = False
    decay_in_r: bool = False
    fires_at_threshold: bool = False
    starts_at_reset: bool = False
    subtracts: bool = False
    reset_delay: bool | None = None
    batched: bool = False

    @classmethod
    def exported(cls, dt: float, dtype: torch.dtype, importer: Importer | None) -> Convention:
        """That of the graphs which `export` writes."""
        step = SNNTORCH_STEP if importer == "snntorch" else dt / 1000
        return cls(dt, step, dtype, euler=bool(importer), whole_to_integrator=bool(importer))

    @property
    def integrator_step(self) -> float:
        """What I and IF gain in a step from r·x = 1."""
        return 1.0 if self.whole_to_integrator else self.step

    @property
    def unit(self) -> float:
        """The graph's unit of time, in ms. Rounded, so that a second is exactly 1000."""
        return float(f"{self.dt / self.step:.15g}")

    def share(self, tau: Tensor) -> Tensor:
        """The part of the way to its target that a variable goes in one step; `tau` in ms."""
        return -torch.expm1(-self.dt / tau)

    def written(self, tau: Tensor) -> Tensor:
        """One of our time constants, as the graph's."""
        return self.step / self.share(tau) if self.euler else tau / self.unit

    def read(self, tau: Tensor) -> Tensor:
        """One of the graph's time constants, as ours."""
        if not (tau > 0).all():
            raise Unfit(f"a time constant must be positive, but one is {float(tau.min()):g}")
        if not self.euler:
            return tau * self.unit
        share = self.step / tau
        if (share > 1 + 1e-6).any():
            raise Unfit(
                f"a time constant of {float(tau.min()):g} is under one Euler step of "
                f"{self.step:g}, both in the graph's unit of time; check dt, dialect and time_unit"
            )
        return -self.dt / torch.log1p(-share.clamp(max=1 - 1e-15))

    def neighbour(self, threshold: Tensor, direction: Literal[-1, 1]) -> Tensor:
        """The next float. NIR fires at v > θ and we at v ≥ θ, which differ by just that."""
        if self.fires_at_threshold:
            return threshold
        narrow, tiny = threshold.to(self.dtype), torch.finfo(self.dtype).tiny
        moved = narrow.nextafter(torch.full_like(narrow, direction * math.inf)).double()
        # Kernels flush denormal numbers to zero, so step over them.
        beyond = (threshold == 0).double() * direction * tiny
        moved = torch.where(moved.abs() < tiny, beyond, moved)
        return torch.where(threshold.isinf(), threshold, moved)
