"""Reading rows to classify into the features of the table that a model was trained on."""

import math
import warnings
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from spiketorch.data.errors import DataError
from spiketorch.data.tables.cells import (
    Decimal,
    category_key,
    clean,
    is_missing,
    key,
    listed,
    quoted,
    read_number,
)
from spiketorch.data.tables.features import LARGEST, Column
from spiketorch.data.tables.grid import Grid, read_bytes
from spiketorch.data.tables.read_table import read_grid

_TOP_ROWS = 100  # in which the header is looked for


@dataclass(frozen=True)
class NewRow:
    number: int
    """In the file, from 1."""
    features: Tensor | None
    """float64, with NaN where a number is missing; None if the row cannot be read."""
    note: str
    """What was assumed, or why it cannot be read."""


def read_new_rows(
    path: Path,
    table: Mapping[str, Any],
    *,
    header_row: int | None = None,
    decimal: Decimal | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> list[NewRow]:
    """Every row of data in `path`, for the table whose `Table.state()` is `table`.

    Raises:
        DataError: the file is unreadable, or its columns are not the table's.
    """
    columns, notes = [Column(**column) for column in table["columns"]], list[str]()
    try:
        grid = read_grid(read_bytes(path), encoding, sheet, notes)
        if not grid.rows:
            raise ValueError("it is empty")
        header_row, decimal = grid.header_row or header_row, grid.decimal or decimal
        top = 0 if header_row is not None else _title_rows(grid, columns)
        header = _header(grid, columns, header_row, top)
        start = top if header is None else header + 1
        if top and header is None:
            notes.append(f"the rows above row {grid.numbers[top]} are a title, and left out")
        titles = [] if header is None else grid.rows[header]
        if header:
            notes.append(f"the header is row {grid.numbers[header]}; rows above it are left out")
        if titles and header_row is None and all(map(read_number, filter(None, titles))):
            notes.append("its first row was read as the header; if it is data, give --header-row 0")
        rows = dict(zip(grid.numbers[start:], grid.rows[start:], strict=True))
        if any(read_number(title) is None for title in titles if title):
            for number in [n for n, row in rows.items() if _cleaned(row) == _cleaned(titles)]:
                notes.append(f"row {number} is the header again, and left out")
                del rows[number]
        if not rows:
            raise ValueError("it has a header but no rows of data")
        if titles and any(map(_is_titled, columns)):
            places, width = _by_name(titles, columns), len(titles)
        else:
            places, width = _by_order([*rows.values(), titles], columns, table, notes)
            if header is not None and header_row is None:
                notes.append(
                    f"row {grid.numbers[header]} was read as a header; "
                    "if it is data, give --header-row 0"
                )
    except (OSError, ValueError) as error:
        raise DataError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from error
    for note in notes:
        warnings.warn(f"{clean(path.name)}: {note}", stacklevel=2)
    numeric = [
        place for place, column in zip(places, columns, strict=True) if not column.categories
    ]
    decimal = decimal or _decimal([*rows.values()], numeric, grid.separator, table)
    readers = [_Reader(c, place, decimal) for c, place in zip(columns, places, strict=True)]
    return [_read_row(number, row, readers, width) for number, row in rows.items()]


def _cleaned(row: list[str]) -> list[str]:
    return [clean(cell) for cell in row]


def _is_titled(column: Column) -> bool:
    return column.name != f"column {column.position}"


def _names(titles: list[str]) -> list[str]:
    """The keys of the names that `read_table` would give these columns."""
    counts = Counter(keys := [key(title) for title in titles])
    return [
        f"column {n}" if not name else name if counts[name] == 1 else f"{name} (column {n})"
        for n, name in enumerate(keys, 1)
    ]


def _title_rows(grid: Grid, columns: list[Column]) -> int:
    """How many rows at the top hold one cell of words that the model does not know."""
    known = {key(text) for column in columns for text in (column.name, *column.categories)}
    for index, row in enumerate(grid.rows if len(columns) > 1 else []):
        first, *others = row
        if any(others) or read_number(first) or is_missing(first, True) or key(first) in known:
            return index
    return 0


def _header(grid: Grid, columns: list[Column], header_row: int | None, top: int) -> int | None:
    if header_row is not None:
        if header_row and header_row not in grid.numbers:
            raise ValueError(f"--header-row {header_row} is blank or not in the file; 0 means none")
        return grid.numbers.index(header_row) if header_row else None
    names = {key(column.name) for column in columns if _is_titled(column)}
    words = {name for name in names if read_number(name) is None}
    words -= {key(category) for column in columns for category in column.categories}
    found = [len(words.intersection(_names(row))) for row in grid.rows[:_TOP_ROWS]]
    if 2 * max(found) > len(words):
        return found.index(max(found))
    first = grid.rows[top]
    if words.intersection(_names(first)) or (names and names <= set(_names(first))):
        return top
    # Other names than the table's: words alone, above columns of numbers.
    is_words = not any(read_number(cell) or is_missing(cell, True) for cell in first)
    return top if is_words and not all(column.categories for column in columns) else None


def _by_name(titles: list[str], columns: list[Column]) -> list[int]:
    names = _names(titles)
    if absent := [quoted(column.name) for column in columns if key(column.name) not in names]:
        raise ValueError(
            f"the model needs the columns called {listed(absent)}, each exactly once, but the "
            f"header has {listed([quoted(title) for title in titles])}. Add or rename them; "
            "a column may be empty."
        )
    return [names.index(key(column.name)) for column in columns]


def _by_order(
    rows: list[list[str]], columns: list[Column], table: Mapping[str, Any], notes: list[str]
) -> tuple[list[int], int]:
    """Each column's index and the rows' width, for whichever layout most rows have."""
    whole, target = table["width"], table["target"]["position"]
    layouts = {
        len(columns): ("the columns that the model uses", list(range(len(columns)))),
        whole - 1: (
            "the training table's columns without the class",
            [c.position - 1 - (c.position > target) for c in columns],
        ),
        whole: ("the training table's columns", [c.position - 1 for c in columns]),
    }
    lengths = Counter(len(row) for row in rows if row)
    width = lengths.most_common(1)[0][0]
    while width > whole and not any(row[width - 1] for row in rows if len(row) >= width):
        width -= 1
    if width not in layouts:
        wanted = " or ".join(f"{n} ({what})" for n, (what, _) in layouts.items())
        raise ValueError(f"its rows have {width} cells; without a header they need {wanted}")
    if width < whole:
        notes.append(f"its {width} columns are read, in order, as {layouts[width][0]}")
    return layouts[width][1], width


def _decimal(
    rows: list[list[str]], numeric: list[int], separator: str | None, table: Mapping[str, Any]
) -> Decimal | None:
    """The mark that other numbers show, or else that of a training table with this separator."""
    cells = {row[place] for row in rows for place in numeric if place < len(row)}
    pairs = list(filter(None, map(read_number, cells)))
    point, comma = (any(math.isnan(pair[other]) for pair in pairs) for other in (1, 0))
    if point or comma:
        return None if point and comma else "point" if point else "comma"
    if separator == table["separator"] and table["decimal"]:
        return table["decimal"]
    return None if separator == ";" or any(abs(a) > abs(b) for a, b in pairs) else "point"


class _Reader:
    """One column's cells as features."""

    def __init__(self, column: Column, place: int, decimal: Decimal | None) -> None:
        self.place, self._name, self._decimal = place, quoted(column.name), decimal
        self._categories = [category_key(category) for category in column.categories]

    def __call__(self, cell: str, notes: list[str]) -> list[float]:
        if self._categories:
            name = category_key(cell)
            if name not in self._categories:
                what = "is missing" if is_missing(cell) else f"has the new value {quoted(cell)}"
                notes.append(f"{self._name} {what}: it counts as none of the known categories")
            return [float(name == category) for category in self._categories]
        if (pair := read_number(cell)) is None:
            if not is_missing(cell, among_numbers=True):
                raise ValueError(f"{self._name} is {quoted(cell)}, which is not a number")
            notes.append(f"{self._name} is missing: the training median is used")
            return [math.nan]
        if self._decimal is None and abs(pair[0] - pair[1]) > 0:
            raise ValueError(f"{self._name} is {quoted(cell)}; give --decimal point or comma")
        first, second = pair[::-1] if self._decimal == "comma" else pair
        if abs(value := second if math.isnan(first) else first) > LARGEST:
            raise ValueError(f"{self._name} is {quoted(cell)}, infinite or beyond {LARGEST:g}")
        return [value]


def _read_row(number: int, row: list[str], readers: list[_Reader], width: int) -> NewRow:
    notes: list[str] = []
    if len(row) < width or any(row[width:]):
        return NewRow(number, None, f"it has {len(row)} cells, not {width}")
    try:
        values = [value for reader in readers for value in reader(row[reader.place], notes)]
    except ValueError as error:
        return NewRow(number, None, str(error))
    return NewRow(number, torch.tensor(values, dtype=torch.float64), "; ".join(notes))
