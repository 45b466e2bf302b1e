"""TensorBoard events.

They are written at once, by the caller's thread. `SummaryWriter` has a thread of its own, which
prints a traceback when the disk is full, and loses its queue when the process is killed.
"""

import io
import time
import uuid
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from spiketorch.data._atomic import writing


class Board:
    """Writes TensorBoard events to `folder`, from the first one on. `Board()` discards them."""

    def __init__(self, folder: Path | None = None) -> None:
        self._folder = folder
        self._file: io.FileIO | None = None

    def __bool__(self) -> bool:
        return self._folder is not None

    def scalars(self, values: dict[str, float], step: int) -> None:
        for tag, value in values.items():
            self._add("scalar", step, tag, value)

    def histogram(self, tag: str, values: Tensor, step: int) -> None:
        if self:
            self._add("histogram", step, tag, values.detach().cpu(), bins=50)

    def image(self, tag: str, pixels: np.ndarray, step: int) -> None:
        """Log `pixels`: [height, width] in 0-1, or [height, width, 3] bytes."""
        self._add("image", step, tag, pixels, dataformats="HWC"[: pixels.ndim])

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
            self._file = None

    def _add(self, kind: str, step: int, *args: Any, **options: Any) -> None:
        if self._folder is None:
            return
        from torch.utils.tensorboard import summary

        with writing(self._folder):
            if self._file is None:
                self._folder.mkdir(parents=True, exist_ok=True)
                # TensorBoard reads a folder's files in the order of their names.
                name = f"events.out.tfevents.{time.time():.6f}.{uuid.uuid4().hex[:8]}"
                self._file = io.FileIO(self._folder / name, "x")
                _append(self._file, file_version="brain.Event:2")
            _append(self._file, summary=getattr(summary, kind)(*args, **options), step=step)


def _append(file: io.FileIO, **content: Any) -> None:
    from tensorboard.compat.proto.event_pb2 import Event
    from tensorboard.summary.writer.record_writer import RecordWriter

    buffer = io.BytesIO()
    RecordWriter(buffer).write(Event(wall_time=time.time(), **content).SerializeToString())
    rest = buffer.getbuffer()
    while rest:  # a disk that fills up takes a part first, and fails only at the next write
        rest = rest[file.write(rest) :]
