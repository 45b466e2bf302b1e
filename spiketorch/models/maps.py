"""What the retina and the networks behind it share: maps of cells that look at one image.

A kernel's compile time grows with the number of populations and projections. So all maps of a
layer lie in one population, and all of their kernels in one projection.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

import spiketorch as st
from spiketorch.models.cell_type import CellType
from spiketorch.models.model import Model, require_synapses
from spiketorch.network.connectors.base import Pair, whole_pair

RETINA_CELL = CellType(tau_m=10.0, tau_s=2.0, refractory=5.0, reset=-70.0)
CHANNELS = 2
LATERAL_GAIN = -1.2


class Map(NamedTuple):
    """A grid of neurons, and where it starts in its population."""

    grid: st.Grid
    start: int = 0

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.grid.size)


class Synapses(NamedTuple):
    pre: Tensor
    post: Tensor
    weight: Tensor
    delay: Tensor

    def where(self, kept: Tensor) -> Synapses:
        return Synapses(*(column[kept] for column in self))


def stacked(grids: Sequence[st.Grid]) -> list[Map]:
    """Maps that follow each other in one population."""
    starts = accumulate((grid.size for grid in grids), initial=0)
    return [Map(grid, start) for grid, (start, _) in zip(grids, pairwise(starts), strict=True)]


def positive(name: str, value: float) -> float:
    if not 0 < value < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {value}")
    return value


def gaussian(size: int, sigma: float, across: float | None = None, angle: float = 0.0) -> Tensor:
    """A [size, size] Gaussian that sums to 1.

    Its σ is `sigma` along `angle` (degrees anticlockwise from east) and `across` across it.
    """
    require_synapses(size, size, bytes_each=48)
    x = torch.arange(size, dtype=torch.float64) - size // 2
    y = -x[:, None]
    cos, sin = math.cos(math.radians(angle)), math.sin(math.radians(angle))
    p, q = (x * cos + y * sin) / sigma, (y * cos - x * sin) / (across or sigma)
    kernel = torch.exp(-(p**2 + q**2) / 2)
    return (kernel / kernel.sum()).float()


def by_channel(kernel: Tensor, *, crossed: bool = False) -> Tensor:
    """The kernel from each channel to itself, or to the opposite one."""
    pairs = torch.eye(CHANNELS)
    return (1 - pairs if crossed else pairs)[:, :, None, None] * kernel


def through(kernel: Tensor, pre: Map, post: Map, delay: float | Tensor = 1.0) -> Synapses:
    """The synapses of `st.Kernel`, without those of no weight, indexed in whole populations."""
    require_synapses(post.grid.size, kernel[0].numel(), bytes_each=24)
    scratch = st.Network(dt=float(torch.as_tensor(delay).min()))
    scratch.add("pre", st.Input(), pre.grid.size)
    scratch.add("post", st.IF(), post.grid.size)
    connector = st.Kernel(pre.grid, post.grid, (kernel.shape[-2], kernel.shape[-1]))
    link = scratch.connect("pre", "post", connector=connector, weight=kernel, delay=delay)
    source, target = link.edges()
    delays = torch.as_tensor(link.delay, dtype=torch.float32).expand(len(source))
    found = Synapses(source + pre.start, target + post.start, link.weight, delays)
    return found.where(found.weight != 0)


class EventNetwork(Model, st.Network):
    """A network whose source `events` has a neuron for each channel, row and column, in that order.

    Attributes:
        image_shape: the height and width, in pixels.
        grids: where the output cells of each map lie in the image.
        slices: where each map lies in the output population.
    """

    grids: tuple[st.Grid, ...]
    slices: tuple[slice, ...]

    def __init__(self, height: int, width: int, *, output: str, dt: float) -> None:
        super().__init__(dt, input="events", output=output)
        self.image_shape = st.Grid(height, width).shape
        self.add("events", st.Input(), CHANNELS * height * width)

    def forward(self, x: Tensor) -> Tensor:
        """Events [steps, batch, 2, height, width], flattened or not, to [steps, batch, cells]."""
        shape = (CHANNELS, *self.image_shape)
        if x.shape[2:] not in (shape, (math.prod(shape),)):
            raise ValueError(
                f"{type(self).__name__} takes events [steps, batch, {', '.join(map(str, shape))}] "
                f"or [steps, batch, {math.prod(shape)}], not {list(x.shape)}; "
                "st.encode.EventCamera makes them from frames"
            )
        return super().forward(x.flatten(2))

    def run(
        self, duration: float, inputs: Mapping[str, Any] | None = None, **options: Any
    ) -> st.Recording:
        """Run as `Network.run` does, but refuse events from a sensor of another size."""
        events = inputs.get("events") if isinstance(inputs, Mapping) else None
        shape = (CHANNELS, *self.image_shape)
        if isinstance(events, st.SpikeTimes) and events._layout not in (None, shape):
            raise ValueError(
                f"{type(self).__name__} takes events of {list(shape)}, but these come from a "
                f"sensor of {list(events._layout or ())}; build it for their height and width"
            )
        return super().run(duration, inputs, **options)

    def maps(self, output: Tensor) -> list[Tensor]:
        """Split spikes or counts [..., cells] into maps, each [..., channels, rows, columns]."""
        if output.shape[-1:] != (self.slices[-1].stop,):
            raise ValueError(
                f"expected [..., {self.slices[-1].stop}], a value for each cell of "
                f"{self.output!r}, not {list(output.shape)}"
            )
        return [
            output[..., span].unflatten(-1, (*grid.shape, grid.cells)).movedim(-1, -3)
            for grid, span in zip(self.grids, self.slices, strict=True)
        ]

    def _grid(self, offset: Pair, step: Pair) -> st.Grid:
        (height, width), (top, left) = self.image_shape, whole_pair("offset", offset, at_least=0)
        if top >= height or left >= width:
            raise ValueError(
                f"{height} × {width} pixels are too few for {type(self).__name__}, which has a map "
                f"that starts at row {top} and column {left}; pad or enlarge the image"
            )
        return st.Grid(height, width, offset=offset, step=step, cells=CHANNELS)

    def _publish(self, maps: Sequence[Map]) -> None:
        self.grids, self.slices = tuple(m.grid for m in maps), tuple(m.span for m in maps)

    def _add_cells(self, name: str, maps: Sequence[Map], cell: CellType = RETINA_CELL) -> None:
        self.add(name, cell.neuron(), maps[-1].span.stop)

    def _join(
        self,
        pre: str,
        post: str,
        parts: Iterable[Synapses],
        synapse: st.Synapse,
        name: str | None = None,
    ) -> None:
        """One projection for all `parts`. A weight or delay that they share is stored once."""
        parts = list(parts)
        require_synapses(sum(len(part.pre) for part in parts), bytes_each=64)
        source, target, weight, delay = map(torch.cat, zip(*parts, strict=True))
        order = (source * self.populations[post].size + target).argsort()
        weights, delays = (
            v[0] if len(v) and (v == v[0]).all() else v[order] for v in (weight, delay)
        )
        edges = st.EdgeList(source[order], target[order])
        self.connect(
            pre, post, connector=edges, weight=weights, delay=delays, synapse=synapse, name=name
        )

    def _copy(self, pre: str, post: str, weight: float, delay: float) -> None:
        synapse = RETINA_CELL.synapse()
        self.connect(
            pre, post, connector=st.OneToOne(), weight=weight, delay=delay, synapse=synapse
        )

    def _add_bipolars(self, maps: Sequence[Map], kernels: Sequence[Tensor], gain: float) -> None:
        pixels = st.Grid(*self.image_shape)
        parts = [
            through(gain * by_channel(kernel)[:, channel, None], plane, cells, delay=3.0)
            for cells, kernel in zip(maps, kernels, strict=True)
            for channel, plane in enumerate(stacked([pixels] * CHANNELS))
        ]
        self._add_cells("bipolar", maps)
        self._join("events", "bipolar", parts, RETINA_CELL.synapse())

    def _add_ganglions(
        self, centre: str, maps: Sequence[Map], surrounds: Sequence[Tensor] | None, gain: float
    ) -> None:
        """Connect `centre` to `ganglion`, directly and through faster, inhibitory amacrines."""
        self._add_cells("ganglion", maps)
        self._copy(centre, "ganglion", gain, delay=3.0)
        if surrounds is None:
            return
        self._add_cells("amacrine", maps)
        self._copy(centre, "amacrine", gain, delay=1.0)
        parts = [
            through(LATERAL_GAIN * gain * by_channel(kernel), cells, cells)
            for cells, kernel in zip(maps, surrounds, strict=True)
        ]
        self._join("amacrine", "ganglion", parts, RETINA_CELL.synapse())
