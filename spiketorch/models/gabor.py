"""The fixed Gabor maps of Pineda García (2019), section 6.3."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

import spiketorch as st
from spiketorch.models.credit import CELLS
from spiketorch.models.maps import CHANNELS, Map, gaussian, positive, stacked, through
from spiketorch.models.retina import SCALES, Retina, RetinaScale

_CELL = CELLS["exc"]
_ANGLES = (0, 30, 60, 90, 120, 150)
_SIGMA, _WAVELENGTH, _ASPECT = 2.0, 6.0, 0.5


class _Filter(NamedTuple):
    """`size` and `step` count the sites of one retina scale, and `phase` is in radians."""

    size: int
    step: int
    phase: float

    def kernels(self) -> Tensor:
        x = torch.arange(self.size) - self.size // 2
        y = -x[:, None]
        turn = torch.tensor(_ANGLES)[:, None, None] * math.pi / 180
        p, q = x * turn.cos() + y * turn.sin(), y * turn.cos() - x * turn.sin()
        envelope = torch.exp(-(p**2 + (_ASPECT * q) ** 2) / (2 * _SIGMA**2))
        kernels = envelope * torch.cos(2 * math.pi * p / _WAVELENGTH + self.phase)
        return kernels / kernels.abs().sum((1, 2), keepdim=True)


_FILTERS = (_Filter(7, 2, 1.7), _Filter(5, 1, 1.1))


class GaborMaps(Retina):
    """A `Retina` whose two finest scales drive Gabor cells at six angles. Nothing in it learns.

    G = exp(−(p² + q²/4)/2·2²)·cos(2πp/6 + ψ), where p runs along the angle and q across it, in
    sites of the scale. The fine scale has a 7 × 7 kernel with ψ = 1.7 at every second site, and
    the middle one a 5 × 5 kernel with ψ = 1.1 at each. Where G is positive ON relays excite, and
    where it is negative OFF relays do. A cell inhibits the other angles at its site, and its own
    angle at the sites around it through a Gaussian.

    The output is `gabor`. Scale k is its slice `slices[k]`, and its cells lie on `grids[k]`, with
    a cell for each angle at each site. `maps` turns it into images.

    Args:
        gains: the sum of the fine and of the middle kernel's magnitudes, in units of the weight
            that just fires a cell.
        inhibition: the sum of each kind of inhibition that reaches a cell, in the same unit.
        retina_gain: the `gain` of `Retina`, in nA.
        scales: those of `Retina`; at least two, with the finest first.

    Attributes:
        angles: in degrees anticlockwise from horizontal. Angle 0 responds to vertical edges.
        kernels: G of each scale, [angles, size, size], with magnitudes that sum to 1.
        relay_grids: the `grids` of the retina, which lay out the population `relay`.
    """

    angles = _ANGLES

    def __init__(
        self,
        height: int,
        width: int,
        *,
        gains: tuple[float, float] = (12.0, 6.0),
        inhibition: float = 1.0,
        retina_gain: float = 4.8,
        scales: Sequence[RetinaScale] = SCALES,
    ) -> None:
        if len(scales) < len(_FILTERS):
            raise ValueError(f"Gabor maps need a fine and a middle scale, but got {len(scales)}")
        super().__init__(height, width, gain=retina_gain, scales=scales)
        if len(gains) != len(_FILTERS):
            raise ValueError(
                f"give one gain for the fine and one for the middle scale, not {gains}"
            )
        least = _CELL.least_weight()
        lateral = -least * positive("the inhibition", inhibition) * _lateral_kernel()
        self.relay_grids = self.grids
        maps = stacked(
            [
                st.Grid(height, width, offset=s.offset, step=s.step * f.step, cells=len(_ANGLES))
                for s, f in zip(self.scales, _FILTERS, strict=False)
            ]
        )
        inputs, neighbours = [], []
        relays = stacked(self.relay_grids)
        for relay, cells, shape, gain in zip(relays, maps, _FILTERS, gains, strict=False):
            sites, kernels = relay.grid.shape, least * positive("a gain", gain) * shape.kernels()
            pre = Map(st.Grid(*sites, cells=CHANNELS), relay.start)
            post = Map(st.Grid(*sites, step=shape.step, cells=len(_ANGLES)), cells.start)
            off_and_on = torch.stack([-kernels, kernels], 1).relu()
            inputs.append(through(off_and_on, pre, post))
            own = Map(st.Grid(*cells.grid.shape, cells=len(_ANGLES)), cells.start)
            neighbours.append(through(lateral, own, own))
        self._add_cells("gabor", maps, _CELL)
        self._join("relay", "gabor", inputs, _CELL.synapse())
        self._join("gabor", "gabor", neighbours, _CELL.synapse())
        self._publish(maps)
        self.output = "gabor"

    @property
    def kernels(self) -> list[Tensor]:
        return [shape.kernels() for shape in _FILTERS]


def _lateral_kernel() -> Tensor:
    """[angles, angles, 3, 3]: a ring within each map, and the centre between maps."""
    same, centre = torch.eye(len(_ANGLES))[:, :, None, None], torch.zeros(3, 3)
    centre[1, 1] = 1
    ring = gaussian(3, 1.0) * (1 - centre)
    return same * ring / ring.sum() + (1 - same) * centre / (len(_ANGLES) - 1)
