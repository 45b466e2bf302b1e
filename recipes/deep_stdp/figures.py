"""The figure of the filters."""

from typing import TYPE_CHECKING

from torch import Tensor

from spiketorch import experiment as ex

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def forming(drawings: list[dict[int, Tensor]]) -> "Figure":
    """The first filters of each layer, at four points of its training."""
    figure = ex.plots.blank(11, 6)
    for depth, (row, drawn) in enumerate(zip(figure.subplots(2, 4), drawings, strict=True), 1):
        moments = list(drawn)
        for axes, share in zip(row, (0, 1 / 2, 3 / 4, 1), strict=True):
            done = moments[round(share * (len(moments) - 1))]
            axes.imshow(ex.plots.tile(drawn[done][:49]), cmap="RdBu_r", vmin=0, vmax=1)
            axes.set_title(f"Layer {depth}, {done:,} images")
            axes.set_axis_off()
    return figure
