"""A NIR neuron as a gain and a cell, under a convention."""

from __future__ import annotations

import math
from typing import Any

import nir
import torch
from torch import Tensor

from spiketorch.nir import steps as ops
from spiketorch.nir.convention import NO_LEAK, Convention
from spiketorch.nir.nodes import CURRENT_BASED, INTEGRATORS, field
from spiketorch.nir.refusals import Unfit

_LEAST_BETA = 0.001
# A gain this near to 1 is a 1 that was stored as a product of float32 numbers.
_ROUNDING = 3e-7


def to_cell(
    node: Any, convention: Convention, resets_after_input: bool
) -> tuple[ops.Gain, ops.Cell]:
    if isinstance(node, INTEGRATORS):
        cell = ops.Cell(ops.wide(math.inf), ops.wide(0.0))
        scale = field(node, "r") * convention.integrator_step
    else:
        cell, scale = _leaky(node, convention)
    if hasattr(node, "v_threshold"):
        _add_firing(cell, node, convention, resets_after_input)
    return ops.gain(torch.where((scale - 1).abs() < _ROUNDING, 1.0, scale)), cell


def _leaky(node: Any, convention: Convention) -> tuple[ops.Cell, Tensor]:
    has_current = isinstance(node, CURRENT_BASED)
    tau, r = _decay(node, "tau_mem" if has_current else "tau", "r", convention)
    cell, share = ops.Cell(tau, field(node, "v_leak")), convention.share(tau)
    if convention.decay_in_r:
        # Rockpool's synapses, LI among them, decay after their input; its membranes before it.
        span = convention.dt / tau
        r = r * span / share * (1.0 if isinstance(node, nir.LI) else span.exp())
    if not has_current:
        return cell, r * share
    cell.tau_syn, w_in = _decay(node, "tau_syn", "w_in", convention)
    if convention.whole_to_current:
        return cell, r * w_in
    share = convention.share(cell.tau_syn)
    return cell, r * w_in * (1 - share if convention.decay_in_r else share)


def _decay(node: Any, tau: str, gain: str, convention: Convention) -> tuple[Tensor, Tensor]:
    """One of the node's time constants as ours, and the gain that goes with it."""
    if not convention.euler:
        return convention.read(field(node, tau)), field(node, gain)
    taus, gains = field(node, tau, finite=False), field(node, gain, finite=False)
    # snnTorch clamps a decay factor to [0, 1] as it runs, but writes r = τ/dt from the raw one.
    is_raw = torch.isclose(taus, gains * convention.step, rtol=1e-6, atol=0) & (gains != 0)
    is_raw &= (gains < 1) | gains.isinf()
    steps = 1 / (1 / gains).clamp(1 / NO_LEAK, 1)
    taus, gains = taus.where(~is_raw, steps * convention.step), gains.where(~is_raw, steps)
    if not (taus.isfinite().all() and gains.isfinite().all()):
        raise Unfit(f"its {tau} or {gain} has infinite values")
    return convention.read(taus), gains


def _add_firing(
    cell: ops.Cell, node: Any, convention: Convention, resets_after_input: bool
) -> None:
    threshold = field(node, "v_threshold", finite=convention.subtracts)
    cell.threshold, cell.reset = convention.neighbour(threshold, 1), field(node, "v_reset")
    cell.subtracts = convention.subtracts
    if convention.starts_at_reset and (cell.reset != cell.rest).any():
        cell.start = cell.reset
    if convention.reset_delay is None:
        return
    if not convention.subtracts:
        cell.skips_a_step = convention.reset_delay and resets_after_input
    elif convention.reset_delay:
        # It subtracts a step later, after the decay.
        undecayed = torch.exp(convention.dt / cell.tau)
        if (undecayed > 1 / _LEAST_BETA).any():
            raise Unfit(
                f"its decay is too fast (beta is under {_LEAST_BETA}) for a subtraction that "
                "comes a step late; pass reset_delay=False if it was trained so"
            )
        cell.reset = cell.threshold - threshold * undecayed
    else:
        cell.reset, cell.surcharge = cell.threshold - threshold, threshold
