"""A table of labelled rows, and its balanced splits."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from spiketorch.data._splits import Split, Splits, stratified

TEST_SHARE = 0.2


@dataclass(frozen=True)
class Table:
    name: str
    features: tuple[str, ...]
    classes: tuple[str, ...]
    inputs: Tensor
    labels: Tensor

    def split(self, *, validation: float = 0.0, seed: int = 0, balance: bool = True) -> Splits:
        """Undersample to the smallest class, and hold out a fifth of each class for testing."""
        rows = stratified(Split(torch.arange(len(self.labels)), self.labels), seed=0)
        members = [rows.inputs[rows.labels == label] for label in range(len(self.classes))]
        if balance:
            members = [own[: min(map(len, members))] for own in members]
        test, rest = self._hold_out(members, TEST_SHARE)
        generator = torch.Generator().manual_seed(seed)
        rest = [own[torch.randperm(len(own), generator=generator)] for own in rest]
        held, train = self._hold_out(rest, validation)
        parts = self._part(train, seed), self._part(held, seed), self._part(test, 0)
        return Splits(self.name, self.classes, *parts)

    @staticmethod
    def _hold_out(members: list[Tensor], share: float) -> tuple[list[Tensor], list[Tensor]]:
        sizes = [min(max(round(share * len(own)), share > 0), len(own) - 1) for own in members]
        pairs = list(zip(members, sizes, strict=True))
        return [own[:size] for own, size in pairs], [own[size:] for own, size in pairs]

    def _part(self, members: list[Tensor], seed: int) -> Split:
        rows = torch.cat(members)
        return stratified(Split(self.inputs[rows], self.labels[rows]), seed)


def read_table(path: str | Path, target: str | None = None) -> Table:
    path = Path(path).expanduser()
    cells = np.loadtxt(path, delimiter=",", dtype=str)
    column = int(target or 0) - 1
    classes, labels = np.unique(cells[:, column], return_inverse=True)
    inputs = torch.from_numpy(np.delete(cells, column, 1).astype(float))
    features = tuple(f"column {n + 1}" for n in range(inputs.shape[1]))
    return Table(path.name, features, tuple(classes.tolist()), inputs, torch.from_numpy(labels))
