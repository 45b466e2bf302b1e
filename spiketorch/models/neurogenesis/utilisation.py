"""How much of a network is in use (Mitchell, 2022)."""

import torch
from torch import Tensor

UTILISATION_THRESHOLD = 0.1


def utilisation(weights: Tensor, threshold: float = UTILISATION_THRESHOLD) -> float:
    """The share of weights with |w| ≥ `threshold` (Mitchell, 2022)."""
    return int(torch.count_nonzero(weights.abs() >= threshold)) / weights.numel()
