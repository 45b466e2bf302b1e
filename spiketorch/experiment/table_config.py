"""The flags of recipes that classify the rows of a table."""

import functools
import sys
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

from spiketorch.data import Scaler, Scaling, Splits, Table, find_table, read_table
from spiketorch.data.tables.cells import listed, quoted
from spiketorch.experiment.config import RunConfig

_VALIDATION_SHARE = 0.25  # of the training rows, and so as many as the test rows
_READING = (
    *("target", "ignore", "numeric", "categorical"),
    *("header_row", "decimal", "encoding", "sheet"),
)


@dataclass(frozen=True, kw_only=True)
class TableConfig(RunConfig):
    """The flags of recipes that classify the rows of a table."""

    data: Path | None = None
    """A table's file, or the folder for magic04.data. None: $SPIKETORCH_DATA, then the cache."""
    target: str | None = None
    """The column of classes, by name or by number from 1. None: the last."""
    ignore: tuple[str, ...] = ()
    """Columns to leave out."""
    numeric: tuple[str, ...] = ()
    """Columns to keep as numbers, though they look like identifiers."""
    categorical: tuple[str, ...] = ()
    """Columns to read as categories, whatever they hold."""
    header_row: int | None = None
    """The header's row in the file, from 1; 0 if there is none. None: found from the content."""
    decimal: Literal["point", "comma"] | None = None
    """The decimal mark in numbers such as 1.234 and 1,234. None: found from the other numbers."""
    encoding: str | None = None
    """A text file's encoding, such as cp1251. None: UTF-8, UTF-16 or cp1252, by the content."""
    sheet: str | None = None
    """A workbook's sheet. None: the visible one with most rows."""
    balance: bool = True
    """Cut every class to the size of the smallest, unless that would drop most of the rows."""
    force_balance: bool = False
    """Balance the classes even if that leaves out most rows."""
    train_samples: int | None = None
    """Train on at most this many rows. None: all."""
    test_samples: int | None = None
    """Score on at most this many rows. None: all."""
    score_on: Literal["test", "validation"] = "test"
    """Use validation while tuning: it sets a quarter of the training rows aside to score on."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_positive("train_samples", "test_samples")

    def load_table(self) -> Table:
        """The whole table. It is read again only if the file or these flags have changed."""
        path = find_table(self.data)
        status = path.stat()
        version = status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns
        return _read(path, version, **{name: getattr(self, name) for name in _READING})

    def load_data(self, scaling: Scaling | None = "range") -> Splits:
        """Split the table, with the rows to learn from as `train` and to score on as `test`.

        Args:
            scaling: how a `Scaler`, fitted on `train`, scales the features; `range` gives values
                from 0 to 1. None leaves them as they were read, with NaN where one is missing.
        """
        tuning = self.score_on == "validation"
        share = _VALIDATION_SHARE if tuning else 0.0
        data = self.load_table().split(
            validation=share, seed=self.seed, balance=self.balance, force_balance=self.force_balance
        )
        scored = (data.validation if tuning else data.test)[: self.test_samples]
        data = replace(data, train=data.train[: self.train_samples], test=scored)
        return Scaler.fit(data.train.inputs, scaling).splits(data) if scaling else data

    def summary(self) -> str:
        """A few lines to print: the table's size and classes, and how its rows are split."""
        table, data = self.load_table(), self.load_data(scaling=None)
        sizes = table.labels.bincount().tolist()
        classes = [f"{quoted(name)} {n:,}" for name, n in zip(table.classes, sizes, strict=True)]
        most = table._rows_per_class(self.balance, self.force_balance)
        kept = sum(min(size, most) for size in sizes)
        lines = [
            f"{table.name}: {sum(sizes):,} rows, {len(table.features):,} features; "
            f"classes in {quoted(table.target.name)}: {listed(classes)}"
        ]
        if kept < sum(sizes):
            lines.append(
                f"Balancing leaves out {sum(sizes) - kept:,} rows; --no-balance keeps them."
            )
        lines.append(
            f"Of {kept:,} rows, {len(data.train):,} train and {len(data.test):,} "
            f"{self.score_on} rows are scored."
        )
        encoding = sys.stdout.encoding or "utf-8"  # a terminal may lack a name's letters
        return "\n".join(lines).encode(encoding, "backslashreplace").decode(encoding)


@functools.lru_cache(maxsize=1)
def _read(path: Path, version: object, **options: Any) -> Table:
    return read_table(path, **options)
