"""The pictures of the stage digits."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

import spiketorch as st
from spiketorch import experiment as ex
from spiketorch.models import GaborMaps
from spiketorch.recipes._vision import maps, pictures

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from spiketorch.recipes._vision.digits_teaching import Cached

_SHAPE = (32, 32)


def _by_scale(values: Tensor, grids: Sequence[st.Grid]) -> list[Tensor]:
    """[n, cells] as an image [n, 32, 32] for each scale, summed over the cells of a site."""
    parts = values.split([grid.size for grid in grids], 1)
    return [
        maps.in_pixels(part.unflatten(1, (*grid.shape, grid.cells)).sum(-1), grid, _SHAPE)
        for part, grid in zip(parts, grids, strict=True)
    ]


def _signed(images: Tensor) -> np.ndarray:
    from matplotlib import colormaps

    scaled = images / images.abs().max().clamp(min=1e-12)
    return colormaps["RdBu_r"]((0.5 + scaled / 2).numpy(), bytes=True)[..., :3]


def front_end(front: GaborMaps, images: Tensor, cached: Mapping[str, "Cached"]) -> "Figure":
    """What the learners are given for `images`, the first digits of `cached`."""
    padded = torch.nn.functional.pad(images.view(-1, 28, 28) / 255, [2] * 4)
    rows = {"digit": pictures.grey(padded)}
    for name, grids in {"relay": front.relay_grids, "gabor": front.grids}.items():
        counts = torch.stack([cached[name].counts(digit) for digit in range(len(images))])
        for k, scale in enumerate(_by_scale(counts, grids), 1):
            rows[f"{name} {k}"] = pictures.grey(scale / scale.max().clamp(min=1))
    title = "Spikes at each site of each scale; white is a row's most"
    return pictures.grid(rows, [""] * len(images), title)


def changes(
    change: Tensor, inputs: Tensor, grids: Sequence[st.Grid], classes: Sequence[str]
) -> "Figure":
    """Each class's mean input and weight change, both [classes, features]."""
    scales = zip(*(_by_scale(v - v.mean(0), grids) for v in (inputs, change)), strict=True)
    rows: dict[str, np.ndarray] = {}
    for k, (given, learned) in enumerate(scales, 1):
        rows |= {f"input {k}": _signed(given), f"learned {k}": _signed(learned)}
    title = "Mean input and weight change at each scale: red above the classes' mean, blue below"
    return pictures.grid(rows, classes, title)


def likeness(correlations: Tensor, classes: Sequence[str]) -> "Figure":
    figure = ex.plots.blank(5.6, 4.6)
    axes = figure.subplots()
    image = axes.imshow(correlations.numpy(), cmap="RdBu_r", vmin=-1, vmax=1)
    figure.colorbar(image, label="correlation")
    ex.plots.name_ticks(axes.xaxis, classes)
    ex.plots.name_ticks(axes.yaxis, classes)
    axes.set(xlabel="mean input of class", ylabel="weight change of class")
    return figure
