"""From a table's file to a `Table`."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import get_args

import torch

from spiketorch.data.errors import DataError
from spiketorch.data.tables import magic
from spiketorch.data.tables.cells import Decimal, clean, key, listed, quoted
from spiketorch.data.tables.classes import read_classes
from spiketorch.data.tables.delimited import read_text
from spiketorch.data.tables.features import Column, read_features
from spiketorch.data.tables.grid import Grid, read_bytes
from spiketorch.data.tables.headings import Cells, find_columns
from spiketorch.data.tables.table import Table
from spiketorch.data.tables.workbook import read_workbook

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old xls workbook, or one with a password",
    b"PAR1\x15": "a Parquet file",
    b"%PDF": "a PDF file",
    b"BZh9": "packed with bzip2",
    b"\xfd7zXZ": "packed with xz",
    b"<!DOCTYPE": "a web page",
    b"<!doctype": "a web page",
    b"<html": "a web page",
    b"<?xml": "an XML file",
    b'[{"': "a JSON file",
    b'{"': "a JSON file",
}


def read_table(
    path: str | Path,
    target: str | int | None = None,
    *,
    ignore: Sequence[str | int] = (),
    numeric: Sequence[str | int] = (),
    categorical: Sequence[str | int] = (),
    header_row: int | None = None,
    decimal: Decimal | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Table:
    """Read labelled rows from delimited text, ARFF or an xlsx workbook, which may be gzipped.

    The format, the separator and the header are found from the content. A warning reports whatever
    is left out or assumed. Give a column by its name, in any letter case, or by its number from 1.

    Args:
        target: the column of classes; by default the last.
        ignore: columns to leave out.
        numeric: columns to keep as numbers, though they look like identifiers.
        categorical: columns to read as categories, whatever they hold.
        header_row: the header's row in the file, from 1; 0 if there is none.
        decimal: the decimal mark, "point" or "comma", for numbers such as 1.234 and 1,234.
        encoding: the encoding of a text file that has no byte-order mark, such as `cp1251`.
        sheet: a workbook's sheet; by default the visible one with most rows.

    Raises:
        DataError: the file is unreadable, too large or ambiguous. It names the row and column.
    """
    if decimal not in (None, *get_args(Decimal)):
        raise ValueError(f"decimal must be 'point', 'comma' or None, got {decimal!r}")
    path, notes = Path(path).expanduser(), list[str]()
    try:
        content = read_bytes(path)
        grid = read_grid(content, encoding, sheet, notes)
        columns = find_columns(grid, header_row, notes)
        labelled = columns[-1] if target is None else _find(columns, target, "--target")
        ignored, numbers, texts = _roles(
            columns, labelled, ignore=ignore, numeric=numeric, categorical=categorical
        )
        classes, labels = read_classes(labelled, notes)
        used, inputs, left_out, decimal = read_features(
            [cells for cells in columns if cells is not labelled and cells.position not in ignored],
            numeric=numbers,
            categorical=texts,
            decimal=grid.decimal or decimal,
            separator=grid.separator,
            notes=notes,
        )
    except (OSError, ValueError) as error:
        raise DataError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from error

    published = magic.is_published(content)
    if path.name == magic.FILE and not published:
        notes.append("its checksum is not the published file's, so results on it are not MAGIC's")
    for note in notes:
        warnings.warn(f"{path.name}: {note}", stacklevel=2)
    return Table(
        magic.NAME if published else clean(path.name),
        torch.from_numpy(inputs),
        torch.tensor(labels),
        classes,
        tuple(used),
        Column(labelled.name, labelled.position),
        left_out | {cells.name: "asked" for cells in columns if cells.position in ignored},
        torch.tensor(labelled.rows),
        columns[-1].position,
        grid.separator,
        decimal,
    )


def read_grid(content: bytes, encoding: str | None, sheet: str | None, notes: list[str]) -> Grid:
    if content.startswith(b"PK\x03\x04"):
        return read_workbook(content, sheet, notes)
    for signature, kind in _OTHER_FORMATS.items():
        if content.startswith(signature):
            raise ValueError(f"it is {kind}; save the table as CSV or xlsx")
    if sheet is not None:
        raise ValueError("it is not an xlsx workbook, so it has no sheets; leave out --sheet")
    return read_text(content, encoding, notes)


def _roles(columns: list[Cells], target: Cells, **roles: Sequence[str | int]) -> list[set[int]]:
    """The positions of each role's columns."""
    taken = {target.position: "the target"}
    for role, given in roles.items():
        for wanted in [given] if isinstance(given, str) else given:
            cells = _find(columns, wanted, f"--{role}")
            if taken.setdefault(cells.position, role) != role:
                other = taken[cells.position]
                raise ValueError(
                    f"{cells.title} is given in --{role} but is also "
                    f"{f'in --{other}' if other in roles else other}; give it only one role"
                )
    return [{position for position in taken if taken[position] == role} for role in roles]


def _find(columns: list[Cells], wanted: str | int, flag: str) -> Cells:
    by_name = [c for c in columns if isinstance(wanted, str) and key(c.name) == key(wanted)]
    by_number = [c for c in columns if str(c.position) == str(wanted).strip()]
    if found := by_name or by_number:
        return found[0]
    names = listed([quoted(cells.name) for cells in columns], 30)
    raise ValueError(
        f"{flag} {quoted(str(wanted))} is not a column. Give a number from {columns[0].position} "
        f"to {columns[-1].position}, or one of {names}."
    )
