"""Turning spike counts into classes. Every readout is fitted on training samples."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from spiketorch.experiment.metrics import accuracy

_PENALTY = 30.0
_MAX_ITERATIONS = 1000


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
        classes = max(int(self.neuron_labels.max()) + 1, 1)
        highest, winner = self.class_means(counts, classes).max(1)
        return torch.where(highest > 0, winner, -1)

    def class_means(self, counts: Tensor, classes: int) -> Tensor:
        """The mean count [n, classes] of each class's neurons; 0 for a class with none."""
        _require_counts(counts, len(self.neuron_labels))
        members = (self.neuron_labels[:, None] == torch.arange(classes)).double()
        return counts.double() @ members / members.sum(0).clamp(min=1)


@dataclass(frozen=True)
class Likelihood:
    """A multinomial readout: the class c that maximises Σᵢ countᵢ · log p(neuron i | c).

    It uses every neuron's response to every class, so it is usually more accurate than `Vote`.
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


@dataclass(frozen=True)
class Linear:
    """Logistic regression: the class c that maximises Σᵢ weightᶜᵢ · countᵢ + biasᶜ.

    It is trained with labels, so its accuracy measures how much the counts say about the class.
    Compare it with the same readout of an untrained network to see what learning added.
    """

    weight: Tensor
    """The weight of each neuron's count for each class [classes, neurons]."""
    bias: Tensor
    """The bias of each class [classes]; -inf for a class that training did not contain."""

    @classmethod
    def fit(cls, counts: Tensor, labels: Tensor) -> "Linear":
        """Fit `counts` [n, neurons], standardised, to `labels` [n], with an L2 penalty."""
        from sklearn.linear_model import LogisticRegression

        _require_labelled(counts, labels)
        seen, classes = labels.unique().long(), int(labels.max()) + 1
        weight = torch.zeros(classes, counts.shape[1], dtype=torch.float64)
        bias = torch.full((classes,), -torch.inf, dtype=torch.float64).index_fill(0, seen, 0)
        if len(seen) > 1:
            spread, mean = torch.std_mean(counts.float(), 0, correction=0)
            spread = spread.masked_fill(spread == 0, 1)
            model = LogisticRegression(C=1 / _PENALTY, max_iter=_MAX_ITERATIONS)
            model.fit(((counts.float() - mean) / spread).numpy(), labels.numpy())
            rows = seen[-len(model.coef_) :]  # of two classes, only the second gets a row
            weight[rows] = torch.from_numpy(model.coef_).double() / spread
            bias[rows] = torch.from_numpy(model.intercept_) - weight[rows] @ mean.double()
        return cls(weight, bias)

    def predict(self, counts: Tensor) -> Tensor:
        """Classes [n] for `counts` [n, neurons]; -1 where no neuron fired."""
        _require_counts(counts, self.weight.shape[1])
        scores = counts.double() @ self.weight.T + self.bias
        return torch.where(counts.sum(1) > 0, scores.argmax(1), -1)


@dataclass(frozen=True)
class Readouts:
    """All three readouts of one network."""

    vote: Vote
    likelihood: Likelihood
    linear: Linear

    @classmethod
    def fit(cls, counts: Tensor, labels: Tensor) -> "Readouts":
        """Fit each readout to `counts` [n, neurons] and `labels` [n]."""
        seen = counts, labels
        return cls(Vote.fit(*seen), Likelihood.fit(*seen), Linear.fit(*seen))

    def accuracies(self, counts: Tensor, labels: Tensor, suffix: str = "") -> dict[str, float]:
        """`accuracy_vote`, `accuracy_likelihood` and `accuracy_linear`, each with `suffix`."""
        return {
            f"accuracy_{name}{suffix}": accuracy(readout.predict(counts), labels)
            for name, readout in vars(self).items()
        }

    def state(self) -> dict[str, Tensor]:
        """The fitted tensors, for a checkpoint."""
        return {
            "neuron_labels": self.vote.neuron_labels,
            "log_probability": self.likelihood.log_probability,
            "linear_weight": self.linear.weight,
            "linear_bias": self.linear.bias,
        }


def _class_totals(counts: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """Spikes [classes, neurons] and samples [classes] of each class."""
    _require_labelled(counts, labels)
    members = one_hot(labels.long()).double()
    return members.T @ counts.double(), members.sum(0)


def _require_labelled(counts: Tensor, labels: Tensor) -> None:
    _require_counts(counts)
    if labels.shape != counts.shape[:1] or len(labels) == 0 or labels.min() < 0:
        raise ValueError(
            f"need one class index ≥ 0 for each of the {len(counts)} rows of counts, and at "
            f"least one row; got labels of shape {list(labels.shape)}"
        )


def _require_counts(counts: Tensor, neurons: int | None = None) -> None:
    if counts.ndim != 2 or neurons not in (None, counts.shape[1]):
        raise ValueError(f"counts must be [n, {neurons or 'neurons'}], got {list(counts.shape)}")
    if not (counts.isfinite() & (counts >= 0)).all():
        raise ValueError("counts must be finite and not negative")
