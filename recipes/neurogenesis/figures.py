"""The figures of `neurogenesis`."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

import spiketorch as st
from spiketorch.experiment import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FOUNDER, NEWBORN, YOUNG = "#5b6770", "tab:red", "gold"
GAP = 0.08
KEY = (
    "Fill: modulator, white at 0. Line width: weight.\n"
    "Red: born in training, and drawn apart where they coincide. Gold ring: young."
)


@dataclass(frozen=True)
class Graph:
    """A network at one moment, seen along z."""

    seconds: float
    hidden: int
    nodes: list[tuple[float, float, float, str, bool]]
    """x, y, the modulator, the colour, and whether it is young."""
    lines: list[tuple[Any, Any, float, str]]
    """Both ends, the weight and the colour."""

    @classmethod
    def of(cls, growth: st.Neurogenesis) -> "Graph":
        nodes, lines = [], []
        places: dict[int, tuple[float, float]] = {}
        for cell in (cell for layer in growth.cells.values() for cell in layer):
            is_young = cell.born is not None and growth.time - cell.born < growth.t_enh
            colour = FOUNDER if cell.born is None else NEWBORN
            places[cell.number] = _free_place(cell.position, list(places.values()), cell.born)
            nodes.append((*places[cell.number], cell.level, colour, is_young))
        for link in growth.network.projections.values():
            columns = (column.tolist() for column in (*link.edges(), link.weight))
            for source, target, weight in zip(*columns, strict=True):
                pre, post = growth.cells[link.pre][source], growth.cells[link.post][target]
                colour = FOUNDER if pre.born is None and post.born is None else NEWBORN
                if weight:
                    lines.append((places[pre.number], places[post.number], weight, colour))
        return cls(growth.time / 1000, len(growth.cells["hidden"]), nodes, lines)

    def draw(self, axes: "Axes", title: str) -> None:
        from matplotlib.collections import LineCollection

        for colour, alpha in {FOUNDER: 0.4, NEWBORN: 0.9}.items():
            own = [line for line in self.lines if line[3] == colour]
            ends, widths = [line[:2] for line in own], [2.2 * line[2] for line in own]
            axes.add_collection(LineCollection(ends, lw=widths, color=colour, alpha=alpha))
        x, y, level, colours, young = map(np.array, zip(*self.nodes, strict=True))
        axes.scatter(x[young], y[young], s=300, color=YOUNG, zorder=2)
        fill: dict[str, Any] = {"c": level, "cmap": "Blues", "vmin": 0, "vmax": 1}
        axes.scatter(x, y, s=110, edgecolors=list(colours), linewidths=1.8, zorder=3, **fill)
        sizes = f"{self.hidden} hidden neurons, {len(self.lines)} synapses"
        axes.set_title(f"{title}, {self.seconds:.0f} s\n{sizes}", fontsize=10)
        axes.set(xlim=(-0.17, 1.17), ylim=(-0.07, 1.07), yticks=[])
        axes.set_xticks([0, 0.5, 1], ["inputs", "hidden", "outputs"])
        axes.tick_params(length=0)
        axes.set_frame_on(False)


def _free_place(
    position: Sequence[float], taken: Sequence[Sequence[float]], born: float | None
) -> tuple[float, float]:
    """Newborns tend to one point, so each is moved up or down until it can be seen."""
    x, y, _ = position
    for turn in range(25 * (born is not None)):
        place = x, y + GAP * ((turn + 1) // 2) * (-1) ** turn
        if 0 <= place[1] <= 1 and all(math.dist(place, other) > 0.9 * GAP for other in taken):
            return place
    return x, y


def _panels(count: int) -> tuple["Figure", Sequence["Axes"]]:
    figure = plots.blank(max(4.2 * count, 7), 4.6)
    figure.supxlabel(KEY, fontsize=9)
    return figure, figure.subplots(1, count, squeeze=False)[0]


def graphs(films: Mapping[str, Sequence[Graph]]) -> "Figure":
    """The first seed's network before training, and after it under each setting."""
    shown = {"start": next(iter(films.values()))[0], **{k: film[-1] for k, film in films.items()}}
    figure, panels = _panels(len(shown))
    for axes, (title, graph) in zip(panels, shown.items(), strict=True):
        graph.draw(axes, title)
    return figure


def frames(films: Mapping[str, Sequence[Graph]]) -> Iterator["Figure"]:
    """One figure, drawn anew for each moment."""
    figure, panels = _panels(len(films))
    for moment in zip(*films.values(), strict=True):
        for axes, title, graph in zip(panels, films, moment, strict=True):
            for artist in list(axes.collections):
                artist.remove()
            graph.draw(axes, title)
        yield figure
        figure.set_layout_engine("none")  # Laid out once, so that nothing jitters.


def comparison(
    each: Mapping[str, Sequence[Mapping[str, Any]]], means: Mapping[str, Mapping[str, Any]]
) -> "Figure":
    """Every seed's accuracy and gain, by both readouts, with the means' 95% intervals."""
    figure = plots.blank(10, 6.5)
    readouts = {"accuracy": "vote", "accuracy_linear": "linear readout"}
    for row, (key, readout) in zip(figure.subplots(2, 2), readouts.items(), strict=True):
        labels = {key: f"accuracy by the {readout}, %", f"{key}_gain": "gain over without, points"}
        for axes, (metric, label) in zip(row, labels.items(), strict=True):
            names = [name for name in each if metric in means[name]]
            for x, name in enumerate(names):
                _strip(axes, x, each[name], means[name], metric)
            axes.set_xticks(range(len(names)), names)
            axes.set(xlim=(-0.5, len(names) - 0.5), ylabel=label)
        row[1].axhline(0, color="black", lw=0.8)
    figure.suptitle("Each seed (x: no path from input to output), and the mean's 95% interval")
    return figure


def incremental(
    each: Mapping[str, Sequence[Mapping[str, Any]]], means: Mapping[str, Mapping[str, Any]]
) -> "Figure":
    """Every seed's accuracy for each network of the incremental task."""
    figure = plots.blank(7, 3.6)
    axes = figure.subplots()
    for x, name in enumerate(each):
        _strip(axes, x, each[name], means[name], "accuracy")
    axes.set_xticks(range(len(each)), list(each))
    axes.set(title="Each seed, and the mean's 95% interval", ylabel="accuracy by the vote, %")
    return figure


def _strip(
    axes: "Axes", x: int, runs: Sequence[Mapping[str, Any]], mean: Mapping[str, Any], key: str
) -> None:
    values = 100 * np.array([run[key] for run in runs])
    collapsed = np.array([run.get("collapse_rate", 0) for run in runs], dtype=bool)
    spread = x + np.linspace(-0.3, 0.1, len(runs))
    for marker, chosen in {"o": ~collapsed, "x": collapsed}.items():
        axes.scatter(spread[chosen], values[chosen], s=18, marker=marker, color="tab:blue")
    high = mean.get("intervals", {}).get(key, [mean[key]] * 2)[1]
    axes.errorbar(x + 0.25, 100 * mean[key], 100 * (high - mean[key]), fmt="sk", capsize=4)
