"""The figures of the recipe `dvdt`."""

from collections.abc import Mapping

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from spiketorch.experiment.plots import blank

from .lesson import Layer

WINDOW_TITLES = {
    "lif": "LIF",
    "unfiltered": "LIF, unfiltered",
    "izhikevich": "Izhikevich, cap 30 mV",
    "low-cap": "Izhikevich, cap −30 mV",
}


def windows(curves: Mapping[str, tuple[Tensor, Tensor]], lags: Tensor) -> Figure:
    """The mean slope by lag: in all steps, and in those in which the driving input arrives."""
    figure = blank(11, 3.4)
    panels = figure.subplots(1, len(curves))
    for axes, (name, (probe, driving)) in zip(panels, curves.items(), strict=True):
        axes.bar(lags, probe, 1.0, color=np.where(probe > 0, "C3", "C0"))
        axes.plot(lags, driving, "k.", markersize=3)
        axes.axhline(0, color="black", linewidth=0.5)
        axes.set_title(WINDOW_TITLES[name], size=10)
    panels[0].set_ylabel("mean slope, Δw/α (mV/ms)")
    figure.supxlabel("arrival less spike time (ms)", size=10)
    figure.suptitle("Bars: an input too weak to matter. Dots: the input that drives it.", size=10)
    return figure


def signals(gains: Tensor, currents: Tensor, arrival: int) -> Figure:
    """The effect of one lateral spike and of one φ spike, which arrive in the step `arrival`."""
    figure = blank(9, 3.2)
    boost, phi = figure.subplots(1, 2)
    time = np.arange(len(currents)) - arrival
    for column, style in enumerate(("-", "--")):
        trend, level = ("rising", "falling")[column], ("below", "above")[column]
        boost.step(time[1:], gains[:, column], style, where="post", label=f"{trend} voltage")
        phi.step(time, currents[:, column], style, where="post", label=f"v {level} the gate")
    boost.set(xlabel="time from a lateral spike (ms)", ylabel="update, relative to no boost")
    boost.set_ylim(0, 2.2)
    phi.set(xlabel="time from a φ spike (ms)", ylabel="current into the cell")
    boost.legend(loc="lower center")
    phi.legend()
    return figure


def silent(runs: Mapping[str, tuple[Tensor, Tensor]]) -> Figure:
    """For each rule, the cells' voltages and mean weight changes, both [steps, cells]."""
    figure = blank(9, 5)
    columns = figure.subplots(2, len(runs), sharex=True, sharey="row").T
    for (top, bottom), (rule, (v, change)) in zip(columns, runs.items(), strict=True):
        top.plot(v, label=["firing cell", "firing cell", "silent cell"])
        top.axhline(-50, color="gray", linestyle=":", label="threshold")
        top.set_title(rule, size=10)
        bottom.plot(change)
        bottom.set_xlabel("time (ms)")
    columns[0, 0].set_ylabel("v (mV)")
    columns[0, 1].set_ylabel("mean change of weight (nA)")
    figure.legend(*top.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def lessons(
    layers: Mapping[str, Layer], *, own: Tensor | None = None, log_time: bool = False
) -> Figure:
    """For each layer, every cell's mean weights over time, above its final weights as images.

    Args:
        own: the diagonal that each guided cell is taught. Only those cells get lines.
    """
    figure = blank(min(3.3 * len(layers), 12), 4.1)
    grid = {"height_ratios": (4, 1), "wspace": 0.1}
    top, bottom = figure.subplots(2, len(layers), sharey="row", gridspec_kw=grid)
    for course, images, (title, layer) in zip(top, bottom, layers.items(), strict=True):
        _draw_course(course, layer, own)
        course.set_title(title, size=10)
        course.set(xlabel="time (s)", xmargin=0, ylim=(-0.03, 1.03))
        if log_time:
            course.set(xscale="log", xlim=(layer.every / 1000, None))
            course.xaxis.set_major_formatter("{x:g}")
        final = layer.history[-1].view(-1, 5, 5) / layer.w_max
        strip = torch.nn.functional.pad(final, (0, 1), value=torch.nan).transpose(0, 1)
        shades = images.imshow(strip.flatten(1)[:, :-1], "viridis", vmin=0, vmax=1)
        images.set_axis_off()
    top[0].set_ylabel("mean weight / w_max, by cell")
    figure.colorbar(shades, ax=bottom[-1], aspect=5, ticks=(0, 1))
    figure.supxlabel("final weights of the five cells / w_max", size=10)
    figure.legend(*course.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


def _draw_course(axes: Axes, layer: Layer, own: Tensor | None) -> None:
    first, second, off = (trace / layer.w_max for trace in layer.traces().values())
    lines = {"diagonal ╲": first, "diagonal ╱": second, "other pixels": off}
    if own is not None:
        first, second, off = (trace[:, : len(own)] for trace in lines.values())
        is_first = own == layer.first
        lines = {
            "own diagonal": torch.where(is_first, first, second),
            "other diagonal": torch.where(is_first, second, first),
            "other pixels": off,
        }
    seconds = np.arange(len(off)) * layer.every / 1000
    for (label, traces), colour in zip(lines.items(), ("C3", "C0", "gray"), strict=True):
        axes.plot(seconds, traces, color=colour, linewidth=0.8)[0].set_label(label)


def single_cell(runs: Mapping[float, tuple[Tensor, ...]], on: slice) -> Figure:
    """For each weight of φ, the voltages, weight changes and spikes, all [steps, repeats]."""
    figure = blank(11, 5)
    columns = figure.subplots(2, len(runs), sharex=True, sharey="row").T
    for (top, bottom), (phi, (v, changes, spikes)) in zip(columns, runs.items(), strict=True):
        top.plot(torch.where(spikes > 0, 30.0, v)[:, 0], linewidth=0.8)
        top.set_title(f"φ weight {phi:g}; shaded while φ fires", size=10)
        step, repeat = changes[:, :20].nonzero().T
        bottom.scatter(step, changes[step, repeat], s=10, alpha=0.5)
        bottom.axhline(0, color="black", linewidth=0.5)
        bottom.set_xlabel("time (ms)")
        for axes in (top, bottom):
            axes.axvspan(on.start, on.stop, color="C1", alpha=0.15, linewidth=0)
    columns[0, 0].set_ylabel("v in the first repeat (mV)")
    columns[0, 1].set_yscale("symlog", linthresh=0.01)
    columns[0, 1].set_ylabel("Δw in 20 repeats")
    return figure
