"""A table's file as rows of text cells, and the limits on its size."""

import gzip
import zlib
from dataclasses import dataclass, field
from pathlib import Path

from spiketorch.data.tables.cells import Decimal

MAX_BYTES = 2**28  # unpacked; 180 times MAGIC
MAX_CELLS = 50_000_000


class TooLarge(ValueError):
    """A table is over a limit."""


@dataclass
class Grid:
    """The rows that are not blank, each with its number in the file, from 1."""

    rows: list[list[str]] = field(default_factory=list)
    numbers: list[int] = field(default_factory=list)
    separator: str | None = None
    """None for a workbook."""
    header_row: int | None = None
    """This field and the next two are set if the format itself declares them, as ARFF does."""
    decimal: Decimal | None = None
    is_text: dict[int, bool] = field(default_factory=dict)
    """By the column's position, from 1."""

    def add(self, number: int, row: list[str]) -> None:
        cells = [cell.strip() for cell in row]
        if any(cells):
            self.rows.append(cells)
            self.numbers.append(number)


def require_small(*, size: int = 0, cells: int = 0) -> None:
    if size > MAX_BYTES or cells > MAX_CELLS:
        excess = f"{MAX_CELLS:,} cells" if cells > MAX_CELLS else f"{MAX_BYTES >> 20} MiB unpacked"
        raise TooLarge(f"it is over the limit of {excess}; save a sample of its rows")


def read_bytes(path: Path) -> bytes:
    """The file's content, unpacked if it is gzip, whatever its name says."""
    with path.open("rb") as file:
        if not file.peek(2).startswith(b"\x1f\x8b"):
            content = file.read(MAX_BYTES + 1)
        else:
            try:
                content = gzip.GzipFile(fileobj=file).read(MAX_BYTES + 1)
            except (EOFError, gzip.BadGzipFile, zlib.error) as error:
                raise ValueError("its gzip data is truncated or damaged; copy it again") from error
    require_small(size=len(content))
    return content
