"""Draws the headline comparisons of docs/figures.json into docs/images/speed.png."""

import re

import figures
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

GRADIENT, STDP, SIMULATION = "Training by gradient", "Training by STDP", "Simulation"
COLOURS = {GRADIENT: "#2b6cb0", STDP: "#c05621", SIMULATION: "#2f855a"}
LIBRARIES = "the best of SpikingJelly, snnTorch, Norse"

# The kind, the job and its peer; then the measurement, its table, the rows' start and the column.
BARS = [
    (GRADIENT, "MLP", LIBRARIES, "training-step", 0, "MLP |", "Best peer / ours"),
    (GRADIENT, "Recurrent", LIBRARIES, "training-step", 0, "Recurrent", "Best peer / ours"),
    (GRADIENT, "Convolutional", LIBRARIES, "training-step", 0, "Conv", "Best peer / ours"),
    (GRADIENT, "Learned delays", LIBRARIES, "training-step", 0, "Learned", "Best peer / ours"),
    (GRADIENT, "SEW-ResNet-18", "SpikingJelly", "training-step", 0, "SEW", "Best peer / ours"),
    (STDP, "Diehl-Cook", "Brian2", "diehl-cook", 0, "Brian2", "Relative time"),
    (STDP, "E/I balance", "Brian2", "ei-balance", 0, "Brian2", "Relative time"),
    (STDP, "Plastic Brunel", "Brian2", "simulators", 0, "brunel-stdp | Brian2", "Relative time"),
    (SIMULATION, "Vogels-Abbott", "Brian2", "simulators", 0, "vogels-abbott | B", "Relative time"),
    (SIMULATION, "Brunel", "Brian2", "simulators", 0, "brunel | Brian2", "Relative time"),
    (SIMULATION, "Decision circuit", "Brian2", "synapses", 0, "Brian2", "Relative time"),
    (SIMULATION, "Cortical column", "NEST", "microcircuit", 1, "NEST", "Relative time"),
]


def ratio(table: figures.Table, start: str, column: str) -> float:
    """Against the fastest, where a peer has several builds."""
    header, *rows = table
    cells = (row[header.index(column)] for row in rows if " | ".join(row).startswith(start))
    return min(float(re.sub("[,×]", "", cell)) for cell in cells)


def main() -> None:
    data, figure = figures.load(), Figure(figsize=(8, 4.4), layout="constrained")
    axes, labelled = figure.subplots(), set()
    for place, (kind, _, peer, name, number, *cell) in enumerate(BARS):
        times = ratio(data[name]["tables"][number], *cell)
        label = None if kind in labelled else kind
        labelled.add(kind)
        axes.barh(place, times - 1, left=1, color=COLOURS[kind], label=label)
        text = f"{times:.{times < 10:d}f}× {peer}"
        axes.text(max(times, 1) * 1.04, place, text, va="center", fontsize=9)
    axes.set(xscale="log", xlim=(1, 200), xlabel="Times as fast, on the same CPU and threads")
    axes.set_xticks(ticks := [1, 2, 5, 10, 20, 50, 100], map(str, ticks))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.set_yticks(range(len(BARS)), [job for _, job, *_ in BARS])
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(figures.ROOT / "docs" / "images" / "speed.png", dpi=110)


if __name__ == "__main__":
    main()
