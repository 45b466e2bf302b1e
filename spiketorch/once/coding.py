"""From images to spike times: a bank of filters, and then a rank code."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar

import torch
from spiketorch_kernels.operators.execute import without_autocast
from torch import Tensor
from torch.nn import functional

from spiketorch._core.options import HasOptions
from spiketorch.encode.checks import checked, positive, whole, whole_from
from spiketorch.once import operators
from spiketorch.once.checks import not_negative


class FilterBank(HasOptions):
    """Filters images [batch, channels, rows, columns] into the strengths of ON and OFF cells.

    Each kernel K filters each channel, with zeros around the image. With r = K ⋆ image, the ON
    cell has the strength r and the OFF cell −r. Strengths that do not exceed `threshold` become 0.
    The result is [batch, channels · kernels · 2, rows, columns], in that order, with ON first.

    Args:
        kernels: [count, rows, columns], with odd sides.
        threshold: in the units of the filtered image.
    """

    kernels: Tensor
    _option_checks: ClassVar = {"threshold": not_negative}

    def __init__(self, kernels: Tensor, threshold: float = 0.0) -> None:
        super().__init__()
        kernels = checked("kernels", kernels)
        if kernels.ndim != 3 or not len(kernels) or not kernels.shape[1] * kernels.shape[2] % 2:
            raise ValueError(
                f"kernels must be [count, rows, columns] with odd sides, not {list(kernels.shape)}"
            )
        self.threshold = threshold
        self.register_buffer("kernels", kernels.detach().clone())

    @classmethod
    def centre_surround(
        cls,
        sigmas: Sequence[float] = (1 / 3, 7 / 9, 13 / 9),
        size: int = 7,
        *,
        surround: float = 2.0,
        threshold: float = 0.01,
    ) -> FilterBank:
        """A bank of differences of Gaussians. Each Gaussian sums to 1, so a flat image gives 0.

        Args:
            sigmas: each centre's σ, in pixels.
            size: the kernels' side, which is odd.
            surround: the ratio of the surround's σ to the centre's.
            threshold: the default suits pixels from 0 to 1.
        """
        centres = torch.tensor([positive("each of sigmas", sigma) for sigma in sigmas])
        widths = torch.stack([centres, centres * positive("surround", surround)])
        offsets = torch.arange(whole("size", size, 1)) - size // 2
        bells = (-0.5 * (offsets / widths[..., None]) ** 2).softmax(2)
        centre, around = bells[..., None] * bells[..., None, :]
        return cls(centre - around, threshold)

    def forward(self, images: Tensor) -> Tensor:
        images = checked("images", images).detach()
        if images.ndim != 4 or 0 in images.shape[1:]:
            raise ValueError(
                "FilterBank takes images [batch, channels, rows, columns], "
                f"not {list(images.shape)}"
            )
        (batch, channels, *size), (count, tall, wide) = images.shape, self.kernels.shape
        dtype = torch.promote_types(images.dtype, self.kernels.dtype)
        planes, kernels = images.flatten(0, 1)[:, None].to(dtype), self.kernels[:, None].to(dtype)
        with without_autocast(images.device.type):  # Rounding would scramble the order.
            responses = functional.conv2d(planes, kernels, padding=(tall // 2, wide // 2))
        both = torch.stack([responses, -responses], 2).view(batch, channels * count * 2, *size)
        return functional.threshold(both, self.threshold, 0.0)

    def extra_repr(self) -> str:
        return f"kernels={list(self.kernels.shape)}, threshold={self.threshold}"


class RankTimes(HasOptions):
    """Turns strengths [batch, ...] into spike times, with equally many spikes in each step.

    A sample's n positive strengths are sorted, strongest first; equal ones keep their order. The
    one of rank r, counted from 0, fires at the time ⌊r·steps/n⌋. Strengths of 0 or less are silent.

    Args:
        steps: times are the whole numbers from 0 to `steps` − 1.
    """

    last_backend: str | None = None
    _option_checks: ClassVar = {"steps": whole_from(1)}

    def __init__(self, steps: int = 15) -> None:
        super().__init__()
        self.steps = steps

    def forward(self, strengths: Tensor) -> Tensor:
        if not isinstance(strengths, Tensor) or strengths.is_complex():
            raise TypeError("RankTimes takes a tensor of real strengths, such as pixels")
        if strengths.ndim < 2:
            raise ValueError(f"RankTimes takes [batch, ...], not {list(strengths.shape)}")
        flat = strengths.detach().flatten(1)
        flat = flat if flat.is_floating_point() else flat.to(torch.get_default_dtype())
        times = operators.rank(operators.chosen(self, flat.device), flat, self.steps)
        return times.view(strengths.shape)

    def extra_repr(self) -> str:
        return f"steps={self.steps}"
