"""The figures of the stage rank-order."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from spiketorch.experiment import plots
from spiketorch.recipes._vision import pictures

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PHOTOGRAPHS = "camera", "astronaut", "grass", "gravel", "brick"
_LAYERS = "1: OFF, 3 px", "2: ON, 11 px", "3: OFF, 21 px", "4: ON, 45 px"


def outlined(scene: Tensor, corner: Tensor, size: tuple[int, int]) -> np.ndarray:
    """A picture of `scene` with the view at `corner` framed."""
    picture, (top, left) = pictures.grey(scene).copy(), corner.tolist()
    view = picture[top : top + size[0], left : left + size[1]]
    view[:2] = view[-2:] = view[:, :2] = view[:, -2:] = (255, 190, 0)
    return picture


def reconstructions(
    photographs: Tensor, decoded: Mapping[str, Tensor], budgets: Sequence[int]
) -> "Figure":
    ten = budgets.index(10)
    images = [*decoded["corrected"], decoded["order_only"][ten], decoded["uncorrected"][ten]]
    means = photographs.mean((1, 2), keepdim=True)
    rows = pictures.grey(torch.stack([photographs, *(image + means for image in images)], 1))
    columns = ["original", *(f"{budget}% of the cells" for budget in budgets)]
    columns += ["10%, order only", "10%, uncorrected"]
    title = "Photographs decoded from their first spikes, with the mean added back"
    return pictures.grid(dict(zip(_PHOTOGRAPHS, rows, strict=True)), columns, title)


def curves(
    correlations: Mapping[str, Tensor],
    budgets: Sequence[int],
    from_rest: Tensor,
    after_saccade: Tensor,
) -> "Figure":
    figure = plots.blank(12, 3.8)
    quality, *panels = figure.subplots(1, 3)
    for (name, values), style in zip(correlations.items(), ("-", "--", ":"), strict=True):
        quality.plot(budgets, values.mean(1), f"k{style}o", label=name.replace("_", " "))
    quality.set(xscale="log", xlabel="budget (% of the cells)", ylabel="correlation")
    quality.set_xticks(budgets, map(str, budgets))
    quality.set_title("Decoded against original")
    quality.minorticks_off()
    quality.legend()
    for axes, shares, title, label in (
        (panels[0], from_rest, "Layers under jitter", "frame"),
        (panels[1], after_saccade, "Layers after a saccade", "frames since the saccade"),
    ):
        axes.plot(100 * shares, marker=".", label=_LAYERS)
        axes.set(title=title, xlabel=label, ylabel="share of the spikes (%)", ylim=(0, 100))
    panels[0].legend(ncols=2)
    return figure
