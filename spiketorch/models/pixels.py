"""Checking the grey-level images that the digit networks take."""

import math

from torch import Tensor


def grey_levels(images: Tensor, pixels: int, like: Tensor) -> Tensor:
    """`images` [B, ...] from 0 to 255, as [B, pixels] with the type and device of `like`."""
    if images.ndim < 2 or math.prod(images.shape[1:]) != pixels:
        raise ValueError(
            f"images must be a batch [B, ...] of {pixels} pixels each, got {list(images.shape)}"
        )
    levels = images.flatten(1).to(like)
    if not ((levels >= 0) & (levels <= 255)).all():
        raise ValueError("pixels must be from 0 to 255, and not NaN")
    return levels
