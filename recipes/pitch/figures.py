"""The figures of the recipe `pitch`."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from spiketorch.experiment import plots

TITLES = {
    "steep": "steep",
    "steep_mf": "steep, no fundamental",
    "flat": "flat",
    "flat_mf": "flat, no fundamental",
    "irn": "rippled noise",
}


def sounds(rates: Mapping[str, Tensor]) -> Figure:
    """The nerve's rates for the lowest pitch of each set [pitches, fibres]."""
    figure = plots.blank(8, 7)
    panels = figure.subplots(len(rates), sharex=True)
    for axes, (name, patterns) in zip(panels, rates.items(), strict=True):
        axes.fill_between(range(patterns.shape[1]), patterns[0], linewidth=0)
        axes.set_title(TITLES[name], loc="left", size=10)
        axes.set_ylim(0, None)
    _label_fibres(panels[-1], patterns.shape[1])
    figure.suptitle("Auditory nerve rates for a pitch of 200 Hz")
    figure.supylabel("rate, scaled to unit length", size=10)
    return figure


def responses(maps: Mapping[str, Mapping[str, Tensor]], pitches: Tensor) -> Figure:
    """A row for each layer, and in it the rates [pitches, neurons] for each set of sounds."""
    figure = plots.blank(11, 0.9 + 1.5 * len(maps))
    rows = figure.subplots(len(maps), len(TITLES), sharex=True, sharey=True, squeeze=False)
    for row, (regime, rates) in zip(rows, maps.items(), strict=True):
        order = _by_preferred_pitch(rates)
        extent = (float(pitches[0]) - 10, float(pitches[-1]) + 10, 0, len(order))
        for axes, name in zip(row, TITLES, strict=True):
            image = axes.imshow(
                rates[name].T[order], "gray_r", vmin=0, vmax=1, origin="lower", extent=extent
            )
            axes.set_aspect("auto")
        row[0].set_ylabel(regime)
    for axes, title in zip(rows[0], TITLES.values(), strict=True):
        axes.set_title(title, size=10)
    figure.supxlabel("pitch (Hz)", size=10)
    figure.supylabel("neurons by their preferred steep tone, for each training", size=10)
    figure.colorbar(image, ax=rows, label="rate", fraction=0.02, aspect=40)
    return figure


def information(metrics: Mapping[str, Mapping[str, Any]], pitches: Tensor) -> Figure:
    """Each layer's information by cell and by pitch."""
    figure = plots.blank(11, 4)
    cells, *by_pitch = panels = figure.subplots(1, 3, sharey=True)
    for regime, values in metrics.items():
        style: dict[str, Any] = {"color": "black", "ls": "--"} if regime == "untrained" else {}
        cells.plot(values["cell_bits"], label=regime, **style)
        for axes, key in zip(by_pitch, ("category_bits", "category_bits_with_irn"), strict=True):
            axes.plot(pitches, values[key], marker=".", **style)
    for axes in panels:
        axes.axhline(math.log2(len(pitches)), color="0.5", linestyle=":", label="ceiling")
    cells.set(title="each cell's best pitch", xlabel="cells, best first", ylabel="bits")
    cells.set_ylim(0, None)
    by_pitch[0].set(title="each pitch's best cell", xlabel="pitch (Hz)")
    by_pitch[1].set(title="the same with rippled noise", xlabel="pitch (Hz)")
    figure.legend(*cells.get_legend_handles_labels(), loc="outside lower center", ncols=8)
    return figure


def weights(weight: Tensor, rates: Mapping[str, Tensor], regime: str) -> Figure:
    """The weights [neurons, fibres] of the layer that answers with these `rates`."""
    figure = plots.blank(8, 4.5)
    axes = figure.subplots()
    image = axes.imshow(weight[_by_preferred_pitch(rates)], "gray_r", origin="lower", aspect="auto")
    axes.set(title=f"Weights after {regime} training", ylabel="neurons by preferred pitch")
    _label_fibres(axes, weight.shape[1])
    figure.colorbar(image, label="weight")
    return figure


def _by_preferred_pitch(rates: Mapping[str, Tensor]) -> Tensor:
    return rates["steep"].argmax(0).argsort(stable=True)


def _label_fibres(axes: Axes, fibres: int) -> None:
    marks = 200 * 2 ** np.arange(7)
    axes.set_xticks((fibres - 1) * np.log(marks / 125) / np.log(20_000 / 125), map(str, marks))
    axes.set(xlabel="the fibre's centre frequency (Hz)", xlim=(-0.5, fibres - 0.5))
