"""The figures of `ei-balance`."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from spiketorch.experiment import plots

POPULATIONS = {"cells": "cells", "inh": "interneurons"}


def fields(values: Tensor, title: str) -> Figure:
    """Receptive fields or spike-triggered averages [neurons, pixels or inputs]."""
    figure = plots.blank(6.5, 6.8)
    _show_fields(figure.subplots(), values, title)
    return figure


def fields_forming(snapshots: Mapping[float, Tensor]) -> Figure:
    """The first 16 neurons' fields, by time in s."""
    figure = plots.blank(2.3 * len(snapshots), 2.7)
    panels = figure.subplots(1, len(snapshots), squeeze=False)[0]
    for axes, (seconds, values) in zip(panels, snapshots.items(), strict=True):
        _show_fields(axes, values[:16], f"{seconds:,g} s")
    return figure


def triggered_averages(averages: Mapping[str, Tensor]) -> Figure:
    figure = plots.blank(6 * len(averages), 6.3)
    panels = figure.subplots(1, len(averages), squeeze=False)[0]
    for axes, (name, values) in zip(panels, averages.items(), strict=True):
        _show_fields(axes, values, f"Spike-triggered averages of {POPULATIONS[name]}")
    return figure


def currents(excitation: Tensor, inhibition: Tensor, hold: int) -> Figure:
    """Currents [ms, neurons]: the first neuron's, and every neuron's mean for each stimulus."""
    figure = plots.blank(11, 3.6)
    trace, means = figure.subplots(1, 2, width_ratios=[2.2, 1])
    shown = {"excitatory": excitation, "inhibitory": inhibition, "net": excitation + inhibition}
    for (label, current), colour in zip(shown.items(), ("C3", "C0", "black"), strict=True):
        trace.plot(current[-1000:, 0], color=colour, linewidth=0.9, label=label)
    trace.set(xlabel="time (ms)", ylabel="current (pA)", title="One neuron")
    trace.legend(ncols=3, loc="lower center")
    x, y = (c.unflatten(0, (-1, hold)).mean(1).flatten() for c in (excitation, -inhibition))
    means.scatter(x, y, s=4, alpha=0.4, linewidths=0)
    means.axline((float(x.mean()),) * 2, slope=1, color="grey", linestyle="--")
    means.set(xlabel="excitatory (pA)", ylabel="inhibitory (pA)", title="Each neuron and stimulus")
    return figure


def correlograms(own: Tensor, others: Tensor) -> Figure:
    """Correlations [lags, neurons] of excitation with a neuron's own inhibition, and another's."""
    figure = plots.blank(6, 4.2)
    axes = figure.subplots()
    lags = np.arange(len(own)) - len(own) // 2
    shown = {"its own inhibition": own, "another neuron's": others}
    for index, (label, r) in enumerate(shown.items()):
        if index == 0 or r.shape[1] > 1:
            axes.plot(lags, r.mean(1), f"C{index}", label=label)
            low, high = r.quantile(torch.tensor([0.1, 0.9]), dim=1)
            axes.fill_between(lags, low, high, color=f"C{index}", alpha=0.2, linewidth=0)
    axes.axvline(0, color="grey", linewidth=0.8)
    axes.set(xlabel="lag of inhibition behind excitation (ms)", ylabel="correlation")
    axes.set_title("Mean over neurons, and the middle 80% of them")
    axes.legend(title="A neuron's excitation with", loc="upper left")
    return figure


def rate_histograms(rates: Mapping[str, Tensor], targets: Mapping[str, float]) -> Figure:
    figure = plots.blank(5 * len(rates), 3.6)
    panels = figure.subplots(1, len(rates), squeeze=False)[0]
    for axes, (name, values) in zip(panels, rates.items(), strict=True):
        # Rates are whole numbers, so bins of any other width would hold unequal numbers of them.
        width = math.ceil((float(values.max()) + 1) / 20)
        axes.hist(values.flatten(), bins=width * np.arange(21), log=True)
        axes.axvline(targets[name], color="black", linestyle="--", label="target rate")
        axes.set(xlabel="rate (Hz)", ylabel="neuron-stimulus pairs", title=POPULATIONS[name])
        axes.legend()
    return figure


def sparseness(points: Sequence[Mapping[str, float]]) -> Figure:
    """`sparseness`, and circuit B's `inh_sparseness`, against `neurons`, by `time_s` trained."""
    figure = plots.blank(6, 4.2)
    axes = figure.subplots()
    sizes = sorted({point["neurons"] for point in points})
    n = np.geomspace(max(1, sizes[0] / 1.5), 1.5 * sizes[-1])
    theory = {"sparseness": ("cells", 1 / n, "1/N")}
    if "inh_sparseness" in points[0]:
        theory = {
            "sparseness": ("cells", 1 / (1 + n), "1/(1 + N)"),
            "inh_sparseness": ("interneurons", 4 / (1 + n), "4/(1 + N)"),
        }
    times = sorted({point["time_s"] for point in points})
    for index, (key, (name, predicted, formula)) in enumerate(theory.items()):
        axes.plot(n, predicted.clip(max=1), f"C{index}--", label=formula)
        for seconds, marker in zip(times, "o*", strict=False):
            x, y = zip(
                *sorted((p["neurons"], p[key]) for p in points if p["time_s"] == seconds),
                strict=True,
            )
            axes.plot(x, y, f"C{index}{marker}-", ms=8, label=f"{name}, after {seconds:,g} s")
    axes.set(xscale="log", ylim=(0, None), xlabel="neurons, N", ylabel="share at or above target")
    axes.set_xticks(sizes, [f"{size:g}" for size in sizes])
    axes.minorticks_off()
    axes.legend()
    return figure


def sparseness_grid(points: Sequence[Mapping[str, float]]) -> Figure:
    """`sparseness` for every pair of `alpha_plus` and `neurons`."""
    found = {(p["alpha_plus"], p["neurons"]): p["sparseness"] for p in points}
    alphas, sizes = (sorted(set(values)) for values in zip(*found, strict=True))
    grid = np.array([[found[alpha, size] for size in sizes] for alpha in alphas])
    figure = plots.blank(10, 4.2)
    table, curves = figure.subplots(1, 2)
    table.imshow(grid, cmap="Blues", vmin=0, vmax=1.6 * grid.max(), origin="lower", aspect="auto")
    for (row, column), value in np.ndenumerate(grid):
        table.text(column, row, f"{value:.2f}", ha="center", va="center")
    table.set_xticks(range(len(sizes)), [f"{size:g}" for size in sizes])
    table.set_yticks(range(len(alphas)), [f"{alpha:g}" for alpha in alphas])
    table.set(xlabel="neurons, N", ylabel="α₊", title="Share of responses at or above target")
    for alpha, shares in zip(alphas, grid, strict=True):
        curves.plot(sizes, shares, "o-", label=f"α₊ = {alpha:g}")
    n = np.geomspace(sizes[0], sizes[-1])
    curves.plot(n, 1 / n, "k--", label="1/N")
    curves.set(xscale="log", ylim=(0, None), xlabel="neurons, N", ylabel="share")
    curves.set_xticks(sizes, [f"{size:g}" for size in sizes])
    curves.minorticks_off()
    curves.legend()
    return figure


def lateral_weights(similarity: Tensor, weight: Tensor, r: float | None) -> Figure:
    figure = plots.blank(5.2, 4.2)
    axes = figure.subplots()
    axes.scatter(similarity, weight, s=12 if len(weight) < 500 else 3, alpha=0.6, linewidths=0)
    axes.set(xlabel="cosine of two neurons' input weights", ylabel="inhibition between them")
    axes.set_title("r is undefined" if r is None else f"r = {r:.3f}")
    return figure


def reconstruction(image: Tensor, picture: Tensor) -> Figure:
    figure = plots.blank(10, 5.3)
    shown = {"Held-out image, whitened": image, "Sum of rate × receptive field": picture}
    for axes, (title, pixels) in zip(figure.subplots(1, 2), shown.items(), strict=True):
        axes.imshow(pixels, cmap="gray", vmin=-3, vmax=3)
        axes.set_title(title)
        axes.set_axis_off()
    return figure


def stimulus_reconstruction(stimuli: Tensor, decoded: Tensor) -> Figure:
    """The simple task's test stimuli [stimuli, inputs], beside their sums of rate × weights."""
    figure = plots.blank(9, 4.3)
    shown = {"Test stimuli": stimuli, "Sum of rate × input weights": decoded}
    for axes, (title, rows) in zip(figure.subplots(1, 2), shown.items(), strict=True):
        axes.imshow(torch.nn.functional.normalize(rows, dim=1), cmap="gray_r", aspect="auto")
        axes.set(title=title, xlabel="input", ylabel="stimulus")
    return figure


def weight_history(history: Sequence[Mapping[str, float]], final: Tensor) -> Figure:
    """Each projection's mean weight over time, and the distribution of the input weights."""
    figure = plots.blank(10, 3.8)
    means, spread = figure.subplots(1, 2)
    for key in history[0]:
        if key.startswith("weight/"):
            times, weights = ([point[k] for point in history] for k in ("time_s", key))
            means.plot(times, weights, label=key.removeprefix("weight/"))
    means.set(xlabel="time (s)", ylabel="mean weight")
    means.legend()
    spread.hist(final.flatten(), bins=40, range=(0, float(final.max()) or 1))
    spread.set(xlabel="input weight at the end", ylabel="synapses")
    return figure


def _show_fields(axes: Axes, values: Tensor, title: str) -> None:
    signed = bool(values.min() < 0)
    pixels = plots.tile(values)
    if pixels.shape == values.shape:  # no images, so a matrix
        axes.set(xlabel="input", ylabel="neuron")
        axes.locator_params(integer=True)
        axes.imshow(pixels, cmap="RdBu_r" if signed else "gray_r", vmin=0, vmax=1, aspect="auto")
    else:
        side = math.isqrt(values.shape[1])
        pixels[side :: side + 1] = pixels[:, side :: side + 1] = np.nan  # blank gutters
        axes.imshow(pixels, cmap="gray", vmin=0, vmax=1, interpolation="nearest")
        axes.set_axis_off()
    axes.set_title(title)
