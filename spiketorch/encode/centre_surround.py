"""Four layers of centre-surround cells over an image, and the greedy choice among them."""

from __future__ import annotations

import bisect
import itertools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from spiketorch._core.memory_guard import require_memory


class Layer(NamedTuple):
    sign: int  # of the centre
    width: int  # pixels, odd
    sigma: float  # of the centre, pixels
    surround: float  # its sigma over the centre's
    stride: tuple[int, int]


_FINE = Layer(-1, 3, 0.8, 6.7, (1, 1)), Layer(1, 11, 1.04, 6.7, (1, 1))
KERNELS = {
    "small": (*_FINE, Layer(-1, 21, 2.1, 4.8, (3, 5)), Layer(1, 45, 3.3, 4.8, (3, 5))),
    "large": (*_FINE, Layer(-1, 61, 8.0, 4.8, (3, 5)), Layer(1, 243, 10.4, 4.8, (3, 5))),
}
_NOISE = 1e-9  # a flat image leaves responses of rounding error, which are no spikes
# Two layers' overlap, and for each row and each column of the first, what `_in_reach` gives.
_Link = tuple[np.ndarray, list[tuple[slice, slice]], list[tuple[slice, slice]]]


class Cells:
    """The cells of `layers` on an image of `size`, numbered by layer, row and column.

    A kernel is a sum of two separable terms, w·g gᵀ, so filtering is a product with one matrix an
    axis, whatever the kernel's width. All is float64, on the CPU.
    """

    def __init__(self, layers: tuple[Layer, ...], size: tuple[int, int]) -> None:
        what = f"the filters for images of {size[0]:,} × {size[1]:,}"
        require_memory(64 * (size[0] ** 2 + size[1] ** 2), what, "use smaller images")
        self.size, strides = size, [layer.stride for layer in layers]
        self.shapes = [(-(-size[0] // rows), -(-size[1] // cols)) for rows, cols in strides]
        self.starts = [0, *itertools.accumulate(map(math.prod, self.shapes))]
        terms = [_terms(layer) for layer in layers]
        self._filters = [
            [
                (w * _placed(g, size[0], stride[0]), _placed(g, size[1], stride[1]))
                for w, g in layer_terms
            ]
            for layer_terms, stride in zip(terms, strides, strict=True)
        ]
        self._links = [[self._link(fired, other) for other in layers] for fired in layers]

    def responses(self, images: Tensor) -> Tensor:
        """⟨image, K⟩ with zero padding: [n, height, width] to [n, cells]."""
        layers = ((down @ images @ across.T for down, across in pair) for pair in self._filters)
        return torch.cat([(centre + surround).flatten(1) for centre, surround in layers], 1)

    def image(self, values: Tensor) -> Tensor:
        """Σ value·K: [n, cells] to [n, height, width]."""
        total = values.new_zeros(len(values), *self.size)
        for index, pair in enumerate(self._filters):
            layer = values[:, self.starts[index] : self.starts[index + 1]]
            for down, across in pair:
                total = total + down.T @ layer.unflatten(1, self.shapes[index]) @ across
        return total

    def choose(self, responses: Tensor, count: int, correct: bool) -> tuple[Tensor, Tensor]:
        """The cells [n, count] in order of firing, and their values; then −1 and 0."""
        if correct:
            cells, values = (
                np.zeros((len(responses), count), int),
                np.zeros((len(responses), count)),
            )
            for sample in zip(responses.numpy().copy(), cells, values, strict=True):
                self._pursue(*sample)
            order, found = torch.from_numpy(cells).long(), torch.from_numpy(values)
        else:
            found, order = (
                each[:, :count] for each in responses.sort(stable=True, descending=True)
            )
        return order.masked_fill(found <= _NOISE, -1), found.masked_fill(found <= _NOISE, 0)

    def _pursue(self, responses: np.ndarray, cells: np.ndarray, values: np.ndarray) -> None:
        # Each choice waits for the last and touches few cells, so NumPy's cheaper calls decide.
        parts = np.split(responses, self.starts[1:-1])
        layers = [part.reshape(shape) for part, shape in zip(parts, self.shapes, strict=True)]
        for rank in range(len(cells)):
            cell = int(responses.argmax())
            value = float(responses[cell])
            if value <= _NOISE:
                return
            cells[rank], values[rank], responses[cell] = cell, value, -np.inf
            own = bisect.bisect(self.starts, cell) - 1
            row, column = divmod(cell - self.starts[own], self.shapes[own][1])
            for layer, (overlap, by_row, by_column) in zip(layers, self._links[own], strict=True):
                (rows, down), (columns, across) = by_row[row], by_column[column]
                layer[rows, columns] -= value * overlap[down, across]

    def _link(self, fired: Layer, other: Layer) -> _Link:
        overlap = _overlap(_terms(fired), _terms(other))
        by_row, by_column = (
            [_in_reach(pixel, len(overlap) // 2, stride, length) for pixel in range(0, length, own)]
            for length, own, stride in zip(self.size, fired.stride, other.stride, strict=True)
        )
        return overlap, by_row, by_column


def _terms(layer: Layer) -> list[tuple[float, np.ndarray]]:
    """(w, g) for the centre and the surround, such that Σ w·g gᵀ has sum 0 and length 1."""
    offsets = np.arange(layer.width) - layer.width // 2
    bells = (np.exp(-0.5 * (offsets / (layer.sigma * k)) ** 2) for k in (1, layer.surround))
    centre, surround = (bell / bell.sum() for bell in bells)
    gain = layer.sign / float(
        np.linalg.norm(np.outer(centre, centre) - np.outer(surround, surround))
    )
    return [(gain, centre), (-gain, surround)]


def _placed(profile: np.ndarray, length: int, stride: int) -> Tensor:
    """[sites, pixels]: `profile` centred on every `stride`-th pixel."""
    index = np.arange(length) - np.arange(0, length, stride)[:, None] + len(profile) // 2
    return torch.from_numpy(np.append(profile, 0)[index.clip(-1, len(profile))])


def _overlap(a: list[tuple[float, np.ndarray]], b: list[tuple[float, np.ndarray]]) -> np.ndarray:
    """⟨Ka, Kb⟩ at every displacement; the middle is none."""
    pairs = [(v * w, np.convolve(f, g)) for v, f in a for w, g in b]
    return np.sum([weight * np.outer(both, both) for weight, both in pairs], 0)


def _in_reach(pixel: int, reach: int, stride: int, length: int) -> tuple[slice, slice]:
    """Along one axis, the sites within `reach` of `pixel`, and their entries in an overlap."""
    first, stop = max(-((reach - pixel) // stride), 0), min(pixel + reach, length - 1) // stride + 1
    start = first * stride - pixel + reach
    return slice(first, stop), slice(start, start + (stop - first) * stride, stride)
