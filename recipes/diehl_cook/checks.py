"""What a run must achieve. Each check is printed, and stored in `result.json`."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from spiketorch import experiment as ex
from spiketorch.data import Split

CHECKED_FROM = 10_000  # presentations; a shorter run need not have learned yet


def of_weights(
    weight: Tensor, neuron_labels: Tensor, named: Split, presentations: int
) -> list[ex.Check]:
    """The dense network's weights [neurons, pixels] must be sound, and look like their digits."""
    broken = int((~weight.isfinite() | (weight < 0)).sum())
    found = [ex.Check.at_most("weights that are negative or not finite", broken, 0)]
    if presentations >= CHECKED_FROM:
        value = likeness(weight, neuron_labels, named)
        found.append(ex.Check.at_least("weights correlate with their class", value, 0.5))
    return found


def of_learning(metrics: Mapping[str, Any]) -> ex.Check:
    gain = metrics["accuracy"] - metrics["accuracy_without_learning"]
    return ex.Check.at_least("accuracy gained by learning", gain, 0.2)


def of_filters(metrics: Mapping[str, Any], *, on_full_mnist: bool) -> list[ex.Check]:
    accuracy, found = metrics["accuracy"], []
    if on_full_mnist:
        found.append(ex.Check.at_least("accuracy on MNIST", accuracy, 0.97))
    if (untrained := metrics.get("accuracy_linear_untrained")) is not None:
        name = "accuracy gained over untrained filters"
        found.append(ex.Check.beats(name, accuracy, untrained, metrics["test_samples"]))
    return found


def likeness(weight: Tensor, neuron_labels: Tensor, split: Split) -> float:
    """The mean correlation of a named neuron's weights with the mean image of its class."""
    total = 0.0
    for label in neuron_labels[neuron_labels >= 0].unique():
        mean_image = split.inputs[split.labels == label].float().mean(0)
        rows = torch.cat([mean_image[None], weight[neuron_labels == label]])
        total += float(rows.corrcoef()[0, 1:].nan_to_num().sum())
    return total / max(int((neuron_labels >= 0).sum()), 1)
