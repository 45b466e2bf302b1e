"""The orientation maps of Pineda García (2019), section 5.2."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from spiketorch.models.maps import EventNetwork, gaussian, positive, stacked

_SIZE, _ALONG, _ACROSS, _STEP = 7, 3.0, 0.5, 3


class OrientationMaps(EventNetwork):
    """The bipolar, amacrine and ganglion cells of `Retina`, with a map for each orientation.

    Every third pixel has a cell with the 7 × 7 kernel K ∝ exp(−p²/2·3² − q²/2·0.5²), where p runs
    along the orientation and q across it. Amacrines inhibit their own map through K's
    autocorrelation. The output is `ganglion`. Map k is its slice `slices[k]`, and its cells lie on
    `grids[k]`, with an OFF and an ON cell at each site.

    Args:
        angles: in degrees anticlockwise from horizontal, as the image is seen.
        gain: W, the sum of an excitatory kernel, in nA. Below 3.22 a thin diagonal line fires
            nothing; at the retina's 4.8 a thick line fires every map.

    Attributes:
        kernels: K of each map, [maps, 7, 7], each summing to 1.
    """

    def __init__(
        self,
        height: int,
        width: int,
        *,
        angles: Sequence[float] = (0.0, 45.0, 90.0, 135.0),
        gain: float = 3.3,
        dt: float = 1.0,
    ) -> None:
        super().__init__(height, width, output="ganglion", dt=dt)
        positive("the gain", gain)
        self.angles = tuple(angles)
        if not self.angles or not all(map(math.isfinite, self.angles)):
            raise ValueError(f"angles must be one or more finite numbers of degrees, not {angles}")
        maps = stacked([self._grid(_SIZE // 2, _STEP)] * len(self.angles))
        self._publish(maps)
        kernels = list(self.kernels)
        self._add_bipolars(maps, kernels, gain)
        self._add_ganglions("bipolar", maps, [_autocorrelation(k) for k in kernels], gain)

    @property
    def kernels(self) -> Tensor:
        return torch.stack([gaussian(_SIZE, _ALONG, _ACROSS, angle) for angle in self.angles])


def _autocorrelation(kernel: Tensor) -> Tensor:
    """Cropped to the kernel's size, and scaled to sum to 1."""
    overlap = torch.conv2d(kernel[None], kernel[None, None], padding="same")[0]
    return overlap / overlap.sum()
