"""The figures of the recipe `bayesian-wta`."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.figure import Figure
from torch import Tensor

from spiketorch.experiment.plots import blank
from spiketorch.models import BayesianWTA

from .line import Inference

ORIENTATIONS = "horizontal", "vertical"
_AXES = {1: ["angle (degrees)"], 2: ["row of a horizontal bar", "column of a vertical bar"]}


def bar_weights(net: BayesianWTA, counts: Tensor) -> Figure:
    """What each cell expects to see, in the order of its responses `counts`."""
    order = _by_preference(counts)
    on, off = net.input_weight.cpu()[order].chunk(2, 1)
    side, columns = math.isqrt(on.shape[1]), max(5, math.ceil(math.sqrt(len(order))))
    rows = math.ceil(len(order) / columns)
    figure = blank(1.6 * columns + 1, 1.8 * rows + 0.4)
    panels = figure.subplots(rows, columns, squeeze=False).flatten()
    for axes, neuron, field in zip(panels, order.tolist(), (on - off).sigmoid(), strict=False):
        image = axes.imshow(field.view(side, side), "gray_r", vmin=0, vmax=1)
        axes.set(xticks=[], yticks=[])
        axes.set_title(f"cell {neuron}", size=10)
    for axes in panels[len(order) :]:
        axes.set_axis_off()
    figure.colorbar(image, ax=panels, label="P(pixel on), from the weights", aspect=10 * rows)
    return figure


def responses(counts: Tensor) -> Figure:
    """Each cell's spikes [stimuli, orientations, neurons] in the frozen test."""
    order, labels = _by_preference(counts), _AXES[counts.shape[1]]
    figure = blank(9, 3.4)
    panels = figure.subplots(1, len(labels), sharey=True, squeeze=False)[0]
    most = max(float(counts.max()), 1)
    for axes, label, part in zip(panels, labels, counts.unbind(1), strict=True):
        image = axes.imshow(part.T[order], "Blues", vmin=0, vmax=most, interpolation="none")
        axes.set(xlabel=label, aspect="auto")
    stride = math.ceil(len(order) / 15)
    panels[0].set_yticks(range(0, len(order), stride), map(str, order[::stride].tolist()))
    panels[0].set_ylabel("cell")
    figure.colorbar(image, ax=panels, label="spikes in 200 ms")
    return figure


def two_levels(fields: Tensor, feedback: Tensor) -> Figure:
    """One window's cells: their `fields` [cells, pixels], over their `feedback` [cells, upper]."""
    side, figure = math.isqrt(fields.shape[1]), blank(10, 3)
    top, bottom = figure.subplots(2)
    strip = torch.nn.functional.pad(fields.view(-1, side, side), (1, 1), value=math.nan)
    colours = colormaps["gray_r"].with_extremes(bad="lightsteelblue")
    image = top.imshow(torch.cat(list(strip), 1), colours, vmin=0, vmax=1, aspect="auto")
    top.set(title="What the first window's cells expect to see", xticks=[], yticks=[])
    figure.colorbar(image, label="P(pixel on)", aspect=8)
    image = bottom.imshow(feedback.softmax(1).T, "Blues", vmin=0, vmax=1, aspect="auto")
    bottom.set(title="The feedback that they learned", xticks=[], ylabel="upper cell")
    bottom.set_yticks(range(feedback.shape[1]))
    figure.colorbar(image, label="share of exp(v)", aspect=8)
    return figure


def feedback(scenes: Mapping[str, Tensor], metrics: Mapping[str, Mapping[str, Any]]) -> Figure:
    """Each test's scene [4, pixels], with NaN where hidden, over its accuracies and every seed."""
    figure = blank(10, 4.6)
    top, bottom = figure.subplots(2, len(scenes), sharey="row")
    colours = colormaps["gray_r"].with_extremes(bad="lightsteelblue")
    for above, below, (test, windows) in zip(top, bottom, scenes.items(), strict=True):
        side, key = math.isqrt(windows.shape[1]), f"accuracy_{test.replace(' ', '_')}"
        framed = torch.nn.functional.pad(windows.view(2, 2, side, side), [1] * 4, value=0.4)
        above.imshow(framed.transpose(1, 2).reshape(2 * side + 4, -1), colours, vmin=0, vmax=1)
        above.set(title=test, xticks=[], yticks=[])
        for name, colour in {"cut": "0.7", "feedback": "C0"}.items():
            seeds = metrics[name].get("per_seed", {}).get(key, [])
            below.bar(name, 100 * metrics[name][key], color=colour)
            below.plot([name] * len(seeds), 100 * np.array(seeds), "k.", markersize=4)
    bottom[0].set(ylabel="top left bar read, %", ylim=(0, 104))
    return figure


def training(counts: Tensor, hold: float) -> Figure:
    """How the competition sharpens, from the spikes [presentations, neurons] of training."""
    series = {
        "the winner's share of spikes": counts.amax(1) / counts.sum(1).clamp(min=1),
        "cells that fire for an image": counts.count_nonzero(1).float(),
        "total rate (Hz)": 1000 * counts.sum(1) / hold,
    }
    figure, width = blank(10, 3), math.ceil(len(counts) / 80)
    for axes, (label, values) in zip(figure.subplots(1, 3), series.items(), strict=True):
        means = [float(part.mean()) for part in values.split(width)]
        axes.plot(width * (np.arange(len(means)) + 0.5), means)
        axes.set(xlabel="training images", ylabel=label, ylim=(0, 1.1 * max(*means, 0.1)))
    return figure


def sweep(rates: Tensor, prior_rate: float) -> Figure:
    """Each orientation's rate [steps, orientations] on the cross, as the prior turns vertical."""
    figure = blank(6.5, 3.8)
    axes = figure.subplots()
    axes.plot(np.linspace(0, prior_rate, len(rates)), rates, label=ORIENTATIONS)
    axes.set(
        title="A cross, as the prior shifts from horizontal to vertical",
        xlabel=f"the vertical prior's rate (Hz); the horizontal has the rest of {prior_rate:g}",
        ylabel="the cells' summed rate (Hz)",
    )
    axes.legend(title="cells")
    return figure


def winners(maps: Mapping[str, Tensor]) -> Figure:
    """A strip for each setting of a search, from its spikes [stimuli, orientations, neurons]."""
    strips = torch.stack([_ranked_winners(counts) for counts in maps.values()])
    labels = _AXES[strips.shape[2]]
    figure = blank(10, 1.2 + 0.3 * len(maps))
    panels = figure.subplots(1, len(labels), sharey=True, squeeze=False)[0]
    colours = colormaps["tab10"].with_extremes(bad="white")
    for axes, label, part in zip(panels, labels, strips.unbind(2), strict=True):
        axes.imshow(part % 10, colours, vmin=-0.5, vmax=9.5, aspect="auto", interpolation="none")
        axes.hlines(np.arange(len(maps) - 1) + 0.5, -0.5, part.shape[1] - 0.5, "white", lw=3)
        axes.set_xlabel(label)
    panels[0].set_yticks(range(len(maps)), maps)
    figure.suptitle("The winning cell, by colour; white is silence")
    return figure


def shares(found: Inference, images: Tensor, cues: Tensor) -> Figure:
    """For each case, the cells' shares of the spikes beside the two targets."""
    bars = {
        "the thesis's reference": found.reference,
        "share of spikes": found.shares,
        "Bayes' posterior": found.posterior,
    }
    figure, classes = blank(9, 5), np.arange(1, cues.shape[1] + 1)
    for case, axes in enumerate(figure.subplots(2, 3, sharex=True, sharey=True).flat):
        for shift, (label, values) in enumerate(bars.items(), -1):
            axes.bar(classes + 0.27 * shift, values[case], 0.27, label=label)
        pixels = "".join("■" if on else "□" for on in images[case])
        prior = f"prior {int(cues[case].argmax()) + 1}" if cues.any() else "no prior"
        axes.set_title(f"case {case + 1}: {pixels}, {prior}", size=10)
        axes.set_xticks(classes)
    figure.supxlabel("class", size=10)
    figure.supylabel("probability", size=10)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


def fits(curves: Mapping[tuple[str, str], Mapping[float, float]]) -> Figure:
    """KL against the rate that is being fitted, by each stage's title and that rate's name."""
    figure = blank(10, 5.5)
    panels = figure.subplots(2, 3).flat
    for axes, ((title, name), curve) in zip(panels, curves.items(), strict=True):
        axes.plot(list(curve), list(curve.values()), marker=".")
        axes.set(xlabel=f"{name.replace('_', ' ')} (Hz)", ylabel="KL")
        axes.set_title(title, size=10)
    return figure


def line_weights(net: BayesianWTA, likelihood: Tensor, prior: Tensor) -> Figure:
    """exp of the learned weights, above the probabilities that they stand for."""
    learned = [weight.cpu().exp() for weight in (*net.input_weight.chunk(2, 1), net.prior_weight)]
    rows = {"exp(weight)": learned, "probability": [likelihood, 1 - likelihood, prior]}
    titles = "on inputs, by pixel", "off inputs, by pixel", "prior neurons"
    figure = blank(11, 4.4)
    grid = figure.subplots(2, 3, sharey=True, width_ratios=[part.shape[1] for part in learned])
    for panels, (label, parts) in zip(grid, rows.items(), strict=True):
        top = max(1.0, *(float(part.max()) for part in parts))
        for axes, title, part in zip(panels, titles, parts, strict=True):
            axes.imshow(part, "Blues", vmin=0, vmax=top)
            for (row, column), value in np.ndenumerate(part.numpy()):
                colour = "white" if value > top / 2 else "black"
                axes.text(column, row, f"{value:.2f}", ha="center", va="center", c=colour, size=8)
            axes.set_title(f"{label}: {title}", size=10)
            first = int(part is parts[-1])  # classes count from 1, and pixels from 0
            axes.set_xticks(range(part.shape[1]), [str(first + i) for i in range(part.shape[1])])
        panels[0].set_yticks(range(len(prior)), [f"class {k + 1}" for k in range(len(prior))])
    return figure


def _by_preference(counts: Tensor) -> Tensor:
    return counts.transpose(0, 1).flatten(0, 1).argmax(0).argsort(stable=True)


def _ranked_winners(counts: Tensor) -> Tensor:
    ranks = _by_preference(counts).argsort().float()[counts.argmax(-1)]
    return ranks.masked_fill(counts.sum(-1) == 0, math.nan)
