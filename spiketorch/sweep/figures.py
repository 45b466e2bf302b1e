"""A heat map for every pair of swept fields."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from spiketorch.experiment.plain_text import drawable, make_plain
from spiketorch.sweep.space import Axis
from spiketorch.sweep.study import Trial

_MOST_CELLS, _MOST_PAIRS = 12, 66


def text_of(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def cells(
    axes: dict[str, Axis], trials: Sequence[Trial], pair: Sequence[str], statistic: str
) -> pd.DataFrame:
    """The `statistic` of the trials' values over the other fields; NaN where there is no trial.

    Rows follow the first field of `pair`, and columns the last. One field alone gives one row.
    """
    places, labels = [[0] * len(trials)], [[""]]
    for name in pair:
        place, label = _binned(axes[name], [trial.params[name] for trial in trials])
        places.append(place)
        labels.append(label)
    values = pd.Series([trial.value for trial in trials], dtype=float)
    table = values.groupby([np.array(place) for place in places[-2:]]).agg(statistic).unstack()
    rows, columns = labels[-2:]
    table = table.reindex(index=range(len(rows)), columns=range(len(columns)))
    return table.set_axis(rows, axis=0).set_axis(columns, axis=1)


def heat_maps(axes: dict[str, Axis], trials: Sequence[Trial], statistic: str, title: str) -> Figure:
    varied = [name for name, axis in axes.items() if axis.size > 1] or list(axes)[:1]
    pairs = [list(pair) for pair in itertools.combinations(varied, 2)][:_MOST_PAIRS] or [varied]
    tables = [cells(axes, trials, pair, statistic) for pair in pairs]
    low = min(table.min(axis=None) for table in tables)
    high = max(table.max(axis=None) for table in tables)
    if low == high:
        low, high = low - 0.5, high + 0.5
    columns = math.ceil(math.sqrt(len(pairs))) if len(pairs) > 3 else len(pairs)
    rows = math.ceil(len(pairs) / columns)
    tall, wide = np.minimum(np.max([table.shape for table in tables], axis=0), _MOST_CELLS)
    size = max(columns * (1 + 0.55 * wide) + 1, 6), rows * (0.9 + 0.4 * tall) + 0.6
    figure = Figure(figsize=size, dpi=110, layout="constrained")
    panels = [figure.add_subplot(rows, columns, index + 1) for index in range(len(pairs))]
    for panel, pair, table in zip(panels, pairs, tables, strict=True):
        image = panel.imshow(table, vmin=low, vmax=high, origin="lower", aspect="auto")
        for axis, labels in ((panel.xaxis, table.columns), (panel.yaxis, table.index)):
            step = math.ceil(len(labels) / _MOST_CELLS)
            shown = [drawable(label) for label in labels[::step]]
            slant = axis is panel.xaxis and max(map(len, shown)) > 6
            style: dict[str, Any] = {"rotation": 30, "ha": "right"} if slant else {}
            axis.set_ticks(range(0, len(labels), step), shown, size=9, **style)
            make_plain(axis.get_ticklabels())
        panel.set(xlabel=pair[-1], ylabel=pair[0] if len(pair) > 1 else "")
        for (row, column), value in np.ndenumerate(table.to_numpy()):
            if max(table.shape) <= _MOST_CELLS and not math.isnan(value):
                colour = "black" if value - low > 0.6 * (high - low) else "white"
                text = panel.text(column, row, f"{value:.3g}", ha="center", va="center", size=8)
                text.set(color=colour, in_layout=False)
    figure.colorbar(image, ax=panels, aspect=5 * size[1], pad=0.02)
    make_plain([figure.suptitle(title)])
    return figure


def _binned(axis: Axis, values: list[Any]) -> tuple[list[int], list[str]]:
    """The cell of each value, and the cells' labels. A range is cut in equal parts."""
    if not axis.is_range or axis.size <= _MOST_CELLS:
        listed = axis.listed().values
        return [listed.index(value) for value in values], [text_of(value) for value in listed]
    count = min(max(round(math.sqrt(len(values) / 2)), 2), 8)
    edges = (np.geomspace if axis.log else np.linspace)(axis.values[0], axis.values[1], count + 1)
    for digits in range(3, 18):
        names = [f"{float(f'{edge:.{digits}g}'):.{max(digits, 6)}g}" for edge in edges]
        if len(set(names)) == len(names):
            break
    labels = [f"{low} to {high}" for low, high in itertools.pairwise(names)]
    return np.digitize(values, edges[1:-1]).tolist(), labels
