"""The figures of the recipe `srm`, one for each demonstration and one of the map."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

import spiketorch as st
from spiketorch.experiment.plots import blank

from .bench import DT

if TYPE_CHECKING:
    from .self_organising import Map

Shown = Mapping[str, Tensor]


def kernels(shown: Shown) -> Figure:
    figure = blank(11, 3.4)
    psp, eta, trace = figure.subplots(1, 3)
    for tau, values in zip(shown["taus"], shown["psps"].T, strict=True):
        psp.plot(_ms(values), values, label=f"τ = {tau:g} ms")
    psp.set(title="The PSP", xlabel="time since arrival (ms)", ylabel="ε")
    psp.legend()

    alive = st.functional.whole_steps(1.0, DT)
    eta.plot(_ms(shown["eta"])[alive:], shown["eta"][alive:])
    eta.axvspan(0, 1, color="0.85", label="dead time")
    eta.set(title="The refractory kernel", xlabel="time since the spike (ms)", ylabel="η / Θ")
    eta.legend(loc="lower right")

    ms, v = _ms(shown["v"]), shown["v"].clone()
    fired = shown["spikes"] > 0
    for step in fired.nonzero()[:, 0].tolist():
        v[step + 1 : step + alive] = torch.nan
        trace.axvspan(step * DT, step * DT + 1, color="0.85")
    trace.plot(ms, shown["h"], "C1", linewidth=1, label="sum of PSPs")
    trace.plot(ms, v, "C0", label="v")
    trace.plot(ms[fired], v[fired], "k.", label="spike")
    trace.axhline(2.5, color="0.4", linestyle=":", label="Θ")
    trace.set(title="Six inputs, 2 ms apart", xlabel="time (ms)", ylabel="potential", ylim=(-6, 4))
    trace.legend(loc="lower right")
    return figure


def refractoriness(shown: Shown) -> Figure:
    figure, axes = _single("Intervals under constant drive")
    excess = torch.logspace(-2, 1, 300)
    axes.plot(excess, (3 - excess.log()).clamp(min=1) ** 1.25, "0.5", label="closed form")
    axes.plot(shown["drives"] - 1, shown["intervals"], "o", markersize=4, label="simulated")
    axes.set(xscale="log", xlabel="drive above threshold, h/Θ − 1", ylabel="interval (ms)")
    axes.set_ylim(0, None)
    axes.legend()
    return figure


def integration(shown: Shown) -> Figure:
    figure, axes = _single("Unit inputs needed to reach Θ = 2.5")
    gaps, fires = shown["gaps"], shown["needed"].isfinite()
    axes.plot(gaps[fires], shown["needed"][fires], "o", markersize=4)
    if not fires.all():
        never = gaps[~fires].tolist()
        axes.axvspan(never[0] - DT / 2, never[-1], color="0.85", label="never fires")
        axes.legend(loc="upper left")
    axes.set(xlabel="gap between inputs (ms)", ylabel="inputs", ylim=(0, None))
    return figure


def coincidence(shown: Shown) -> Figure:
    figure, axes = _single("Five unit inputs and Θ = 3.5")
    for name, label in {"detector": "τ = 5 ms", "integrator": "τ = 100 ms"}.items():
        axes.plot(shown["jitters"], shown[name], "o-", markersize=4, label=label)
    axes.set(xlabel="window J in which the inputs fall (ms)", ylabel="firing probability")
    axes.set_xticks(range(0, 21, 5))
    axes.legend()
    return figure


def code(shown: Shown) -> Figure:
    figure = blank(7, 5)
    raster, psps = figure.subplots(2, sharex=True, height_ratios=[1, 2])
    for index, x in enumerate(shown["x"]):
        colour = f"C{index}"
        raster.plot(shown["spikes"][:, index].argmax() * DT, x, "|", color=colour, ms=14, mew=2)
        psps.plot(_ms(shown["psps"]), shown["psps"][:, index], colour, label=f"x = {x:.2f}")
        psps.plot(10, x, "o", color=colour)
    raster.set(title="The PSP code", ylabel="value x", ylim=(0.1, 1.2))
    psps.axvline(10, color="0.4", linestyle=":", label="reference time")
    psps.set(xlabel="time (ms)", ylabel="PSP, after a delay of 2 ms")
    psps.legend()
    return figure


def learning(shown: Shown) -> Figure:
    figure = blank(11, 3.4)
    titles = ("Fires first", "Fires later", "Silent", "With an inhibitory input")
    panels = figure.subplots(1, 4, sharey=True)
    for axes, title, weights in zip(panels, titles, shown["weights"].unbind(1), strict=True):
        for index, x in enumerate(shown["x"]):
            axes.plot(weights[:, index], f"C{index}")
            axes.axhline(x, color=f"C{index}", linestyle=":", linewidth=1)
        axes.set(title=title, xlabel="presentations")
    panels[0].set_ylabel("weight (dotted: its input's PSP)")
    return figure


def maps(final: Mapping[str, "Map"], histories: Mapping[str, Mapping[int, "Map"]]) -> Figure:
    """Above, each map as a mesh over the input. Below, the errors in training, and two waves."""
    figure = blank(12, 6)
    meshes, below = figure.subplots(2, len(final))
    for axes, (name, found) in zip(meshes, final.items(), strict=True):
        for lines in (found.centres, found.centres.transpose(0, 1)):
            axes.plot(*lines.unbind(2), "k.-", linewidth=0.7, markersize=3)
        title = name if name == "untrained" else f"lateral synapses {name}"
        axes.set(title=title, xlim=(0, 1), ylim=(0, 1), xticks=[0, 1], yticks=[0, 1], aspect=1)
    for axes, error in zip(below, ("topographic", "quantisation"), strict=False):
        for name, history in histories.items():
            errors = [found.metrics[f"{error}_error"] for found in history.values()]
            axes.plot(list(history), errors, label=name)
        axes.set(title=f"{error} error", xlabel="presentations", ylim=(0, None))
    below[1].legend()
    for axes, name in zip(below[2:], ("frozen", "plastic"), strict=True):
        image = axes.imshow(final[name].first_spikes, "viridis", vmin=10, vmax=20)
        axes.set(title=f"the cells' spikes, {name}", xticks=[], yticks=[])
    figure.colorbar(image, ax=below[3], label="ms, for the point (0.5, 0.5)", shrink=0.8)
    return figure


def _ms(values: Tensor) -> Tensor:
    return torch.arange(len(values)) * DT


def _single(title: str) -> tuple[Figure, Axes]:
    figure = blank(6, 4)
    axes = figure.subplots()
    axes.set_title(title)
    return figure, axes
