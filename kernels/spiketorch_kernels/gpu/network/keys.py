"""The random keys of a run's steps, taken from a torch generator."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

_OFFSET_A_STEP = 4
"""The least by which a CUDA generator can advance."""


def fill(keys: Tensor, generator: torch.Generator | None) -> None:
    """One key a step, in int64. How the steps are divided among calls changes no key."""
    if keys.is_cpu:
        keys.random_(generator=generator)
        return
    first = reserve(generator or torch.cuda.default_generators[keys.device.index], len(keys))
    torch.arange(first, first + len(keys), out=keys, device=keys.device)


def reserve(generator: torch.Generator, steps: int) -> int:
    """The first of `steps` consecutive keys, from a generator that is a seed and an offset.

    What `random_` draws on a GPU depends on the tensor's length, which follows the clock here.
    """
    offset = generator.get_offset()
    generator.set_offset(offset + _OFFSET_A_STEP * steps)
    # Hashed, or a neighbouring seed would give the same keys a step later.
    hashed = np.random.SeedSequence(generator.initial_seed()).generate_state(1, np.uint64)
    return (int(hashed[0]) >> 2) + offset // _OFFSET_A_STEP
