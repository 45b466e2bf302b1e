"""The cells of an xlsx workbook."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

from spiketorch.data.tables.cells import key, listed, quoted, write_number
from spiketorch.data.tables.grid import Grid, TooLarge, require_small

_MAX_ROWS = 2**20  # Excel's own limit
# Sheets pack to about a tenth. Beyond this ratio a large one is made to exhaust its reader.
_MAX_RATIO, _HARMLESS_BYTES = 100, 2**23


def read_workbook(content: bytes, sheet: str | None, notes: list[str]) -> Grid:
    """The sheet of this name, or else the visible one with most rows."""
    import openpyxl  # with defusedxml installed, it refuses XML entities

    with _reading():
        members = zipfile.ZipFile(io.BytesIO(content)).infolist()
    if not any(member.filename == "[Content_Types].xml" for member in members):
        raise ValueError("it is a zip file, not an xlsx workbook; unpack it, or save it as xlsx")
    size = sum(member.file_size for member in members)  # zipfile unpacks no more than it is told
    require_small(size=size)
    if size > max(_MAX_RATIO * len(content), _HARMLESS_BYTES):
        raise ValueError(f"it unpacks to over {_MAX_RATIO} times its size; save it as CSV")
    with _reading():
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    with closing(book):
        visible = [page for page in book.worksheets if page.sheet_state == "visible"]
        pages = [p for p in book.worksheets if key(p.title) == key(sheet)] if sheet else visible
        if not pages:
            names = listed([quoted(page.title) for page in book.worksheets])
            raise ValueError(f"--sheet must be one of its sheets: {names}")
        with _reading():
            grids = dict(_grids(pages))
    chosen = max(grids, key=lambda title: sum(sum(map(bool, r)) > 1 for r in grids[title].rows))
    if others := [quoted(title) for title, grid in grids.items() if grid.rows and title != chosen]:
        notes.append(f"read the sheet {quoted(chosen)}, not {listed(others)}; --sheet picks one")
    return grids[chosen]


@contextmanager
def _reading() -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            yield
    except (MemoryError, TooLarge):
        raise
    except Exception as error:  # damage surfaces as nearly any type from the parsers
        raise ValueError("it is a damaged workbook; save it again as xlsx or CSV") from error


def _grids(pages: list[Any]) -> Iterator[tuple[str, Grid]]:
    # A few bytes can name a far corner of a sheet, or one long string many times over.
    cells = characters = 0
    for page in pages:
        page.reset_dimensions()  # some writers state them wrongly
        grid, width = Grid(), 0
        for number, values in enumerate(page.iter_rows(values_only=True), 1):
            if number > _MAX_ROWS:
                raise ValueError("too many rows for a sheet")
            cells += len(values) or 1
            if values.count(None) < len(values):
                row = [_text(value) for value in values]
                characters += sum(map(len, row))
                require_small(size=characters)
                while row and not row[-1].strip():
                    row.pop()
                width = max(width, len(row))
                grid.add(number, row)
            require_small(cells=max(cells, width * len(grid.rows)))
        for row in grid.rows:
            row.extend([""] * (width - len(row)))
        yield page.title, grid


def _text(value: object) -> str:
    if isinstance(value, float):
        return write_number(value)
    return "" if value is None else str(value)
