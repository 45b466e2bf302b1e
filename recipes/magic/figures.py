"""The figures of `magic`."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from spiketorch import experiment as ex
from spiketorch.data import Splits

from .scoring import Scored

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROWS_MEASURED = 20


def draw_model(
    run: ex.Run, name: str, scored: Scored, data: Splits, features: Sequence[str]
) -> None:
    """Save one model's figures, and log its final numbers. No tag holds a name from the table."""
    metrics, classifier = scored.metrics, scored.classifier
    numbers = {f"result/{key}": value for key, value in metrics.items() if isinstance(value, float)}
    numbers.pop("result/utilisation_threshold", None)  # a setting, not a result
    run.board(name).scalars(numbers, metrics["train_samples"])
    matrix = ex.confusion(scored.answer.predictions, data.test.labels, len(data.classes))
    run.figure("confusion", ex.plots.confusion(matrix, data.classes), name)
    run.figure("weights", input_weights(classifier.weights()[0], features), name)
    history = ex.plots.weights_over_training(metrics["weights_over_training"])
    run.figure("weights-over-training", history, name)
    if rasters := classifier.rasters(data.test.inputs[:1]):
        dt = getattr(classifier.net, "dt", 1.0)
        run.figure("raster", ex.plots.raster(rasters, dt), name)
        shown = [classifier.rasters(row) for row in data.train.inputs[:_ROWS_MEASURED].split(1)]
        counts = {stage: torch.stack([each[stage].sum(0) for each in shown]) for stage in rasters}
        run.report_stages(counts, dt * len(next(iter(rasters.values()))), name)


def input_weights(weights: Tensor, features: Sequence[str], limit: int = 64) -> "Figure":
    """The first layer's `weights` [units, features·curves], with a band for each feature."""
    shown = weights[:limit].detach().cpu().T
    figure = ex.plots.blank(8, min(2 + 0.35 * len(features), 10))
    axes = figure.subplots()
    top, is_signed = float(shown.abs().max()) or 1.0, bool(shown.min() < 0)
    image = axes.imshow(
        shown.numpy(),
        cmap="RdBu_r" if is_signed else "gray_r",
        vmin=-top if is_signed else 0,
        vmax=top,
        aspect="auto",
        interpolation="nearest",
        extent=(-0.5, shown.shape[1] - 0.5, len(features) - 0.5, -0.5),
    )
    figure.colorbar(image, label="weight")
    ex.plots.name_ticks(axes.yaxis, features)
    title = f"Input weights of {shown.shape[1]:,} of {len(weights):,} units"
    if len(shown) > len(features):
        title += "\nin each band, low values are at the top"
        axes.hlines([n + 0.5 for n in range(len(features) - 1)], *axes.get_xlim(), linewidth=0.6)
    axes.set(title=title, xlabel="unit")
    axes.locator_params(axis="x", integer=True)
    return figure


def roc(curves: Mapping[str, Mapping[str, ex.Roc]]) -> "Figure":
    """From each model's curves by positive class: one panel if there is one, else one a model."""
    classes = list(next(iter(curves.values())))
    if len(classes) > 1:
        return ex.plots.roc({f"{name}: one against the rest": own for name, own in curves.items()})
    (positive,) = classes
    return ex.plots.roc(
        {f"positive: {positive}": {name: own[positive] for name, own in curves.items()}}
    )
