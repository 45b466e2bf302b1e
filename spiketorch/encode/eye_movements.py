"""Still images as video, as a moving eye sees them."""

from __future__ import annotations

import torch
from torch import Generator, Tensor

from spiketorch.encode._checks import checked
from spiketorch.encode._frames import whole


def jitter(
    images: Tensor,
    frames: int = 10,
    *,
    pad: int = 0,
    radius: int = 1,
    generator: Generator | None = None,
) -> Tensor:
    """Images [batch, height, width] as trembling video [frames, batch, height + 2·pad, ...].

    The first frame is centred. Each image then takes its own random step of −1, 0 or 1 pixels an
    axis in every frame, and stays within `radius` of the centre. `pad` adds a black border first;
    beyond it, the outermost pixels repeat. `jitter(digits, 10, pad=2)` is the MNIST protocol of
    Pineda García (2019).
    """
    images = checked("images", images)
    if images.ndim != 3 or 0 in images.shape[1:]:
        raise ValueError(
            f"images must be [batch, height, width], not {list(images.shape)}; "
            "reshape flat digits with .view(-1, 28, 28)"
        )
    frames, radius = whole("frames", frames, 1), whole("radius", radius, 0)
    images = torch.nn.functional.pad(images, [whole("pad", pad, 0)] * 4)
    batch, height, width = images.shape
    steps = torch.randint(-1, 2, (frames - 1, batch, 2), generator=generator, device=images.device)
    corners = [steps.new_zeros(batch, 2)]
    for step in steps:
        corners.append((corners[-1] + step).clamp(-radius, radius))
    return window(images, torch.stack(corners), (height, width))


def window(images: Tensor, corners: Tensor, size: tuple[int, int]) -> Tensor:
    """Of `images` [batch, h, w], the views [..., batch, *size] at `corners` [..., batch, 2]."""
    rows, columns = (
        (corners[..., axis, None] + torch.arange(length, device=images.device)).clamp(0, end - 1)
        for axis, (length, end) in enumerate(zip(size, images.shape[1:], strict=True))
    )
    samples = torch.arange(len(images), device=images.device)[:, None, None]
    return images[samples, rows[..., None], columns[..., None, :]]
