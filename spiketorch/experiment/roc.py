"""Receiver operating characteristics."""

from collections.abc import Iterable
from dataclasses import dataclass
from statistics import fmean

import numpy as np
from torch import Tensor

from spiketorch.data.tables.magic import FALSE_POSITIVE_RATES


@dataclass(frozen=True)
class Roc:
    """The corners of a ROC curve, from (0, 0) to (1, 1).

    Samples with equal scores give a sloping line between two corners.
    """

    false_positive: np.ndarray
    true_positive: np.ndarray

    @classmethod
    def of(cls, scores: Tensor, positive: Tensor) -> "Roc":
        """The curve of finite `scores` [n], which should be high where `positive` [n] is true."""
        from sklearn.metrics import roc_curve

        if scores.ndim != 1 or scores.shape != positive.shape or not scores.isfinite().all():
            raise ValueError(
                "scores must be finite, and scores and positive must both have the shape [n]; "
                f"got {list(scores.shape)} and {list(positive.shape)}"
            )
        if positive.all() or not positive.any():
            raise ValueError("a ROC curve needs both positive and negative samples")
        truth, values = positive.bool().cpu().numpy(), scores.detach().cpu().double().numpy()
        return cls(*roc_curve(truth, values)[:2])

    @property
    def auc(self) -> float:
        """The area: the chance that a positive outscores a negative, with a tie counted half."""
        heights = (self.true_positive[1:] + self.true_positive[:-1]) / 2
        return float((np.diff(self.false_positive) * heights).sum())

    def at(self, false_positive_rate: float) -> float:
        """The highest true-positive rate at this false-positive rate."""
        return float(np.interp(false_positive_rate, self.false_positive, self.true_positive))


def roc_metrics(curves: Iterable[Roc]) -> dict[str, float]:
    """The metrics `auc` and `tpr_at_fpr_0.01` to `tpr_at_fpr_0.2`, as means over `curves`."""
    curves = list(curves)
    return {"auc": fmean(curve.auc for curve in curves)} | {
        f"tpr_at_fpr_{rate:g}": fmean(curve.at(rate) for curve in curves)
        for rate in FALSE_POSITIVE_RATES
    }
