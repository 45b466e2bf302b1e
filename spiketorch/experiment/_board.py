"""TensorBoard events."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter


class Board:
    """Writes TensorBoard events to `folder`, from the first one on. `Board()` discards them."""

    def __init__(self, folder: Path | None = None) -> None:
        self._folder = folder
        self._writer: SummaryWriter | None = None

    def __bool__(self) -> bool:
        return self._folder is not None

    def scalars(self, values: dict[str, float], step: int) -> None:
        if self:
            for tag, value in values.items():
                self._open().add_scalar(tag, value, step)

    def histogram(self, tag: str, values: Tensor, step: int) -> None:
        if self:
            self._open().add_histogram(tag, values.detach().cpu(), step, bins=50)

    def image(self, tag: str, pixels: np.ndarray, step: int) -> None:
        """Log `pixels`: [height, width] in 0-1, or [height, width, 3] bytes."""
        if self:
            self._open().add_image(tag, pixels, step, dataformats="HWC"[: pixels.ndim])

    def flush(self) -> None:
        if self._writer is not None:
            self._writer.flush()

    def close(self) -> None:
        if self._writer is not None:
            self._writer.close()
            self._writer = None

    def _open(self) -> "SummaryWriter":
        if self._writer is None:
            from torch.utils.tensorboard import SummaryWriter

            self._writer = SummaryWriter(str(self._folder))
        return self._writer
