"""TensorBoard events.

They are written at once, by the caller's thread. `SummaryWriter` has a thread of its own, which
prints a traceback when the disk is full, and loses its queue when the process is killed.
"""

import io
import struct
import time
import uuid
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from torch import Tensor

from spiketorch.data.atomic import writing


class Board:
    """Writes TensorBoard events to `folder`, which is created when the first one is logged.

    `Board()` discards what it is given, and is false in an `if`. A recipe gets its board from
    `Run.board`.
    """

    def __init__(self, folder: Path | None = None) -> None:
        self._folder = folder
        self._file: io.FileIO | None = None

    def __bool__(self) -> bool:
        return self._folder is not None

    def scalars(self, values: dict[str, float], step: int) -> None:
        """Log each of `values` under its key, at position `step` of TensorBoard's axis."""
        if self:
            for tag, value in values.items():
                self._add(_summaries().scalar(tag, value), step)

    def histogram(self, tag: str, values: Tensor, step: int) -> None:
        """Log the distribution of `values`, in 50 bins."""
        if self:
            self._add(_summaries().histogram(tag, values.detach().cpu(), bins=50), step)

    def image(self, tag: str, pixels: np.ndarray | bytes, step: int) -> None:
        """Log `pixels`: [height, width] in 0-1, [height, width, 3] bytes, or a PNG file's bytes."""
        if self:
            png = pixels if isinstance(pixels, bytes) else _encode_png(pixels)
            self._add(_png_summary(tag, png), step)

    def close(self) -> None:
        """Close the event file. Logging again starts a new one."""
        if self._file is not None:
            self._file.close()
            self._file = None

    def _add(self, summary: Any, step: int) -> None:
        assert self._folder is not None
        with writing(self._folder):
            if self._file is None:
                self._folder.mkdir(parents=True, exist_ok=True)
                # TensorBoard reads a folder's files in the order of their names.
                name = f"events.out.tfevents.{time.time():.6f}.{uuid.uuid4().hex[:8]}"
                self._file = io.FileIO(self._folder / name, "x")
                _append(self._file, file_version="brain.Event:2")
            _append(self._file, summary=summary, step=step)


def _summaries() -> ModuleType:
    from torch.utils.tensorboard import summary

    return summary


def _encode_png(pixels: np.ndarray) -> bytes:
    from PIL import Image

    pixels = np.asarray(pixels)
    if pixels.ndim < 2 or pixels.shape[2:] not in ((), (3,)):
        raise ValueError(f"an image is [height, width] or [height, width, 3]; got {pixels.shape}")
    if pixels.dtype != np.uint8:
        pixels = (255 * np.nan_to_num(pixels).clip(0, 1)).astype(np.uint8)
    buffer = io.BytesIO()
    Image.fromarray(pixels).save(buffer, "PNG", compress_level=1)  # this runs while training
    return buffer.getvalue()


def _png_summary(tag: str, png: bytes) -> Any:
    from tensorboard.compat.proto.summary_pb2 import Summary

    if not png.startswith(b"\x89PNG") or len(png) < 24:
        raise ValueError(f"the bytes for {tag!r} are not a PNG file; give a PNG, or an array")
    width, height = struct.unpack_from(">II", png, 16)
    image = Summary.Image(height=height, width=width, encoded_image_string=png)
    return Summary(value=[Summary.Value(tag=tag, image=image)])


def event_record(**content: Any) -> bytes:
    """An `Event` of this moment with the fields `content`, as an event file holds it."""
    from tensorboard.compat.proto.event_pb2 import Event
    from tensorboard.summary.writer.record_writer import RecordWriter

    record = io.BytesIO()
    RecordWriter(record).write(Event(wall_time=time.time(), **content).SerializeToString())
    return record.getvalue()


def _append(file: io.FileIO, **content: Any) -> None:
    rest = memoryview(event_record(**content))
    while rest:  # a disk that fills up takes a part first, and fails only at the next write
        rest = rest[file.write(rest) :]
