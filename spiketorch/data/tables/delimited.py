"""Text tables: finding their encoding and their separator.

pandas and csv.Sniffer are no help here: they pad short rows, lose row numbers, and take decimal
commas or a title for the table's shape.
"""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from spiketorch.data.tables.arff import is_arff, read_arff
from spiketorch.data.tables.cells import quoted, read_number, unescaped
from spiketorch.data.tables.grid import Grid, require_small

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16's, with which it starts
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SEPARATORS = "\t;|, "  # of equally good ones, the first
_SAMPLE_ROWS, _SAMPLE_CHARACTERS = 200, 2**20
# Python keeps a byte that is not UTF-8 as one of these surrogates.
_STRAY = re.compile("[\udc80-\udcff]")
_CP1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
# Western words have an accent here and there; other scripts have nothing else.
_NOT_WESTERN = re.compile(
    "[\udc80-\udcff]{4}|^[\udc80-\udcff]{2,}$|[\udc81\udc8d\udc8f\udc90\udc9d]"
)


def read_text(content: bytes, encoding: str | None, notes: list[str]) -> Grid:
    text = _decode(content, encoding).replace("\r\n", "\n").replace("\r", "\n")
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")  # DOS ended files with Ctrl-Z
    start = text[:4096]
    if len(re.findall("[\x01-\x08\x0e-\x19]", start)) > len(start) / 100:
        raise ValueError("it is not a text table or an xlsx workbook; save it as CSV or xlsx")
    grid = read_arff(text, notes) if is_arff(text) else _read_delimited(text)
    if not text.isascii() and _STRAY.search(text):
        _read_as_cp1252(grid, notes)
    return grid


def _read_delimited(text: str) -> Grid:
    if stated := re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE):
        separator, text = stated[1], text[stated.end() - 1 :]
    else:
        separator = _find_separator(text[:_SAMPLE_CHARACTERS])
    require_small(cells=text.count("\n") + (text.count(separator) if separator != " " else 0))
    text = _with_double_quotes(text, separator)
    grid, cells, has_quotes = Grid(separator=separator), 0, '"' in text
    for number, row in _rows(text, separator):
        require_small(cells=(cells := cells + len(row)))
        if has_quotes:
            _refuse_open_quotes(number, row, separator)
        grid.add(number, row)
    return grid


def _decode(content: bytes, encoding: str | None) -> str:
    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark))
    name = next(marked, encoding)
    if name is None:  # in UTF-16, every second byte of digits and separators is zero
        even, odd = (content[first:4096:2].count(0) for first in (0, 1))
        if max(even, odd) > len(content[:4096]) / 8 + 4 * min(even, odd):
            name = "utf-16-be" if even > odd else "utf-16-le"
    if name in (None, "utf-8") and encoding is None:
        return content.decode("utf-8", "surrogateescape")
    try:
        return content.decode(name or "utf-8")
    except LookupError:
        raise ValueError(f"--encoding {name} is unknown; try a name such as cp1251") from None
    except UnicodeDecodeError as error:
        row = len(f"{content[: error.start].decode(str(name), 'replace')}.".splitlines())
        raise ValueError(
            f"row {row} is not {name} text; save the file as UTF-8, or give its --encoding"
        ) from error


def _read_as_cp1252(grid: Grid, notes: list[str]) -> None:
    first = None
    for number, row in zip(grid.numbers, grid.rows, strict=True):
        for index, cell in enumerate(row):
            if cell.isascii() or not _STRAY.search(cell):
                continue
            row[index], place = cell.translate(_CP1252), f"row {number}, column {index + 1}"
            if _NOT_WESTERN.search(cell):
                raise ValueError(
                    f"{place} is neither UTF-8 nor Western European text; give its --encoding, "
                    "such as cp1251 for Cyrillic, cp932 for Japanese or gbk for Chinese"
                )
            first = first or f"{place} is not UTF-8 and was read as cp1252, {quoted(row[index])}"
    if first:  # else only a comment had them
        notes.append(f"{first}; if that looks wrong, give --encoding")


def _rows(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each row, with the number of the line on which it starts."""
    lines = (match[0] for match in re.finditer(r".*\n|.+", text))
    reader, number = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
    try:
        for row in reader:
            yield number, row
            number = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"row {number} has a cell of over {csv.field_size_limit():,} characters; "
            "look there for a quotation mark that is never closed"
        ) from error


def _with_double_quotes(text: str, separator: str) -> str:
    """Single-quoted cells as `csv` reads them, unless the marks are rather apostrophes."""
    if "'" not in text:
        return text
    mark, gap = re.escape(separator), " *+" * (separator != " ")
    double, single = r'"(?:[^"]|"")*+"', r"'((?:[^'\\\n]|\\.|''|\b'\b)*+)'"
    cell = rf"(?<![^{mark}\n]){gap}(?:{double}|{single}(?={gap}(?:[{mark}\n]|$)))"

    def requoted(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        return '"' + unescaped(match[1].replace("''", "'")).replace('"', '""') + '"'

    def rows_alike(text: str) -> int:
        lengths = Counter[int]()
        with suppress(ValueError):  # the real reading reports it
            lengths.update(len(row) for _, row in _rows(text, separator) if len(row) > 1)
        return max(lengths.values(), default=0)

    # The marks of '90s and rockin' in one row would make one cell of all between them.
    changed = re.sub(cell, requoted, text)
    return changed if changed != text and rows_alike(changed) >= rows_alike(text) else text


def _find_separator(text: str) -> str:
    """Among separators that give many rows the same length, the one that yields most numbers."""
    found: dict[str, tuple[int, int]] = {}
    for separator in _SEPARATORS:
        rows: list[list[str]] = []
        with suppress(ValueError):  # the real reading reports it
            every = _rows(_with_double_quotes(text, separator), separator)
            rows.extend(islice((row for _, row in every if len(row) > 1), _SAMPLE_ROWS))
        for width, count in Counter(map(len, rows)).most_common(1):
            cells = [cell for row in rows if len(row) == width for cell in row[:100]]
            numbers = sum(read_number(cell.strip()) is not None for cell in cells)
            # Spaces also lie within names and numbers, so they must leave hardly anything else.
            if separator != " " or not found or numbers >= 0.8 * (len(cells) - count):
                found[separator] = numbers, count
    most = max((count for _, count in found.values()), default=0)
    likely = [separator for separator, (_, count) in found.items() if 2 * count > most]
    return max(likely, key=found.__getitem__, default=",")


def _refuse_open_quotes(number: int, row: list[str], separator: str) -> None:
    """A stray quotation mark would swallow the rows after it into one cell."""
    for index, cell in enumerate(row):
        if "\n" not in cell:
            continue
        first, *lines = (line.split(separator) for line in cell.split("\n"))
        holds_a_row = any(
            len(line) >= max(len(row), 2) and any(map(read_number, line)) for line in lines
        )
        # Two marks in one column, such as ditto marks, hold the end of a row and the start of one.
        joins_rows = len(row) > 1 and (len(first), len(lines[-1])) == (len(row) - index, index + 1)
        if holds_a_row or joins_rows:
            raise ValueError(
                f"row {number}, column {index + 1} opens a quotation mark that is not closed in "
                "that row, so the rows below would become one cell; close it or remove it"
            )
