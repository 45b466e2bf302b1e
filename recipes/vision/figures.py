"""The figures of the stages."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

import spiketorch as st
from spiketorch import experiment as ex
from spiketorch.models import GaborMaps, OrientationMaps

from . import ball, maps, pictures
from .checks import DT, LAGS, SLOW_AT, Trace
from .teaching import Cached

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The stage dvs


def pixels(traces: dict[str, Trace]) -> "Figure":
    titles = {
        "ramp": "A ramp, no forgetting",
        "still": "A still pixel, retention 0.99",
        "flicker": "Flicker, fixed threshold",
        "adapting": "Flicker, adaptive threshold",
    }
    figure = ex.plots.blank(10, 6)
    for axes, (name, title) in zip(figure.subplots(2, 2).flat, titles.items(), strict=True):
        shown = Trace(*(series[: 256 if name == "ramp" else 100] for series in traces[name]))
        axes.plot(255 * shown.intensity, color="0.75", label="intensity I")
        axes.plot(255 * shown.reference, color="black", linewidth=1, label="reference R")
        if name in ("flicker", "adapting"):
            axes.plot(255 * shown.threshold, color="C2", label="threshold H")
        for sign, colour, marker, label in ((1, "C3", "^", "ON"), (-1, "C0", "v", "OFF")):
            at = (shown.event == sign).nonzero().flatten()
            axes.scatter(at, 255 * shown.intensity[at], 16, colour, marker, label=label, zorder=3)
        count = f"{int(traces[name].event.count_nonzero())} events in {len(traces[name].event)}"
        axes.set(title=f"{title}: {count} frames", xlabel="frame", ylabel="grey level")
        axes.title.set_fontsize(10)
        axes.locator_params(axis="x", integer=True)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure


# The stage rank-order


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
    figure = ex.plots.blank(12, 3.8)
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


# The stage retina


def shares(shares: Mapping[str, Mapping[float, float]]) -> "Figure":
    figure = ex.plots.blank(6.5, 4)
    axes = figure.subplots()
    for (circuit, by_gain), style in zip(shares.items(), ("o-", "x--", "s-"), strict=True):
        axes.plot(list(by_gain), [100 * share for share in by_gain.values()], style, label=circuit)
    axes.axhline(3.32, color="0.5", linestyle=":", label="published, whole")
    axes.set(xlabel="gain W, nA", ylabel="ganglion spikes, % of events", yscale="log")
    axes.set(ylim=(0.5, 150), yticks=[1, 10, 100], yticklabels=["1", "10", "100"])
    axes.set_title("The retina's output on 100 digits")
    axes.legend(loc="lower right")
    return figure


# The stage orientation


def tuning(net: OrientationMaps, angles: Sequence[int], spikes: Tensor) -> "Figure":
    figure = ex.plots.blank(8, 5.5)
    panels = figure.subplot_mosaic([list("abcd"), ["tuning"] * 4], height_ratios=[1, 2])
    axes = panels.pop("tuning")
    for k, (panel, angle) in enumerate(zip(panels.values(), net.angles, strict=True)):
        panel.imshow(net.kernels[k], cmap="Greys")
        panel.set(xticks=[], yticks=[], title=f"kernel of {angle:g}°")
        axes.plot(angles, spikes[:, k], ".-", label=f"{angle:g}°")
    axes.set(
        xlabel="a flashed bar's angle, degrees", ylabel="mean spikes", xticks=range(0, 181, 45)
    )
    axes.legend(title="map", loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


# The stage motion


def detections(flight: ball.Flight, spikes: Mapping[str, Tensor]) -> "Figure":
    shown = min(len(flight.run), 360)
    seconds = np.arange(shown) / ball.FRAME_RATE
    figure = ex.plots.blank(10, 1 + 2 * len(spikes))
    panels = figure.subplots(len(spikes), sharex=True)
    for axes, (name, counts) in zip(panels, spikes.items(), strict=True):
        for way in range(4):
            goes, fired = flight.heading[:shown, way].numpy(), counts[:shown, way].numpy()
            axes.fill_between(seconds, way - 0.4, way + 0.4, goes, step="mid", color="0.88")
            for true, colour in ((True, "C0"), (False, "C3")):
                at = (goes == true) & (fired > 0)
                half = 0.08 * np.minimum(fired[at], 5)
                axes.vlines(seconds[at], way - half, way + half, colour, linewidth=1.2)
        axes.set(yticks=range(4), yticklabels=ball.NAMES, ylim=(3.6, -0.6))
        axes.set_title(f"{name}: precision {ball.score(flight, counts)['precision']:.1%}", size=10)
    panels[-1].set(xlabel="s", xlim=(0, shown / ball.FRAME_RATE))
    figure.suptitle("Spikes in each frame, true (blue) and false (red); grey is the ball's heading")
    return figure


def product_cells(out: st.Recording) -> "Figure":
    figure = ex.plots.blank(8, 3.5)
    axes, v = figure.subplots(), out["cells.v"][:, 0].cpu()
    for lag in (-2, 50, 100, 200, 300):
        k = LAGS.index(lag)
        label = f"{lag} ms: {'fires' if out['cells.count'][0, k] else 'silent'}"
        axes.plot(torch.arange(len(v)) * DT - SLOW_AT, v[:, k], label=label)
    axes.axhline(-55, color="0.5", linestyle=":", label="threshold")
    axes.set(xlabel="ms after the slow spike", ylabel="v, mV", title="Five product cells")
    axes.legend(title="fast spike at", loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


# The stage digits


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


def front_end(front: GaborMaps, images: Tensor, cached: Mapping[str, Cached]) -> "Figure":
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
