"""Whitened image patches (Olshausen and Field 1997), and the ON and OFF rates that code them."""

from collections.abc import Iterable

import torch
from torch import Tensor

from spiketorch.data.errors import DataError

_CUTOFF = 0.4  # cycles per pixel
_LEAST_CONTRAST = 0.1  # a patch's SD, in units of its whitened image's
_MEAN_RATE = 15.25  # Hz
_TOP_RATE = 500.0  # Hz
_TRIES = 5000
_LEAST_SHARE = 0.002  # of usable patches; finding fewer would take longer than learning them


def whiten(image: Tensor) -> Tensor:
    """Filter `image` [height, width] by f·exp(−(f/0.4)⁴), f in cycles per pixel, to an SD of 1."""
    if image.ndim != 2:
        raise ValueError(f"an image must be grey, [height, width]; got {list(image.shape)}")
    height, width = image.shape
    f = torch.hypot(torch.fft.fftfreq(height)[:, None], torch.fft.rfftfreq(width))
    gain = (f * torch.exp(-((f / _CUTOFF) ** 4))).to(image.device)
    centred = image.double() - image.double().mean()
    white = torch.fft.irfft2(torch.fft.rfft2(centred) * gain, s=image.shape)
    return (white / white.std().clamp(min=1e-30)).float()


def _usable_share(image: Tensor, side: int) -> float:
    """The share of patches with enough contrast, estimated on a grid."""
    stride = max(side // 2, 1)
    contrast = image.unfold(0, side, stride).unfold(1, side, stride).std((2, 3), correction=0)
    return float((contrast > 1.01 * _LEAST_CONTRAST).float().mean())


class Patches:
    """Whitens images, and draws random square patches from them, each with mean 0 and SD 1.

    Patches are drawn from every image equally often, and turned by a random multiple of 90°.
    Nearly flat patches are skipped. Randomness follows `torch.manual_seed`.

    Args:
        images: grey images [height, width]. They may differ in size, but none is under `side`.
        side: the width and height of a patch, in pixels.

    Attributes:
        gain: the rate in Hz for a pixel of one SD. It is set so that `rates` averages 15.25 Hz.

    Raises:
        DataError: under 0.2% of the images' patches have contrast.
    """

    def __init__(self, images: Iterable[Tensor], side: int = 16) -> None:
        white = [whiten(image).cpu() for image in images]
        if side < 2 or not white or min(min(image.shape) for image in white) < side:
            raise ValueError(
                f"patches need a side of 2 or more, and one or more images of at least that size; "
                f"got side {side} and images {[list(image.shape) for image in white]}"
            )
        if sum(_usable_share(image, side) for image in white) < _LEAST_SHARE * len(white):
            raise DataError("the images are nearly flat everywhere; use ones with more detail")
        self.side = side
        self._windows = [image.unfold(0, side, 1).unfold(1, side, 1) for image in white]
        self.gain = _MEAN_RATE / float(self.sample(_TRIES).abs().mean() / 2)

    def sample(self, count: int) -> Tensor:
        """Draw `count` new patches, [count, side²]."""
        found = [torch.empty(0, self.side**2)]
        while (missing := count - sum(map(len, found))) > 0:
            # A few spares usually save a second round; later rounds are for mostly flat images.
            patches = self._cut(_TRIES if len(found) > 1 else missing + missing // 4)
            patches -= patches.mean(1, keepdim=True)
            contrast = patches.norm(dim=1) / self.side
            kept = (contrast >= _LEAST_CONTRAST).nonzero()[:, 0]
            kept = kept[torch.randperm(len(kept))[:missing]]
            found.append(patches[kept].div_(contrast[kept, None]))
        return torch.cat(found)

    def rates(self, patches: Tensor) -> Tensor:
        """Turn patches [n, side²] into rates [n, 2·side²] up to 500 Hz: ON cells, then OFF."""
        return torch.cat([patches, -patches], dim=1).mul_(self.gain).clamp_(0, _TOP_RATE)

    def _cut(self, count: int) -> Tensor:
        groups, sizes = torch.randint(4 * len(self._windows), (count,)).unique(return_counts=True)
        parts = []
        for group, size in zip(groups.tolist(), sizes.tolist(), strict=True):
            windows = self._windows[group // 4]
            row, column = (torch.randint(length, (size,)) for length in windows.shape[:2])
            parts.append(windows[row, column].rot90(group % 4, (1, 2)).flatten(1))
        return torch.cat(parts)
