"""Any model's firing rates and rasters, in TensorBoard."""

from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from spiketorch.analysis.activity import observe
from spiketorch.experiment.board import Board
from spiketorch.experiment.stages import RunBoard, Stage

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

_RASTER_NEURONS = 256


def log_spikes(
    to: "str | Path | Board | SummaryWriter", model: nn.Module, *inputs: Any, step: int = 0
) -> dict[str, float]:
    """Log each spiking layer's activity for `model(*inputs)`, and return the rates in Hz.

    `rate_hz/<layer>` is the mean rate. `raster/<layer>` shows the first sample: time runs to the
    right, and up to 256 evenly spaced neurons run down. The extra call of the model starts from
    rest and changes nothing, not even the random numbers that follow.

    Args:
        to: a folder, a `SummaryWriter` or a `Board`. A folder gets a new event file in each call.
            If the board is a `Run`'s, the latest rates also enter that run's table of stages.
        step: the position on TensorBoard's axis.
    """
    if isinstance(to, (str, Path)):
        with closing(Board(Path(to))) as board:
            return log_spikes(board, model, *inputs, step=step)
    if not isinstance(to, Board) and not hasattr(to, "add_scalar"):
        raise TypeError(
            "log_spikes takes a folder, a SummaryWriter or a Board first, and then the model; "
            f"got {type(to).__name__}"
        )
    activity = observe(model, *inputs)
    rates = activity.rates()
    for name, spikes in activity.spikes.items():
        if isinstance(to, RunBoard):
            to.stages[name] = Stage.of_raster(name, spikes, activity.dt[name])
        if isinstance(to, Board):
            to.scalars({f"rate_hz/{name}": rates[name]}, step)
            to.image(f"raster/{name}", _raster(spikes), step)
        else:
            to.add_scalar(f"rate_hz/{name}", rates[name], step)
            to.add_image(f"raster/{name}", _raster(spikes), step, dataformats="HW")
    return rates


def _raster(spikes: Tensor) -> np.ndarray:
    """Black spikes on white, [neurons, steps], with each step widened if there are few."""
    sample = (spikes[:, 0] if spikes.ndim > 2 else spikes).reshape(len(spikes), -1)
    stride = -(-sample.shape[1] // _RASTER_NEURONS)
    pixels = (sample[:, ::stride].T == 0).to("cpu", torch.float32).numpy()
    # TensorBoard scales an image to its card's width, so a narrow one would be many screens tall.
    return pixels.repeat(-(-len(pixels) // len(sample)), axis=1)
