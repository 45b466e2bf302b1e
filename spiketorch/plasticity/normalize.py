"""Multiplicative weight normalisation."""

from __future__ import annotations

from typing import ClassVar

import torch
from torch import Tensor

from spiketorch._core.dynamics import Dynamics
from spiketorch._core.options import one_of


class Normalize(Dynamics):
    """Scales each neuron's incoming weights so that their norm is `total`, while learning.

    It acts at the start of the steps nearest to the times 0, `every`, 2·`every` and so on. Weights
    that are all zero stay zero. A scaled weight may exceed a rule's `w_max` until the rule next
    changes it.

    Args:
        total: the norm to reach.
        every: the interval, in ms.
        order: 1 for the sum of magnitudes, 2 for the Euclidean length.
    """

    total: Tensor
    every: float
    _option_checks: ClassVar = {"order": one_of(1, 2)}

    def __init__(self, total: float = 1.0, *, every: float, order: int = 1) -> None:
        super().__init__()
        self.constant("total", total, above=0, single=True)
        self.constant("every", every, above=0, single=True)
        self.order = order

    def term(self, w: Tensor) -> Tensor:
        """What a weight adds to its target's sum."""
        return w.abs() if self.order == 1 else w * w

    def factor(self, summed: Tensor) -> Tensor:
        """What a neuron's weights are multiplied by, given their summed terms."""
        norm = summed if self.order == 1 else summed.sqrt()
        return torch.where(norm > 1e-30, self.total / norm, 1.0)
