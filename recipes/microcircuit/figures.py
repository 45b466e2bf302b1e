"""The figures of `microcircuit`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import spiketorch as st
from spiketorch import experiment as ex

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RASTER_LENGTH, RASTER_ROWS = 400.0, 2000  # ms; neurons


def colour(name: str) -> str:
    return "C0" if name.endswith("E") else "C3"


def raster(trains: Mapping[str, st.SpikeTrains], sizes: Mapping[str, int]) -> "Figure":
    """The same share of every population, with the upper layers on top."""
    figure = ex.plots.blank(8, 6)
    axes = figure.subplots()
    share, top, middles = min(RASTER_ROWS / sum(sizes.values()), 1), 0, []
    for name, whole in trains.items():
        end = whole.start + whole.duration
        part = whole.between(max(whole.start, end - RASTER_LENGTH))
        rows, neuron = max(round(share * sizes[name]), 1), part.events[:, 2]
        shown = neuron < rows
        axes.scatter(part.times[shown], top + neuron[shown], s=3, c=colour(name), linewidths=0)
        middles.append(top + (rows - 1) / 2)
        top += rows
    axes.set(xlabel="time (ms)", xlim=(part.start, end), ylim=(top, -1))
    axes.set_yticks(middles, list(trains))
    axes.set_title(f"Spikes of {top:,} of {sum(sizes.values()):,} neurons")
    return figure


def statistics(result: ex.Simulated) -> "Figure":
    """The spread over each population's neurons. Triangles mark the means."""
    cvs = {name: trains.cv()[0] for name, trains in result.trains.items()}
    figure = ex.plots.blank(9, 3.6)
    panels = {"rate (Hz)": result.rates, "CV of intervals": cvs}
    for axes, (label, values) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        known = [each[each.isfinite()].numpy() for each in values.values()]
        boxes = axes.boxplot(known, showfliers=False, showmeans=True, patch_artist=True)["boxes"]
        for box, name in zip(boxes, values, strict=True):
            box.set(facecolor=colour(name), alpha=0.5)
        axes.set_xticks(range(1, len(values) + 1), list(values))
        axes.set(ylabel=label, ylim=(0, None))
    return figure
