"""Turning spike counts into classes. Both readouts are fitted on training samples."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import one_hot


@dataclass(frozen=True)
class Vote:
    """The readout of Diehl and Cook (2015).

    Each neuron is named after the class that gives its highest mean count. The prediction is the
    class whose neurons have the highest mean count.
    """

    neuron_labels: Tensor
    """The class of each neuron [neurons]; -1 for one that never fired, which has no vote."""

    @classmethod
    def fit(cls, counts: Tensor, labels: Tensor) -> "Vote":
        """Name the neurons from `counts` [n, neurons] and `labels` [n]."""
        totals, sizes = _class_totals(counts, labels)
        highest, names = (totals / sizes.clamp(min=1)[:, None]).max(0)
        return cls(torch.where(highest > 0, names, -1))

    def predict(self, counts: Tensor) -> Tensor:
        """Classes [n] for `counts` [n, neurons]; -1 where no named neuron fired."""
        _require_counts(counts, len(self.neuron_labels))
        classes = max(int(self.neuron_labels.max()) + 1, 1)
        members = (self.neuron_labels[:, None] == torch.arange(classes)).double()
        highest, winner = (counts.double() @ members / members.sum(0).clamp(min=1)).max(1)
        return torch.where(highest > 0, winner, -1)


@dataclass(frozen=True)
class Likelihood:
    """A multinomial readout: the class c that maximises Σᵢ countᵢ · log p(neuron i | c).

    It uses every neuron's response to every class, so it beats the vote, and is not the paper's.
    """

    log_probability: Tensor
    """log p(a spike is neuron i's | class) [classes, neurons]; -inf for a class never seen."""

    @classmethod
    def fit(cls, counts: Tensor, labels: Tensor) -> "Likelihood":
        """Estimate p from `counts` [n, neurons] and `labels` [n], adding one to every total."""
        totals, sizes = _class_totals(counts, labels)
        log_probability = ((totals + 1) / (totals + 1).sum(1, keepdim=True)).log()
        return cls(log_probability.masked_fill(sizes[:, None] == 0, -torch.inf))

    def predict(self, counts: Tensor) -> Tensor:
        """Classes [n] for `counts` [n, neurons]; -1 where no neuron fired."""
        _require_counts(counts, self.log_probability.shape[1])
        unseen = self.log_probability[:, 0].isinf()
        scores = (counts.double() @ self.log_probability.T).masked_fill(unseen, -torch.inf)
        return torch.where(counts.sum(1) > 0, scores.argmax(1), -1)


def _class_totals(counts: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """Spikes [classes, neurons] and samples [classes] of each class."""
    _require_counts(counts)
    if labels.shape != counts.shape[:1] or len(labels) == 0 or labels.min() < 0:
        raise ValueError(
            f"need one class index ≥ 0 for each of the {len(counts)} rows of counts, and at "
            f"least one row; got labels of shape {list(labels.shape)}"
        )
    members = one_hot(labels.long()).double()
    return members.T @ counts.double(), members.sum(0)


def _require_counts(counts: Tensor, neurons: int | None = None) -> None:
    if counts.ndim != 2 or neurons not in (None, counts.shape[1]):
        raise ValueError(f"counts must be [n, {neurons or 'neurons'}], got {list(counts.shape)}")
    if not (counts.isfinite() & (counts >= 0)).all():
        raise ValueError("counts must be finite and not negative")
