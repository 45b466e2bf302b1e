"""Figures. They are built without pyplot, so they need no display and leave no global state."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from spiketorch._core.time import whole_steps
from spiketorch.data.tables.magic import FALSE_POSITIVE_RATES
from spiketorch.experiment.plain_text import drawable, make_plain
from spiketorch.experiment.roc import Roc

if TYPE_CHECKING:
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

    from spiketorch import SpikeTrains

__all__ = [
    "accuracy_against_operations",
    "activity",
    "blank",
    "confusion",
    "fields",
    "histograms",
    "learning_curves",
    "name_ticks",
    "raster",
    "roc",
    "tile",
    "weights_over_training",
]


def tile(weights: Tensor) -> np.ndarray:
    """Lay out `weights` [units, pixels] as a grid of square images in 0-1, each scaled alone.

    A weight of zero becomes 0, or 0.5 if any weight is negative. If `pixels` is not a square
    number, the result is the scaled matrix itself.
    """
    values = weights.detach().cpu().float().numpy()
    values = values / np.abs(values).max(1, keepdims=True).clip(min=1e-12)
    zero = 0.5 if values.min() < 0 else 0.0
    values = zero + (1 - zero) * values
    units, side = len(values), math.isqrt(values.shape[1])
    if side * side != values.shape[1]:
        return values
    columns = math.ceil(math.sqrt(units))
    rows = math.ceil(units / columns)
    grid = np.full((rows * columns, side + 1, side + 1), zero, dtype=np.float32)
    grid[:units, :side, :side] = values.reshape(units, side, side)
    cells = grid.reshape(rows, columns, side + 1, side + 1).swapaxes(1, 2)
    return cells.reshape(rows * (side + 1), columns * (side + 1))[:-1, :-1]


def fields(weights: Tensor, limit: int = 400) -> "Figure":
    """The input weights [units, pixels] of the first `limit` units, as images."""
    shown = weights[:limit]
    figure = blank(7, 7.3)
    axes = figure.subplots()
    picture, colours = tile(shown), "RdBu_r" if shown.min() < 0 else "gray_r"
    # Smoothing an enlarged picture only blurs it, and makes its file several times as large.
    smoothing = "nearest" if max(picture.shape) <= 370 else None
    axes.imshow(picture, cmap=colours, vmin=0, vmax=1, interpolation=smoothing)
    axes.set_title(f"Input weights of {len(shown):,} of {len(weights):,} units")
    axes.set_axis_off()
    return figure


def confusion(counts: Tensor, classes: Sequence[str]) -> "Figure":
    """A matrix from `experiment.confusion`, with its counts written in."""
    values = counts.numpy()
    figure = blank(6.5, 5.5)
    axes = figure.subplots()
    axes.imshow(values, cmap="Blues")
    for (row, column), count in np.ndenumerate(values):
        if count and len(classes) <= 30:  # with more, the numbers would overlap
            colour = "white" if count > values.max() / 2 else "black"
            axes.text(column, row, str(count), ha="center", va="center", color=colour, size=8)
    name_ticks(axes.xaxis, [*classes, "none"])
    name_ticks(axes.yaxis, classes)
    axes.tick_params("x", rotation=90 if max(map(len, classes)) > 3 else 0)
    axes.set(xlabel="predicted class", ylabel="true class")
    return figure


def name_ticks(axis: "Axis", names: Sequence[str]) -> None:
    """Label positions 0, 1, ... as plain text, whatever the names hold. Up to 40 are shown."""
    step = math.ceil(len(names) / 40)
    axis.set_ticks(range(0, len(names), step), [drawable(name) for name in names[::step]])
    make_plain(axis.get_ticklabels())


def roc(panels: Mapping[str, Mapping[str, Roc]]) -> "Figure":
    """ROC curves, as `{panel title: {curve name: curve}}`. Dots mark the rates of `roc_metrics`."""
    columns = min(len(panels), 2)
    rows = math.ceil(len(panels) / columns)
    figure = blank(5.6 * columns, 5.2 * rows)
    for index, (title, curves) in enumerate(panels.items(), 1):
        axes, lines = figure.add_subplot(rows, columns, index), []
        axes.plot([0, 1], [0, 1], ":", color="grey")
        for curve in curves.values():
            lines += axes.plot(curve.false_positive, curve.true_positive)
            marked = [curve.at(rate) for rate in FALSE_POSITIVE_RATES]
            axes.plot(FALSE_POSITIVE_RATES, marked, ".", color=lines[-1].get_color())
        axes.set(xlabel="false-positive rate", ylabel="true-positive rate")
        axes.grid(alpha=0.3)
        make_plain([axes.set_title(drawable(title))])
        if len(curves) <= 10:  # then the colours repeat
            # Named afterwards, since a legend may drop a label that starts with an underscore.
            texts = axes.legend(lines, ["-"] * len(lines), loc="lower right", fontsize=9).texts
            for text, (name, curve) in zip(texts, curves.items(), strict=True):
                text.set_text(f"{drawable(name)}, AUC {curve.auc:.3f}")
            make_plain(texts)
    return figure


def raster(spikes: Mapping[str, Tensor], dt: float) -> "Figure":
    """One panel for each population's `spikes` [steps, neurons]; `dt` in ms."""
    figure = blank(7, 1 + 1.6 * len(spikes))
    panels = figure.subplots(len(spikes), sharex=True, squeeze=False)[:, 0]
    for axes, (name, population) in zip(panels, spikes.items(), strict=True):
        steps, neurons = population.cpu().nonzero().T.numpy()
        length, size = population.shape
        if length <= 20:  # dots would merge into a column, so each spike is as wide as its step
            ends = (steps - 0.4) * dt, (steps + 0.4) * dt
            axes.hlines(neurons, *ends, color="black", linewidth=min(100 / size, 2))
            axes.set_xticks(dt * np.arange(0, length, 1 + length // 10))
        else:
            area = 3 if len(steps) > 300 else 14
            axes.scatter(steps * dt, neurons, s=area, c="black", linewidths=0)
        axes.set(ylabel=name, xlim=(-dt / 2, (length - 0.5) * dt))
        axes.set_ylim(-1 - 0.03 * size, 1.03 * size)
    panels[0].set_title("Spikes for one sample")
    panels[-1].set_xlabel("time (ms)")
    return figure


def activity(
    trains: Mapping[str, "SpikeTrains"], *, last: float = 500.0, window: float = 1.0
) -> "Figure":
    """For sample 0, a raster of up to 200 neurons of each population, above population rates.

    Args:
        last: how much of the end to show, in ms.
        window: the length of the population rate's windows, in ms.
    """
    figure = blank(8, 2.2 + 2 * len(trains))
    *rasters, below = figure.subplots(len(trains) + 1, sharex=True)
    for index, (axes, (name, whole)) in enumerate(zip(rasters, trains.items(), strict=True)):
        end, colour = whole.start + whole.duration, f"C{index}"
        part = whole.between(max(whole.start, end - last))
        stride = -(-part.shape[2] // 200)
        _, sample, neuron = part.events.cpu().unbind(1)
        shown = (sample == 0) & (neuron % stride == 0)
        axes.scatter(part.times.cpu()[shown], neuron[shown] // stride, s=3, c=colour, linewidths=0)
        axes.set(ylabel=f"{name} neuron", xlim=(part.start, end))
        rows = -(-part.shape[2] // stride)
        axes.set_ylim(-0.5 - 0.02 * rows, 1.02 * rows - 0.5)
        axes.locator_params(axis="y", integer=True)
        width = min(max(whole_steps(window, part.dt), 1), part.shape[0]) * part.dt
        rate = part.population_rate(width)[:, 0].cpu().numpy()
        below.stairs(rate, part.start + width * np.arange(len(rate) + 1), color=colour, label=name)
    below.set(xlabel="time (ms)", ylabel="population rate (Hz)", ylim=(0, None))
    below.legend(loc="upper right")
    return figure


def histograms(samples: Mapping[str, Tensor]) -> "Figure":
    """One histogram for each entry of `{axis label: values}`. NaN is left out."""
    figure = blank(3.6 * len(samples), 3)
    panels = figure.subplots(1, len(samples), squeeze=False)[0]
    for axes, (label, values) in zip(panels, samples.items(), strict=True):
        finite = values.detach()[values.isfinite()].double().cpu().numpy()
        counts, edges = np.histogram(finite, bins=30)
        axes.stairs(100 * counts / max(len(finite), 1), edges, fill=True)
        axes.set(xlabel=label, ylabel="share (%)")
    return figure


def weights_over_training(history: Sequence[Mapping[str, float]]) -> "Figure":
    """The spread and the utilisation of the weights, from the metric `weights_over_training`."""
    series = {key: [point[key] for point in history] for key in history[0]}
    figure = blank(9, 3.5)
    spread, used = figure.subplots(1, 2)
    steps = series["presentations"]
    spread.fill_between(steps, series["p5"], series["p95"], alpha=0.3, label="5th-95th percentile")
    spread.plot(steps, series["median"], label="median")
    spread.set(xlabel="presentations", ylabel="weight")
    spread.legend()
    used.plot(steps, [100 * share for share in series["utilisation"]], marker=".")
    used.set(xlabel="presentations", ylabel="utilisation (%)", ylim=(0, 100))
    for axes in (spread, used):
        axes.locator_params(axis="x", nbins=5)
    return figure


def learning_curves(curves: Mapping[str, Sequence[Mapping[str, Any]]]) -> "Figure":
    """Accuracy against the size of the training set, with one curve for each model.

    Each point of a curve is a dict with `accuracy`, and `train_images` or `train_rows`. Points
    from `over_seeds` get error bars.
    """
    unit = "rows" if any("train_rows" in curve[0] for curve in curves.values()) else "images"
    figure = blank(6.5, 4.2)
    axes = figure.subplots()
    axes.set_xscale("log")
    for name, curve in curves.items():
        sizes = [point[f"train_{unit}"] for point in curve]
        accuracy = [100 * point["accuracy"] for point in curve]
        margins = [100 * _margin(point, "accuracy") for point in curve]
        axes.errorbar(sizes, accuracy, margins, marker="o", label=name)
        axes.set_xticks(sizes, [f"{size:,}" for size in sizes])
        axes.set_xlim(min(sizes) / 1.15, max(sizes) * 1.15)  # one size alone has no range
    axes.minorticks_off()
    axes.set(xlabel=f"training {unit}", ylabel="accuracy (%)")
    axes.grid(alpha=0.3)
    axes.legend()
    return figure


def accuracy_against_operations(models: Mapping[str, Mapping[str, Any]]) -> "Figure":
    """Each model's `accuracy` against its `operations_per_sample`, with any intervals."""
    figure = blank(6.5, 4.2)
    axes = figure.subplots()
    for name, metrics in models.items():
        x, y = metrics["operations_per_sample"], 100 * metrics["accuracy"]
        across, up = _margin(metrics, "operations_per_sample"), 100 * _margin(metrics, "accuracy")
        axes.errorbar(x, y, up, across, marker="o")
        axes.annotate(name, (x, y), xytext=(6, 5), textcoords="offset points")
    axes.set(xscale="log", xlabel="synaptic operations per sample", ylabel="accuracy (%)")
    axes.margins(0.2)
    axes.grid(alpha=0.3)
    return figure


def _margin(metrics: Mapping[str, Any], key: str) -> float:
    low, high = metrics.get("intervals", {}).get(key, (0, 0))
    return (high - low) / 2


def blank(width: float, height: float) -> "Figure":
    """An empty figure of that size in inches, in the style of the others."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), dpi=110, layout="constrained")
