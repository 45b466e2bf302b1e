"""Measures of predictions."""

import torch
from torch import Tensor


def accuracy(predictions: Tensor, labels: Tensor) -> float:
    """The share of `predictions` [n] equal to `labels` [n]; no prediction (-1) is wrong."""
    _require_pairs(predictions, labels)
    return int((predictions == labels).sum()) / len(labels)


def confusion(predictions: Tensor, labels: Tensor, classes: int) -> Tensor:
    """Counts [true class, predicted class], with one more column for no prediction (-1)."""
    _require_pairs(predictions, labels)
    cells = labels * (classes + 1) + torch.where(predictions < 0, classes, predictions)
    return cells.bincount(minlength=classes * (classes + 1)).reshape(classes, classes + 1)


def _require_pairs(predictions: Tensor, labels: Tensor) -> None:
    if predictions.shape != labels.shape or labels.ndim != 1 or len(labels) == 0:
        raise ValueError(
            "predictions and labels must both be [n] with n > 0, "
            f"got {list(predictions.shape)} and {list(labels.shape)}"
        )
