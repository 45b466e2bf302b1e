"""The two Reichardt-like motion detectors of Pineda García (2019), section 5.2."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Generator, Tensor

import spiketorch as st
from spiketorch.models.cell_type import CellType
from spiketorch.models.maps import (
    RETINA_CELL,
    EventNetwork,
    Map,
    Synapses,
    by_channel,
    positive,
    stacked,
    through,
)
from spiketorch.models.model import require_synapses
from spiketorch.models.product_cell import ProductCell
from spiketorch.models.retina import SCALES
from spiketorch.network.connectors.base import whole_number

DIRECTIONS = {"east": (0, 1), "north": (-1, 0), "west": (0, -1), "south": (1, 0)}
"""The step in rows and columns of each direction, in the order of the maps."""

SUBSAMPLER_CELL = CellType(tau_m=1.0, tau_s=1.0, refractory=10.0, reset=-130.0)
_FINE = SCALES[0]
_GAIN = 4.8  # nA
_STEP = 2  # pixels between the two-transmitter detector's sites


def _along(direction: tuple[int, int], values: dict[int, float], fill: float = 0.0) -> Tensor:
    """A kernel that holds `values[n]` at n pixels from its centre in `direction`."""
    reach = max(map(abs, values))
    rows, columns = (reach * abs(step) for step in direction)
    kernel = torch.full((2 * rows + 1, 2 * columns + 1), fill)
    for pixels, value in values.items():
        kernel[rows + pixels * direction[0], columns + pixels * direction[1]] = value
    return kernel


class DelayLineMotion(EventNetwork):
    """Detects motion at given speeds, by delays that make the spikes along a path coincide.

    A `line` cell sums `sites` neighbouring bipolars of the retina's finest scale. The bipolar that
    the motion crosses k pixels before the last one is delayed by an extra k/speed. Amacrine and
    ganglion cells follow, as in `Retina`. The output is `ganglion`, which has a map for each of
    `directions` at the first speed, then at the next. Each site has an OFF and an ON cell.

    Args:
        speeds: the speeds to detect, in pixels a second.
        sites: the number of bipolars that a line cell sums.
        share: each bipolar's weight, as a share of the least weight that fires a cell.
        gain: the bipolars' gain W, in nA. The later cells have 4.8; if the bipolars do too,
            slanted edges often fire the wrong maps.
    """

    directions = tuple(DIRECTIONS)

    def __init__(
        self,
        height: int,
        width: int,
        *,
        speeds: Sequence[float] = (90.0,),
        sites: int = 4,
        share: float = 0.3,
        gain: float = 2.4,
        dt: float = 1.0,
    ) -> None:
        super().__init__(height, width, output="ganglion", dt=dt)
        self.speeds = tuple(positive("a speed", speed) for speed in speeds)
        if not self.speeds:
            raise ValueError("a delay line needs at least one speed, in pixels a second")
        steps = range(whole_number("sites", sites, at_least=2))
        require_synapses(height, width, sites, bytes_each=200)
        weight = positive("share", share) * RETINA_CELL.least_weight(dt)
        bipolars = Map(self._grid(_FINE.offset, _FINE.step))
        tunings = [(speed, way) for speed in self.speeds for way in DIRECTIONS.values()]
        maps = stacked([bipolars.grid] * len(tunings))
        self._publish(maps)

        self._add_bipolars([bipolars], [_FINE._centre()], positive("the gain", gain))
        parts = []
        for (speed, way), cells in zip(tunings, maps, strict=True):
            weights = _along(way, {-k: weight for k in steps})
            delays = _along(way, {-k: 1.0 + 1000 * k / speed for k in steps}, fill=1.0)
            parts.append(through(by_channel(weights), bipolars, cells, delays))
        self._add_cells("line", maps)
        self._join("bipolar", "line", parts, RETINA_CELL.synapse())
        self._add_ganglions("line", maps, [_FINE._overlap(_FINE)] * len(maps), _GAIN)


class TwoTransmitterMotion(EventNetwork):
    """Detects the direction of motion over a range of speeds, with `ProductCell`s.

    The retina's finest scale runs at every second pixel. A `subsampler` cell fires for any
    ganglion in a strip that lies across the motion. A `motion` cell takes its fast input from one
    strip, and its slow input from the strips that the motion crosses before it. The output is
    `motion`, which has a map for each of `directions`, with an OFF and an ON cell at each site.

    Subsamplers have membrane and synaptic time constants of 1 ms. They reset to −130 mV, and are
    refractory for 10 ms.

    Args:
        frame_rate: of the video, in frames a second. Slow inputs arrive one frame late, so that
            an edge that reaches all strips at once fires no motion cell.
        tau_slow: the slow input's time constant, in ms. The thesis has 500, which outlasts a
            change of direction.
        fast: the fast input's weight, in nA.
        earlier: the number of strips that give a cell its slow input. Their weights sum to 1.
        strip: the number of sites in a strip, which must be odd.
        scramble: for control experiments. This generator puts each slow input on a random side
            of the fast one, so that the maps no longer prefer their directions.
    """

    directions = tuple(DIRECTIONS)

    def __init__(
        self,
        height: int,
        width: int,
        *,
        frame_rate: float = 90.0,
        tau_slow: float = 70.0,
        fast: float = 3.0,
        earlier: int = 2,
        strip: int = 3,
        scramble: Generator | None = None,
        dt: float = 1.0,
    ) -> None:
        super().__init__(height, width, output="motion", dt=dt)
        late = 1.0 + 1000 / positive("frame_rate", frame_rate)
        one_site = by_channel(torch.full((1, 1), positive("fast", fast)))
        earlier = whole_number("earlier", earlier, at_least=1)
        for reach in (earlier, strip):
            require_synapses(height, width, reach, bytes_each=50)
        retina = Map(self._grid(_FINE.offset, _STEP))
        self._add_bipolars([retina], [_FINE._centre()], _GAIN)
        self._add_ganglions("bipolar", [retina], [_FINE._overlap(_FINE)], _GAIN)
        upright, level = self._add_strips(retina, strip)
        sources = [level if down else upright for down, _ in DIRECTIONS.values()]
        maps = stacked([strips.grid for strips in sources])
        self._publish(maps)
        self.add("motion", ProductCell(), maps[-1].span.stop)

        slow = []
        for way, strips, cells in zip(DIRECTIONS.values(), sources, maps, strict=True):
            for pixels in range(_STEP, _STEP * earlier + 1, _STEP):
                before, after = (
                    through(by_channel(_along(way, {side: 1 / earlier})), strips, cells, late)
                    for side in (-pixels, pixels)
                )
                slow += [before] if scramble is None else _either(before, after, cells, scramble)
        self._join("subsampler", "motion", slow, st.Current(tau_slow), name="slow")
        quick = [through(one_site, *ends) for ends in zip(sources, maps, strict=True)]
        self._join("subsampler", "motion", quick, st.Jump(), name="fast")

    def _add_strips(self, retina: Map, sites: int) -> list[Map]:
        """Upright strips and level ones. Each kind tiles the retina."""
        if whole_number("strip", sites, at_least=1) % 2 == 0:
            raise ValueError(f"strip must be odd, so that a strip has a central site; got {sites}")
        reach, length, first = sites // 2 * _STEP, sites * _STEP, _FINE.offset
        upright = self._grid((first + reach, first), (length, _STEP))
        maps = stacked([upright, self._grid((first, first + reach), (_STEP, length))])
        weight = 1.1 * SUBSAMPLER_CELL.least_weight(self.dt)
        pool = dict.fromkeys(range(-reach, reach + 1, _STEP), weight)
        parts = [
            through(by_channel(_along(axis, pool)), retina, strips)
            for axis, strips in zip([(1, 0), (0, 1)], maps, strict=True)
        ]
        self._add_cells("subsampler", maps, SUBSAMPLER_CELL)
        self._join("ganglion", "subsampler", parts, SUBSAMPLER_CELL.synapse())
        return maps


def _either(first: Synapses, second: Synapses, cells: Map, generator: Generator) -> list[Synapses]:
    """For each of `cells`, its synapses from one of the two sets, by the toss of a coin."""
    heads = torch.rand(cells.span.stop, generator=generator) < 0.5
    return [first.where(heads[first.post]), second.where(~heads[second.post])]
