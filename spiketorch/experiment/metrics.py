"""Measures of predictions."""

from typing import Any

import torch
from torch import Tensor


def accuracy(predictions: Tensor, labels: Tensor) -> float:
    """The share of `predictions` [n] equal to `labels` [n]; no prediction (-1) is wrong."""
    _require_pairs(predictions, labels)
    return int((predictions == labels).sum()) / len(labels)


def classifier_metrics(
    predictions: Tensor, labels: Tensor, seconds: float, **per_sample: float | Tensor
) -> dict[str, Any]:
    """A classifier's `accuracy`, `test_ms_per_sample` and `test_samples`, for `Run.finish`.

    Args:
        predictions: the class of each scored sample [n].
        labels: the true classes [n].
        seconds: how long all of the predictions took.
        per_sample: further measures, each a mean or a tensor to average. `spikes=...` is
            reported as `spikes_per_sample`.
    """
    means = {k: v.mean() if isinstance(v, Tensor) else v for k, v in per_sample.items()}
    return {
        "accuracy": accuracy(predictions, labels),
        **{f"{name}_per_sample": float(mean) for name, mean in means.items()},
        "test_ms_per_sample": 1000 * seconds / len(labels),
        "test_samples": len(labels),
    }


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
