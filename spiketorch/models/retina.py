"""The centre-surround retina of Pineda García (2019), section 5.2."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import permutations
from typing import NamedTuple

from torch import Tensor

import spiketorch as st
from spiketorch.models.maps import (
    CHANNELS,
    LATERAL_GAIN,
    RETINA_CELL,
    EventNetwork,
    Map,
    by_channel,
    gaussian,
    positive,
    stacked,
    through,
)
from spiketorch.network.connectors.base import whole_number


class RetinaScale(NamedTuple):
    """One scale of a `Retina`, in pixels.

    Each cell pools `size` × `size` pixels through a Gaussian with the width `sigma`. On each axis,
    the first cell lies at `offset`, and the cells are `step` apart.
    """

    size: int
    sigma: float
    step: int
    offset: int

    def _centre(self) -> Tensor:
        size = whole_number("a scale's size", self.size, at_least=1)
        return gaussian(size, positive("a scale's sigma", self.sigma))

    def _overlap(self, other: RetinaScale) -> Tensor:
        return gaussian(self.size, math.hypot(self.sigma, other.sigma))


SCALES = (RetinaScale(3, 0.57, 1, 1), RetinaScale(7, 0.8655, 3, 3), RetinaScale(15, 1.3535, 7, 7))


class Retina(EventNetwork):
    """Thins out an event camera's ON and OFF events at several scales. Nothing in it learns.

    `bipolar` cells pool `events` through a Gaussian, and each drives a `ganglion` and an
    `amacrine` cell. Amacrines inhibit the ganglions of their own scale, and ganglions inhibit those
    of other scales, with the gain −1.2·W through a Gaussian of variance σa² + σb², where σa and σb
    belong to the two scales. A `relay` cell copies the 3 × 3 ganglions around it (σ = 0.43 sites).
    `interneuron` cells inhibit it with −W if the opposite channel fired there too (σ = 0.61 sites).
    Excitation of bipolars, ganglions and relays takes 3 ms, and every other synapse takes 1 ms.

    The cells are LIF neurons with C = 0.25 nF, τ = 10 ms and a synaptic current of 2 ms. They rest
    at −65 mV, fire at −55 mV, reset to −70 mV and are refractory for 5 ms.

    Every population except `events` has the same layout. Scale k is the slice `slices[k]`, and its
    cells lie on `grids[k]`, with an OFF and an ON cell at each site. `maps` turns it into images.

    Args:
        gain: W, the sum of an excitatory kernel, in nA. One spike of 1.87 nA fires a cell.
        scales: by default, Gaussians of 3, 7 and 15 pixels, at every first, third and seventh
            pixel.
        amacrines, competition, mixing: which parts to build. The output is `relay` with mixing,
            and `ganglion` without.
    """

    def __init__(
        self,
        height: int,
        width: int,
        *,
        gain: float = 4.8,
        scales: Sequence[RetinaScale] = SCALES,
        amacrines: bool = True,
        competition: bool = True,
        mixing: bool = True,
        dt: float = 1.0,
    ) -> None:
        super().__init__(height, width, output="relay" if mixing else "ganglion", dt=dt)
        positive("the gain", gain)
        if not scales:
            raise ValueError("a retina needs at least one scale")
        self.scales = scales = tuple(RetinaScale(*scale) for scale in scales)
        maps = stacked([self._grid(scale.offset, scale.step) for scale in scales])
        self._publish(maps)
        self._add_bipolars(maps, [scale._centre() for scale in scales], gain)
        surrounds = [scale._overlap(scale) for scale in scales]
        self._add_ganglions("bipolar", maps, surrounds if amacrines else None, gain)
        if competition and len(scales) > 1:
            self._add_competition(maps, gain)
        if mixing:
            self._add_mixing(maps, gain)

    def _add_competition(self, maps: Sequence[Map], gain: float) -> None:
        parts = []
        for (a, pre), (b, post) in permutations(zip(self.scales, maps, strict=True), 2):
            parts.append(through(LATERAL_GAIN * gain * by_channel(a._overlap(b)), pre, post))
        self._join("ganglion", "ganglion", parts, RETINA_CELL.synapse())

    def _add_mixing(self, maps: Sequence[Map], gain: float) -> None:
        # These kernels span 3 × 3 sites at any scale, not pixels.
        sites = [Map(st.Grid(*m.grid.shape, cells=CHANNELS), m.start) for m in maps]
        own = gain * by_channel(gaussian(3, 0.43))
        opposite = -gain * by_channel(gaussian(3, 0.61), crossed=True)
        self._add_cells("interneuron", maps)
        self._add_cells("relay", maps)
        self._copy("ganglion", "interneuron", gain, delay=1.0)
        for pre, kernel, delay in (("ganglion", own, 3.0), ("interneuron", opposite, 1.0)):
            parts = [through(kernel, cells, cells, delay) for cells in sites]
            self._join(pre, "relay", parts, RETINA_CELL.synapse())
