"""The neurons of `Neurogenesis` as points in space, each with a level of modulator."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

FIRST_LEVEL = 0.5

Position = tuple[float, float, float]


@dataclass
class Cell:
    number: int
    """Unique for life, whereas its index falls when an earlier neuron dies."""
    position: Position
    level: float = FIRST_LEVEL
    born: float | None = None
    """In ms; None if it was there from the start."""


def column(x: float, count: int, first_number: int) -> list[Cell]:
    """`count` cells, evenly spaced from y = 0 to 1."""
    heights = [k / (count - 1) for k in range(count)] if count > 1 else [0.5]
    return [Cell(first_number + k, (x, y, 0.0)) for k, y in enumerate(heights)]


def follow_levels(
    cells: Sequence[Cell], events: Tensor, steps: int, decay: float, rise: float
) -> list[float]:
    """Take the levels through a run, and return the lowest that each reached.

    In each step a level is multiplied by `decay`; then a spike adds `rise`, up to 1.
    """
    levels = [cell.level for cell in cells]
    lowest, latest = list(levels), [-1] * len(cells)
    for step, _, k in events.tolist() if cells else ():
        level = levels[k] * decay ** (step - latest[k])
        if level < lowest[k]:
            lowest[k] = level
        levels[k], latest[k] = min(level + rise, 1.0), step
    for cell, level, step in zip(cells, levels, latest, strict=True):
        cell.level = level * decay ** (steps - 1 - step)
    return [min(low, cell.level) for low, cell in zip(lowest, cells, strict=True)]


def centroid(cells: Sequence[Cell], weights: Sequence[float]) -> Position:
    """With no weight anywhere, all count alike."""
    highest = max(weights)
    shares = [weight / highest if highest else 1.0 for weight in weights]
    x, y, z = (
        math.fsum(share * value for share, value in zip(shares, axis, strict=True)) / sum(shares)
        for axis in zip(*(cell.position for cell in cells), strict=True)
    )
    return x, y, z
