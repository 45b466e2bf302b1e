"""Telling a table's title, header and data apart."""

from collections import Counter
from dataclasses import dataclass

from spiketorch.data.tables.cells import (
    are_codes,
    clean,
    is_missing,
    key,
    listed,
    numbers_and_words,
    quoted,
    read_number,
)
from spiketorch.data.tables.grid import Grid

MAX_COLUMNS = 20_000
_TOP_ROWS = 100  # in which the header is looked for
_SAMPLE_CELLS = 5000
_CLASS_TITLES = {"class", "label", "target", "category"}


@dataclass(frozen=True)
class Cells:
    """One column of the data rows."""

    name: str
    position: int
    """From 1, counting empty columns."""
    titled: bool
    """Whether the header gave the name."""
    values: tuple[str, ...]
    rows: list[int]
    """Each value's row in the file, from 1."""
    is_text: bool | None
    """What the file declares, if it does."""

    @property
    def title(self) -> str:
        return f"column {self.position}" + (f" ({quoted(self.name)})" if self.titled else "")

    def place(self, value: str) -> str:
        """Where `value` first stands, for a message."""
        return f"row {self.rows[self.values.index(value)]}, {self.title}"

    def header_hint(self, value: str) -> str:
        is_first = self.values[0] == value and not self.titled
        return f" If that row is the header, give --header-row {self.rows[0]}." if is_first else ""


def find_columns(grid: Grid, header_row: int | None, notes: list[str]) -> list[Cells]:
    """The columns that have a name or a value. `header_row` is a row's number, or 0 for none."""
    if not grid.rows:
        raise ValueError("it is empty")
    shape, header_row = _Shape(grid), grid.header_row or header_row
    if header_row is None:
        header, start = shape.find_header()
    elif header_row == 0:
        header, start = None, 0
    elif header_row in grid.numbers:
        header = grid.numbers.index(header_row)
        start = header + 1
    else:
        raise ValueError(f"--header-row {header_row} is blank or not in the file; 0 means none")
    if above := grid.numbers[: start if header is None else header]:
        notes.append(f"{_rows(above)} above the table: read as a title, {quoted(_first(grid))}")
    titles = [] if header is None else grid.rows[header]
    if header is not None:
        shape.require_fit(header)

    kept, repeats = [], []
    for index in range(start, len(grid.rows)):
        row = grid.rows[index]
        if titles and _is_copy(row, titles):
            repeats.append(grid.numbers[index])
        else:
            shape.require_fit(index)
            kept.append(index)
    if repeats:
        notes.append(f"{_rows(repeats)}: left out as a repeat of the header")
    if not kept:
        raise ValueError("it has a header but no rows of data")

    numbers = [grid.numbers[index] for index in kept]
    names = [clean(title) for title in titles] or [""] * shape.width
    counts, columns = Counter(map(key, names)), []
    by_column = zip(*(grid.rows[index] for index in kept), strict=False)  # some end in blanks
    for position, (name, values) in enumerate(zip(names, by_column, strict=False), 1):
        if name or any(values):
            unique = name if counts[key(name)] == 1 else f"{name} (column {position})"
            shown = unique if name else f"column {position}"
            is_text = grid.is_text.get(position)
            columns.append(Cells(shown, position, bool(name), values, numbers, is_text))
    if header is not None and header_row is None:
        _note_doubtful_header(grid.numbers[header], titles, columns, notes)
    return columns


def _note_doubtful_header(
    number: int, titles: list[str], columns: list[Cells], notes: list[str]
) -> None:
    """A row of data with slips in it can pass for a header, and must not vanish unannounced."""
    for cells in columns:
        title = titles[cells.position - 1]
        if title and (read_number(title) or title in cells.values):
            notes.append(
                f"row {number} was read as the header, though {quoted(title)} in column "
                f"{cells.position} looks like data; if the row is data, give --header-row 0"
            )
            return


class _Shape:
    """What most rows look like, against which the first few are judged."""

    def __init__(self, grid: Grid) -> None:
        self.rows, self.numbers = grid.rows, grid.numbers
        lengths = Counter(len(row) for row in reversed(self.rows) if len(row) > 1)
        if not lengths:
            raise ValueError(
                "it has only one column; a table needs features and a class, "
                "separated by commas, semicolons or tabs"
            )
        length = len(grid.is_text) or lengths.most_common(1)[0][0]
        usual = [row for row in self.rows if len(row) == length]
        if length > MAX_COLUMNS:
            raise ValueError(f"it has {length:,} columns, and the limit is {MAX_COLUMNS:,}")
        self.width = next(n for n in range(length, 0, -1) if any(row[n - 1] for row in usual))
        sample = usual[:: -1 - len(usual) // max(_SAMPLE_CELLS // length, 30)]
        columns = [[row[index] for row in sample] for index in range(self.width)]
        self.used = sum(map(any, columns))
        self.numeric = [index for index, cells in enumerate(columns) if _mostly_numbers(cells)]
        self.textual = sorted(set(range(self.width)) - set(self.numeric))
        self.repeating = sum(2 * len(set(columns[index])) <= len(sample) for index in self.textual)
        self.whole = not any("." in cell or "," in cell for cells in columns for cell in cells)

    def fits(self, row: list[str]) -> bool:
        return len(row) >= self.width and not any(row[self.width :])

    def require_fit(self, index: int) -> None:
        if self.fits(row := self.rows[index]):
            return
        if len(row) < self.width:
            raise ValueError(
                f"row {self.numbers[index]}, column {len(row) + 1} is absent: the row, which "
                f"starts {quoted(row[0])}, has {len(row)} cells where most have {self.width}. "
                "Complete it or delete it, and put cells that hold the separator in quotes."
            )
        extra = next(n for n in range(self.width, len(row)) if row[n])
        raise ValueError(
            f"row {self.numbers[index]}, column {extra + 1} holds {quoted(row[extra])}, but most "
            f"rows end at column {self.width}. Put cells that hold the separator in quotes."
        )

    def find_header(self) -> tuple[int | None, int]:
        """The index of the header, if there is one, and that of the first data row."""
        top = range(min(len(self.rows), _TOP_ROWS))
        first = next((index for index in top if self._is_data(index)), len(top))
        if candidates := [index for index in range(first) if self._is_header(index)]:
            # Rows of group names or of units repeat themselves, or leave gaps. Of equals, the
            # upper is a title with separators in it, unless the lower has a class of the data.
            lower = [index for index in candidates[1:] if not any(self._recurring(index))]
            header = max([*lower[::-1], candidates[0]], key=self._distinct_names)
            return header, header + 1
        if first and (aligned := self._aligned(self.rows[first - 1], self.rows[first:])):
            self.rows[first - 1] = aligned
            return first - 1, first
        start = next((index for index in range(first) if not self._is_title(index)), first)
        if start < len(self.rows) and self._has_numbers_as_names(start):
            return start, start + 1
        return None, start

    def _distinct_names(self, index: int) -> int:
        return len({cell for cell in self.rows[index] if not is_missing(cell, among_numbers=True)})

    def _aligned(self, row: list[str], data: list[list[str]]) -> list[str] | None:
        """A header without NumPy's leading #, or with the cell that R omits above row names."""
        if not all(row) or any(map(read_number, row)):
            return None
        if len(row) == self.width + 1 and row[0] == "#":
            return row[1:]
        names = {other[0] for other in data if other[0].isdecimal() or not read_number(other[0])}
        return ["", *row] if 1 < len(row) == self.width - 1 and len(names) == len(data) else None

    def _is_full(self, row: list[str]) -> bool:
        return sum(map(bool, row)) > max(self.used / 2, 1)

    def _tally(self, row: list[str]) -> tuple[int, int]:
        """How many numbers and how many words stand in the columns of numbers."""
        cells = [row[index] for index in self.numeric if index < len(row)]
        numbers = sum(read_number(cell) is not None for cell in cells)
        return numbers, sum(not is_missing(cell, among_numbers=True) for cell in cells) - numbers

    def _others(self, row: list[str]) -> list[list[str]]:
        return [other for other in self.rows if self.fits(other) and not _is_copy(other, row)]

    def _recurring(self, index: int) -> list[bool]:
        """For each of the row's cells in the columns of text, whether a different row has it."""
        row = self.rows[index]
        others = self._others(row)
        return [
            key(row[n]) in map(key, {other[n] for other in others})
            for n in self.textual
            if n < len(row) and row[n]
        ]

    def _is_data(self, index: int) -> bool:
        row = self.rows[index]
        if not (self.fits(row) and self._is_full(row)):
            return False
        if self.numeric:
            numbers, words = self._tally(row)
            if not numbers or numbers > words:
                return numbers > words
            # A word that other rows have too, as in the classes 1, 2 and other, names no column.
            others = self._others(row)
            odd = [n for n in self.numeric if not (read_number(row[n]) or is_missing(row[n], True))]
            return all(any(other[n] == row[n] for other in others) for n in odd)
        # Columns of names or remarks say nothing here: their cells never recur.
        recurring = self._recurring(index)
        return 2 * sum(recurring) > min(len(recurring), self.repeating or len(recurring))

    def _is_header(self, index: int) -> bool:
        row = self.rows[index]
        if not (self.fits(row) and self._is_full(row)):
            return False
        numbers, words = self._tally(row)
        if not self.numeric or (words > 1 and not numbers):
            return True
        # These words may be slips in a row of data, whose class then stands in other rows too.
        return words > 0 and not any(self._recurring(index))

    def _is_title(self, index: int) -> bool:
        row = self.rows[index]
        starts_with_number = read_number(next(filter(None, row))) is not None
        return not (self._is_full(row) or starts_with_number or any(self._recurring(index)))

    def _has_numbers_as_names(self, index: int) -> bool:
        """As in 0,1,2,3 from pandas, or in 400,410,420,class for wavelengths."""
        row = self.rows[index]
        if not self.fits(row):
            return False
        names = [cell for cell in row if cell]
        counted = [cell for cell in names if cell.isdecimal()]
        counts_up = len(counted) >= max(len(names) - 1, 2) and any(
            counted == [str(first + n) for n in range(len(counted))] for first in (0, 1)
        )
        if not (counts_up or _CLASS_TITLES & set(map(key, names))):
            return False
        if recurring := self._recurring(index):
            return not any(recurring)
        if self.whole:
            raise ValueError(
                f"row {self.numbers[index]}, column 1 onwards counts {listed(names, 4)}, and may "
                f"be the header or data. Give --header-row {self.numbers[index]}, or 0 for none."
            )
        return True


def _is_copy(row: list[str], original: list[str]) -> bool:
    """Where files were joined, a byte-order mark may lead the first cell."""
    return row[1:] == original[1:] and clean(row[0]) == clean(original[0])


def _mostly_numbers(cells: list[str]) -> bool:
    """`cells` run upwards, so the titles and the header are among the last."""
    known, words = numbers_and_words(set(cells[: len(cells) * 3 // 4]))
    # One word may be the column's name, repeated where files were joined.
    if len(words) > 1 and are_codes(known, Counter(words)):
        return False
    numbers = sum(read_number(cell) is not None for cell in cells)
    return numbers > 0 and 2 * numbers >= sum(not is_missing(cell, True) for cell in cells)


def _first(grid: Grid) -> str:
    return next(filter(None, grid.rows[0]))


def _rows(numbers: list[int]) -> str:
    return f"row{'s' * (len(numbers) > 1)} {listed([str(number) for number in numbers])}"
