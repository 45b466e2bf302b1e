"""Topographic patterns between grids of neurons (Pineda García 2019, chapter 4)."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from spiketorch._core.memory_guard import require_synapse_memory
from spiketorch.network.connectors.base import (
    Ends,
    Pair,
    Rows,
    SparseConnector,
    checked_probability,
    whole_number,
    whole_pair,
)

_PAIRS_AT_ONCE = 1 << 21


class Grid:
    """Where a population's neurons lie in an image of `height` × `width` pixels.

    On each axis, site i lies at `offset` + i·`step`. A site holds `cells` neurons, and neuron
    (row·columns + column)·cells + k is the kth of its site.

    Attributes:
        shape: the rows and columns of sites.
        size: the number of neurons.
    """

    def __init__(
        self, height: int, width: int, *, offset: Pair = 0, step: Pair = 1, cells: int = 1
    ) -> None:
        extent = whole_pair("a grid's height and width", (height, width), at_least=1)
        self.offset = whole_pair("a grid's offset", offset, at_least=0)
        self.step = whole_pair("a grid's step", step, at_least=1)
        self.cells = whole_number("a grid's cells", cells, at_least=1)
        rows, columns = ((extent[a] - self.offset[a] - 1) // self.step[a] + 1 for a in (0, 1))
        if min(rows, columns) < 1:
            raise ValueError(
                f"an offset of {offset} leaves no site in {height} × {width} pixels; use a smaller "
                "offset"
            )
        self.shape = (rows, columns)
        self.size = rows * columns * self.cells

    def _positions(self, neurons: Tensor) -> tuple[Tensor, Tensor]:
        site = neurons // self.cells
        row, column = site // self.shape[1], site % self.shape[1]
        return self.offset[0] + row * self.step[0], self.offset[1] + column * self.step[1]

    def _sites_near(self, axis: int, positions: Tensor, reach: int) -> tuple[Tensor, Tensor]:
        """For each position, candidate sites [n, k] and whether each lies within `reach`."""
        offset, step, sites = self.offset[axis], self.step[axis], self.shape[axis]
        lowest = (-((offset + reach - positions) // step)).clamp(min=0)
        near = lowest[:, None] + torch.arange(min(2 * reach // step + 1, sites))
        return near, (near < sites) & (offset + near * step <= positions[:, None] + reach)


class _Topographic(SparseConnector):
    def __init__(self, pre: Grid, post: Grid, reach: tuple[int, int], share: float = 1.0) -> None:
        if not (isinstance(pre, Grid) and isinstance(post, Grid)):
            raise TypeError(f"{type(self).__name__} takes two grids, such as st.Grid(28, 28)")
        self.pre, self.post, self._reach, self._share = pre, post, reach, share

    def _keep(self, source: Tensor, target: Tensor, ends: Ends) -> Tensor | slice:
        return slice(None)

    def _displacements(self, source: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        here, there = self.pre._positions(source), self.post._positions(target)
        return here[0] - there[0], here[1] - there[1]

    def _draw(self, ends: Ends) -> Rows:
        pre, post = self.pre, self.post
        if (pre.size, post.size) != ends[:2]:
            raise ValueError(
                f"the grids of {self!r} hold {pre.size} and {post.size} neurons, but the "
                f"populations have {ends.sources} and {ends.targets}; add each population with "
                "size=grid.size"
            )
        spans = (min(2 * self._reach[a] // post.step[a] + 1, post.shape[a]) for a in (0, 1))
        candidates = math.prod(spans) * post.cells
        require_synapse_memory(round(pre.size * candidates * self._share), bytes_each=8)
        counts, targets = [], []
        for sources in torch.arange(pre.size).split(max(1, _PAIRS_AT_ONCE // candidates)):
            (row, row_fits), (column, column_fits) = (
                post._sites_near(axis, position, self._reach[axis])
                for axis, position in enumerate(pre._positions(sources))
            )
            fits = row_fits[:, :, None, None] & column_fits[:, None, :, None]
            n, r, c, cell = fits.expand(-1, -1, -1, post.cells).nonzero(as_tuple=True)
            target = (row[n, r] * post.shape[1] + column[n, c]) * post.cells + cell
            kept = self._keep(sources[n], target, ends)
            counts.append(n[kept].bincount(minlength=len(sources)))
            targets.append(target[kept].int())
        return Rows(torch.cat(counts), torch.cat(targets))

    def _per_synapse(self, what: str, values: Tensor, rows: Rows) -> Tensor:
        if values.ndim < 2:
            return values
        window = [2 * reach + 1 for reach in self._reach]
        by_cell = [self.post.cells, self.pre.cells, *window]
        if list(values.shape) not in (window, by_cell):
            raise ValueError(
                f"{what} has shape {list(values.shape)}; a kernel must be {window}, "
                f"or {by_cell} (post cell, pre cell, row, column)"
            )
        if values.requires_grad:
            raise ValueError(
                f"{what} is a kernel that requires gradients, but each synapse gets a copy; "
                "to learn one shared kernel, use st.Convolution"
            )
        source, target = torch.repeat_interleave(rows.counts), rows.targets.long()
        down, across = self._displacements(source, target)
        cells = target % self.post.cells, source % self.pre.cells
        return values.expand(by_cell)[*cells, down + self._reach[0], across + self._reach[1]]


class Kernel(_Topographic):
    """Joins the neurons of two grids that lie within ⌊`size`/2⌋ pixels on both axes.

    Weights and delays may be kernels [size, size], indexed by the position of the source minus
    that of the target: a cross-correlation with zero padding. Each synapse gets its own copy.
    """

    def __init__(self, pre: Grid, post: Grid, size: Pair) -> None:
        self.size = whole_pair("a kernel's size", size, at_least=1)
        if not all(length % 2 for length in self.size):
            raise ValueError(f"a kernel needs a centre, so its size must be odd, not {size}")
        super().__init__(pre, post, (self.size[0] // 2, self.size[1] // 2))

    def __repr__(self) -> str:
        return f"Kernel(size={self.size})"


class WithinRadius(_Topographic):
    """Joins each pair within a Euclidean distance of `radius` pixels, with probability `p`.

    Weights and delays may be kernels of size 2⌊radius⌋ + 1, as for `Kernel`. The other arguments
    are those of `FixedProbability`.
    """

    def __init__(
        self,
        pre: Grid,
        post: Grid,
        radius: float,
        *,
        p: float = 1.0,
        self_connections: bool = True,
        generator: torch.Generator | None = None,
    ) -> None:
        if not 0 <= radius < 2**31:
            raise ValueError(f"the radius must be finite and not negative, but is {radius}")
        self.radius, self.p = radius, checked_probability(p)
        self.self_connections, self._generator = self_connections, generator
        super().__init__(pre, post, (int(radius), int(radius)), share=p)

    def _keep(self, source: Tensor, target: Tensor, ends: Ends) -> Tensor:
        down, across = self._displacements(source, target)
        kept = (down * down + across * across).double().sqrt() <= self.radius
        if self.p < 1:
            kept &= torch.rand(len(kept), dtype=torch.float64, generator=self._generator) < self.p
        if not self.self_connections and ends.diagonal is not None:
            kept &= target != source + ends.diagonal
        return kept

    def __repr__(self) -> str:
        return f"WithinRadius({self.radius:g}, p={self.p:g})"
