"""Labelled samples and how they are divided."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Split:
    """Samples `inputs` [n, features] with class indices `labels` [n]. Slicing gives a Split."""

    inputs: Tensor
    labels: Tensor

    def __post_init__(self) -> None:
        if len(self.inputs) != len(self.labels):
            raise ValueError(f"got {len(self.inputs)} samples but {len(self.labels)} labels")

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, index: slice | Tensor) -> "Split":
        return Split(self.inputs[index], self.labels[index])


@dataclass(frozen=True)
class Splits:
    """A data set's training, validation and test parts, and the name of each class."""

    name: str
    classes: tuple[str, ...]
    train: Split
    validation: Split
    test: Split


def stratified(split: Split, seed: int) -> Split:
    """Shuffle so that the first n samples, for every n, have the whole's class proportions.

    Held-out parts and the nested training sets of a learning curve are then plain slices.
    """
    split = split[torch.randperm(len(split), generator=torch.Generator().manual_seed(seed))]
    position = torch.empty(len(split), dtype=torch.float64)
    for label in split.labels.unique():
        members = split.labels == label
        count = int(members.sum())
        position[members] = (torch.arange(count, dtype=torch.float64) + 0.5) / count
    return split[position.argsort(stable=True)]
