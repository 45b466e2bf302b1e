"""What the numbers in a graph tell about the exporter and the step that it was written for."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from scipy.special import lambertw
from torch import Tensor

from spiketorch.nir.convention import SNNTORCH_STEP, Dialect
from spiketorch.nir.nodes import CURRENT_BASED, INTEGRATORS, NEURONS, field
from spiketorch.nir.refusals import naming

# In seconds. Outside it, a common τ/r is more likely a capacitance than a step.
_USUAL_STEPS = 1e-6, 0.1


@dataclass(frozen=True)
class Step:
    """A step that all the gains fit, in the graph's unit. It is `certain` if not by chance."""

    length: float
    certain: bool


def same(first: float, second: float) -> bool:
    """Equal, but for the rounding of float32."""
    return math.isclose(first, second, rel_tol=1e-6)


class Clues:
    """
    Attributes:
        taus: every time constant, as written.
        euler: the step for which gains are τ/dt, as snnTorch and SpikingJelly write them.
        rockpool: the step for which they are τ·exp(−dt/τ)/dt.
        unit_gains: for each I and IF node, whether its r is 1.
    """

    def __init__(self, nodes: dict[str, Any]) -> None:
        membranes, currents, integrators = [], [], []
        self._resets_to_zero = True
        for name, node in nodes.items():
            with naming("load", name, node):
                if isinstance(node, INTEGRATORS):
                    integrators.append(field(node, "r").flatten())
                elif isinstance(node, CURRENT_BASED):
                    membranes.append(_pairs(node, "tau_mem", "r"))
                    currents.append(_pairs(node, "tau_syn", "w_in"))
                elif isinstance(node, NEURONS):
                    membranes.append(_pairs(node, "tau", "r"))
                if hasattr(node, "v_reset") and field(node, "v_reset").any():
                    self._resets_to_zero = False
        self._membranes, self._currents = _joined(membranes), _joined(currents)
        self.taus, self._gains = _joined([*membranes, *currents])
        self.unit_gains = [bool((r == 1).all()) for r in integrators]
        # SpikingJelly writes r = 1 at any step for a LIF that scales its input.
        telling = self._membranes[:, self._membranes[1] != 1]
        rates = [torch.stack([torch.ones_like(r), r]) for r in integrators]
        self.euler = _euler_step(_joined([telling, self._currents, *rates]))
        self.rockpool = None if integrators else _rockpool_step(self._membranes)

    def step_of(self, dialect: Dialect) -> Step | None:
        if dialect == "rockpool":
            return self.rockpool
        return self.euler if dialect in ("snntorch", "spikingjelly") else None

    def exporter(self, step: float | None) -> Dialect:
        """Whose habits the graph shows, if it runs at `step` seconds or at any; else "nir"."""

        def fits(found: Step | None) -> bool:
            return found is not None and found.certain and same(found.length, step or found.length)

        if fits(self.euler):
            taus, gains = self._membranes
            scaled = ((gains == 1) & (taus > SNNTORCH_STEP * (1 + 1e-6))).any()
            is_plain = self._resets_to_zero and not self.unit_gains and not scaled
            at_its_step = self.euler is not None and same(self.euler.length, SNNTORCH_STEP)
            return "snntorch" if is_plain and at_its_step else "spikingjelly"
        if fits(self.rockpool):
            return "rockpool"
        # Read as seconds, Norse's products would leave no neuron a memory of the step before.
        step = step or 1e-3
        is_product = (self.taus >= step**2) & (self.taus <= step / 10 * (1 + 1e-6))
        has_no_gains = (self._gains == 1).all() and all(self.unit_gains)
        return "norse" if len(self.taus) and is_product.all() and has_no_gains else "nir"


def _pairs(node: Any, tau: str, gain: str) -> Tensor:
    """[2, neurons]: time constants, and the gains that go with them."""
    both = torch.broadcast_tensors(field(node, tau, finite=False), field(node, gain, finite=False))
    return torch.stack([values.flatten() for values in both])


def _joined(pairs: list[Tensor]) -> Tensor:
    return torch.cat([torch.empty(2, 0, dtype=torch.float64), *pairs], dim=1)


def _euler_step(pairs: Tensor) -> Step | None:
    taus, gains = pairs[:, pairs[0].isfinite()]
    length = _common(taus / gains)
    if length is None:
        return None
    # One ratio fits some step whatever it is, so alone it counts only at the customary one.
    is_customary = same(length, SNNTORCH_STEP) and bool((gains != 1).any())
    return Step(length, is_customary or _is_corroborated(gains, length))


def _rockpool_step(pairs: Tensor) -> Step | None:
    taus, gains = pairs
    if not (gains > 0).all():
        return None
    # With u = dt/τ, r = exp(−u)/u, which Lambert's W inverts.
    length = _common(taus * torch.from_numpy(lambertw((1 / gains).numpy()).real.copy()))
    if length is None:
        return None
    # A round step is no chance here, unless r is so large that exp(−u) is lost in rounding.
    is_round = same(length, float(f"{length:.2g}")) and float(gains.min()) < 1e5
    return Step(length, is_round or _is_corroborated(gains, length))


def _is_corroborated(gains: Tensor, length: float) -> bool:
    """Whether gains that differ agree on a likely step."""
    shortest, longest = _USUAL_STEPS
    return shortest <= length <= longest and not same(float(gains.min()), float(gains.max()))


def _common(steps: Tensor) -> float | None:
    """The value that all have, with the rounding of float32 taken out of a short number."""
    if not len(steps) or not (steps.isfinite() & (steps > 0)).all():
        return None
    if not same(float(steps.min()), float(steps.max())):
        return None
    middle = float(steps.median())
    short = float(f"{middle:.3g}")
    return short if same(short, middle) else middle
