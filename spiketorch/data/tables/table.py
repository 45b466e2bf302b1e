"""A table of labelled rows, and its balanced splits."""

import warnings
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor

from spiketorch.data.splits import Split, Splits, stratified
from spiketorch.data.tables.cells import Decimal, listed, quoted
from spiketorch.data.tables.classes import MIN_CLASS_ROWS
from spiketorch.data.tables.features import Column

_TEST_SHARE = 0.2


@dataclass(frozen=True)
class Table:
    """What `read_table` found in a file. It holds every row of data, in the file's order."""

    name: str
    """The file's name, or MAGIC for the published magic04.data."""
    inputs: Tensor
    """float64 [rows, features], with NaN where a number is missing."""
    labels: Tensor
    """Indices [rows] into `classes`."""
    classes: tuple[str, ...]
    columns: tuple[Column, ...]
    """The columns used. Each has a `name`, a `position` from 1 and, if it is text, `categories`."""
    target: Column
    """The column of classes."""
    left_out: dict[str, str]
    """For each column that is not used, its name and the reason."""
    row_numbers: Tensor
    """Where each row stands in the file [rows], from 1."""
    width: int
    """The position of the file's last column."""
    separator: str | None
    """The character between cells, or None for a workbook."""
    decimal: Decimal | None
    """The decimal mark, if the whole file has one."""

    @property
    def features(self) -> tuple[str, ...]:
        """The name of each column of `inputs`."""
        return tuple(name for column in self.columns for name in column.features)

    def describe(self) -> dict[str, Any]:
        """Return a summary in plain values, as `--describe` prints it.

        `rows` counts the rows before balancing, and `classes` those of each class by name.
        `features` and `feature_names` are the features' number and names. `column_means` has each
        feature's unscaled mean over the numbers that are not missing, and `missing_values` counts
        the missing ones. `target` is the column of classes, and `columns_left_out` gives the
        reason for each column that is not used.
        """
        means = self.inputs.nanmean(0).tolist()
        return {
            "rows": len(self.labels),
            "features": len(self.features),
            "classes": dict(zip(self.classes, self.labels.bincount().tolist(), strict=True)),
            "column_means": [float(f"{mean:.12g}") for mean in means],
            "feature_names": list(self.features),
            "target": self.target.name,
            "missing_values": int(self.inputs.isnan().sum()),
            "columns_left_out": dict(self.left_out),
        }

    def state(self) -> dict[str, Any]:
        """How columns became features and classes, in plain values for a checkpoint."""
        return {
            "name": self.name,
            "classes": self.classes,
            "features": self.features,
            "columns": [asdict(column) for column in self.columns],
            "target": asdict(self.target),
            "left_out": dict(self.left_out),
            "width": self.width,
            "separator": self.separator,
            "decimal": self.decimal,
        }

    def split(
        self,
        *,
        validation: float = 0.0,
        seed: int = 0,
        balance: bool = True,
        force_balance: bool = False,
    ) -> Splits:
        """Hold out a fifth of each class for testing. The inputs stay as read; see `Scaler`.

        Args:
            validation: the share of the other rows to hold out too.
            seed: picks the validation rows and orders the training rows. Every `train[:n]` has
                the class proportions of the whole. The test rows and the rows that balancing
                leaves out never depend on it, so no seed validates on another seed's test rows.
            balance: keep of each class only as many rows as the smallest has. If that would leave
                out most of the table, all rows are kept instead, with a warning.
            force_balance: balance the classes even if that leaves out most of the table.
        """
        if not 0 <= validation < 1:
            raise ValueError(f"validation must be a share from 0 to below 1, got {validation}")
        rows = torch.randperm(len(self.labels), generator=torch.Generator().manual_seed(0))
        labels = self.labels[rows]
        members = [rows[labels == label] for label in range(len(self.classes))]
        self._require_enough(members)
        most = self._rows_per_class(balance, force_balance)
        if balance and most > (smallest := min(map(len, members))):
            rarest = self.classes[int(self.labels.bincount().argmin())]
            warnings.warn(
                f"{self.name}: the classes are not balanced, since {quoted(rarest)} has "
                f"{smallest:,} rows and only {smallest * len(members):,} of {len(rows):,} would "
                "be left after balancing. Give --force-balance to balance anyway, or --no-balance "
                "to keep all rows without this warning (in Python, force_balance=True or "
                "balance=False).",
                stacklevel=2,
            )
        members = [own[:most] for own in members]
        test, rest = _hold_out(members, _TEST_SHARE)
        generator = torch.Generator().manual_seed(seed)
        rest = [own[torch.randperm(len(own), generator=generator)] for own in rest]
        held, train = _hold_out(rest, validation)
        parts = self._part(train, seed), self._part(held, seed), self._part(test, 0)
        return Splits(self.name, self.classes, *parts)

    def _rows_per_class(self, balance: bool, force_balance: bool) -> int:
        """The most that `split` keeps of one class."""
        if force_balance and not balance:
            raise ValueError("--force-balance contradicts --no-balance; give only one of them")
        sizes = self.labels.bincount()
        keeps_half = 2 * int(sizes.min()) * len(sizes) >= len(self.labels)
        return int(sizes.min() if force_balance or (balance and keeps_half) else sizes.max())

    def _require_enough(self, members: list[Tensor]) -> None:
        tiny = [
            f"{quoted(name)} has {len(own)}, first in row {int(self.row_numbers[own.min()])}"
            for name, own in zip(self.classes, members, strict=True)
            if len(own) < MIN_CLASS_ROWS
        ]
        if tiny:
            raise ValueError(
                f"each class needs at least {MIN_CLASS_ROWS} rows, but in column "
                f"{self.target.position} of {self.name}, {listed(tiny)}. "
                "Correct the spelling, merge the class with another, or delete its rows."
            )

    def _part(self, members: list[Tensor], seed: int) -> Split:
        rows = torch.cat(members)
        return stratified(Split(self.inputs[rows], self.labels[rows]), seed)


def _hold_out(members: list[Tensor], share: float) -> tuple[list[Tensor], list[Tensor]]:
    """A share of each class, and the rest. Both get a row of every class, unless `share` is 0."""
    sizes = [min(max(round(share * len(own)), int(share > 0)), len(own) - 1) for own in members]
    pairs = list(zip(members, sizes, strict=True))
    return [own[:size] for own, size in pairs], [own[size:] for own, size in pairs]
