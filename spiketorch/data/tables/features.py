"""Turning a table's columns into numbers, or leaving them out for a stated reason."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np

from spiketorch.data.tables.cells import (
    Decimal,
    are_codes,
    category_key,
    clean,
    is_missing,
    listed,
    numbers_and_words,
    quoted,
)
from spiketorch.data.tables.grid import require_small
from spiketorch.data.tables.headings import Cells
from spiketorch.data.tables.identifiers import is_identifier, may_be_identifier

MAX_CATEGORIES = 50
LARGEST = 1e100  # so that sums and differences stay finite


@dataclass(frozen=True)
class Column:
    """A column of the file that gives features."""

    name: str
    position: int
    """From 1."""
    categories: tuple[str, ...] = ()
    """Each is a feature, which is 1 in its rows and else 0. With none, the column is a number."""

    @property
    def features(self) -> list[str]:
        return [f"{self.name} = {category}" for category in self.categories] or [self.name]


def spellings(values: Iterable[str]) -> dict[str, Counter[str]]:
    """How often each name, by its key, is spelled in each way. The likeliest way comes first."""
    found: dict[str, Counter[str]] = defaultdict(Counter)
    for value, count in Counter(values).items():
        found[category_key(value)][clean(value)] += count
    return {
        name: Counter(dict(sorted(ways.items(), key=lambda way: way[::-1], reverse=True)))
        for name, ways in sorted(found.items())
    }


def read_features(
    table: list[Cells],
    *,
    numeric: Collection[int],
    categorical: Collection[int],
    decimal: Decimal | None,
    separator: str | None,
    notes: list[str],
) -> tuple[list[Column], np.ndarray, dict[str, str], Decimal | None]:
    """The columns used, their features [rows, features], why others are not, and the decimal mark.

    Args:
        numeric, categorical: the positions of columns whose kind the user has stated.
        decimal: the mark that the user has stated.
    """
    readings = {
        cells.position: pairs
        for cells in table
        if cells.position not in categorical
        and (pairs := _readings(cells, cells.position in numeric, notes)) is not None
    }
    marks = {mark for pairs in readings.values() for mark in _marks(pairs)}
    if decimal is None and len(marks) == 1:
        (decimal,) = marks
    elif decimal is None and not marks and _is_surely_point(readings.values(), separator):
        decimal = "point"

    columns, blocks, left_out, size = [], [], {}, 0
    has_header = any(cells.titled for cells in table)
    gaps: list[str] = []
    grouped: list[str] = []
    suspects: list[str] = []
    for cells in table:
        stated = cells.position in numeric or cells.position in categorical
        categories: dict[str, str] = {}
        if cells.position in readings:
            pairs = readings.pop(cells.position)
            values = _values(cells, pairs, decimal)
            for index in (np.abs(values) > np.abs(pairs).min(1)).nonzero()[0][:1]:
                value = cells.values[index]
                grouped.append(f"{quoted(value)} in {cells.place(value)} is {values[index]:g}")
            reason = _useless_number(cells, values, stated, has_header)
        else:
            ways = spellings(cells.values)
            categories = {k: next(iter(way)) for k, way in ways.items() if not is_missing(k)}
            reason = _useless_text(len(categories), len(ways), len(cells.values), stated)
        if reason:
            left_out[cells.name] = reason
            continue
        require_small(cells=(size := size + len(cells.values) * max(len(categories), 1)))
        columns.append(Column(cells.name, cells.position, tuple(categories.values())))
        if categories:
            blocks.append(_indicators(cells, list(categories)))
        else:
            blocks.append(values[:, None])
            if not stated and may_be_identifier(cells, values):
                suspects.append(quoted(cells.name))
            if missing := np.isnan(values).nonzero()[0].tolist():
                first = cells.rows[missing[0]]
                gaps.append(f"{len(missing):,} in {cells.title} from row {first}")

    for reason in dict.fromkeys(left_out.values()):
        names = [quoted(name) for name, own in left_out.items() if own == reason]
        notes.append(f"left out as {reason}: {listed(names)}")
    if not columns:
        reasons = [f"{quoted(name)} ({reason})" for name, reason in left_out.items()]
        raise ValueError(f"no column is left to learn from: {listed(reasons) or 'it has no other'}")
    if texts := [f"{quoted(c.name)} ({len(c.categories)})" for c in columns if c.categories]:
        notes.append(f"read as text, with one feature for each category: {listed(texts)}")
    if suspects:
        notes.append(
            f"kept as numbers, though they look like identifiers: {listed(suspects)}. An "
            "identifier can give away the class, so leave them out with --ignore; if they are "
            "measurements, --numeric ends this warning"
        )
    if grouped:
        notes.append(f"the decimal mark is a {decimal} (--decimal), so {listed(grouped, 3)}")
    if gaps:
        notes.append(f"missing numbers will get the training rows' median: {listed(gaps)}")
    return columns, np.concatenate(blocks, axis=1), left_out, decimal


def _readings(cells: Cells, stated: bool, notes: list[str]) -> np.ndarray | None:
    """Each cell's value [rows, 2] by either decimal mark, or None for a column of text."""
    if cells.is_text and not stated:
        return None
    stated, counts = stated or cells.is_text is False, Counter(cells.values)
    numbers, words = numbers_and_words(counts)
    mostly = sum(counts[value] for value in numbers) >= sum(counts[word] for word in words)
    if not (stated or (numbers and mostly) or len(numbers) > MAX_CATEGORIES):
        return None
    if not stated and (not mostly or are_codes(numbers, {word: counts[word] for word in words})):
        notes.append(
            f"{cells.place(words[0])}: {quoted(words[0])} stands among numbers, so the column is "
            "read as text; if it holds measurements, correct or empty such cells"
        )
        return None
    if words:
        raise ValueError(
            f"{cells.place(words[0])}: {quoted(words[0])} is not a number, but the column holds "
            "numbers. Correct or empty the cell, or delete the row if it holds units or totals. "
            "Or name the column in "
            f"--categorical or --ignore.{cells.header_hint(words[0])}"
        )
    absent = math.nan, math.nan
    pairs = np.array([numbers.get(value, absent) for value in cells.values])
    if len(huge := (np.abs(pairs) > LARGEST).any(1).nonzero()[0]):
        value = cells.values[huge[0]]
        raise ValueError(
            f"{cells.place(value)}: {quoted(value)} is infinite or beyond {LARGEST:g}. "
            "Correct it, or empty it if it is missing."
        )
    return pairs


def _marks(pairs: np.ndarray) -> set[Decimal]:
    """The decimal marks that some number leaves no doubt about."""
    point, comma = ~np.isnan(pairs.T)
    shown: dict[Decimal, np.ndarray] = {"point": point & ~comma, "comma": comma & ~point}
    return {mark for mark, rows in shown.items() if rows.any()}


def _is_surely_point(columns: Iterable[np.ndarray], separator: str | None) -> bool:
    """Whether 1.234 is a fraction, where no other number settles it."""
    for point, comma in (np.abs(pairs.T) for pairs in columns):
        # Beside a bare 393, 1.350 may well be a thousand and more.
        is_mixed = (point < comma).any() and (point == comma).any()
        if (point > comma).any() or (is_mixed and separator != ","):
            return False
    return separator != ";"


def _values(cells: Cells, pairs: np.ndarray, decimal: Decimal | None) -> np.ndarray:
    point, comma = pairs[:, 0], pairs[:, 1]
    doubtful = np.abs(point - comma) > 0
    if decimal is None and doubtful.any():
        # Where columns disagree, each may speak for its own decimals, but not for thousands.
        marks = _marks(pairs)
        smaller = np.abs(point) < np.abs(comma)
        unsettled = doubtful & ~np.where(smaller, marks == {"point"}, marks == {"comma"})
        if unsettled.any():
            index = int(unsettled.argmax())
            raise ValueError(
                f"{cells.place(cells.values[index])}: {quoted(cells.values[index])} is "
                f"{point[index]:g} with --decimal point and {comma[index]:g} with --decimal comma. "
                "Give one of these flags."
            )
        (decimal,) = marks
    first, second = (comma, point) if decimal == "comma" else (point, comma)
    return np.where(np.isnan(first), second, first)


def _useless_number(cells: Cells, values: np.ndarray, stated: bool, has_header: bool) -> str | None:
    distinct = np.unique(values[~np.isnan(values)])
    if len(distinct) < 2:
        return "constant" if len(distinct) else "empty"
    if not stated and is_identifier(cells, values, has_header):
        return "identifiers (--numeric keeps them)"
    return None


def _useless_text(categories: int, kinds: int, rows: int, stated: bool) -> str | None:
    """`kinds` counts the ways of being missing too: a column of ticks and blanks does vary."""
    if categories == 0:
        return "empty"
    if kinds == 1:
        return "constant"
    if not stated and categories > min(MAX_CATEGORIES, max(rows / 2, 2)):
        return "text with too many different values (--categorical keeps it)"
    return None


def _indicators(cells: Cells, keys: list[str]) -> np.ndarray:
    order = {name: index for index, name in enumerate(keys)}
    codes = {value: order.get(category_key(value), -1) for value in set(cells.values)}
    return (np.array([codes[v] for v in cells.values])[:, None] == np.arange(len(keys))) * 1.0
