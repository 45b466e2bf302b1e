"""What the classifying recipes report of their scored samples."""

from typing import Any

from torch import Tensor

import spiketorch as st
from spiketorch import experiment as ex
from spiketorch.models import Response


def metrics(predictions: Tensor, labels: Tensor, seconds: float, **means: float) -> dict[str, Any]:
    """Accuracy and scoring time, and each of `means` as `<name>_per_sample`."""
    return {
        "accuracy": ex.accuracy(predictions, labels),
        **{f"{name}_per_sample": mean for name, mean in means.items()},
        "test_ms_per_sample": 1000 * seconds / len(labels),
        "test_samples": len(labels),
    }


def response_metrics(
    response: Response, predictions: Tensor, labels: Tensor, seconds: float
) -> dict[str, Any]:
    spikes, operations = float(response.spikes.mean()), float(response.operations.mean())
    return metrics(predictions, labels, seconds, spikes=spikes, operations=operations)


def rasters(net: st.Network, duration: float, inputs: dict[str, Tensor]) -> dict[str, Tensor]:
    """Every population's spikes [steps, neurons] for the first sample of `inputs`."""
    out = net.run(duration, inputs, record=[f"{name}.spikes" for name in net.populations])
    return {name: out[f"{name}.spikes"][:, 0] for name in net.populations}
