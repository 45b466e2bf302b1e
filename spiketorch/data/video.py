"""Video from an animated GIF or a folder of frames, read one frame at a time."""

import itertools
import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from spiketorch.data.errors import DataError
from spiketorch.data.photographs import _ORIENTATION, _grey, decode_upright
from spiketorch.encode.checks import positive
from spiketorch.encode.frames import check_size, whole

_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".gif", ".webp", ".pgm", ".ppm")
_UNSTATED_MS = 100  # for a GIF frame with no duration


class Video:
    """Reads a video as grey float32 frames [height, width] in [0, 1], one frame at a time.

    Iterate over it for single frames, or over `chunks`. Each iteration starts from the beginning.
    Colour becomes luminance, and transparent parts are laid on mid-grey.

    An animation plays once, and a picture with no duration lasts 100 ms. A GIF's pictures are
    drawn over each other; "restore to background" clears to transparent if the picture has a
    transparent colour, and otherwise to the background colour. A still image is turned as its EXIF
    orientation says. Of a TIFF with several pages, or an animation inside a folder, only the first
    picture is read, with a warning. A GIF that may be cut short gives a warning too.

    Args:
        path: an animated GIF, PNG or WebP; one still image, which is one frame; or a folder with
            one image a frame, in natural order (2.png before 10.png). A folder's PNG, JPEG, TIFF,
            BMP, GIF, WebP, PGM and PPM files are read; hidden files and sub-folders are not.
        frame_rate: frames a second. An animation keeps its own pace: frame k is what it shows at
            k/frame_rate, so its pictures may be repeated or skipped.
        size: (height, width) to which every frame is resized. If None, all must be of one size.

    Raises:
        DataError: the path is missing, holds no image, or has frames of differing size. A frame
            that is damaged or outside [0, 1] raises it at the latest when iteration reaches it.
    """

    def __init__(
        self, path: str | Path, frame_rate: float = 100.0, *, size: tuple[int, int] | None = None
    ) -> None:
        self.path, self.frame_rate = Path(path).expanduser(), positive("frame_rate", frame_rate)
        self._is_folder, self._resizes = self.path.is_dir(), size is not None
        self._files = _frames_in(self.path) if self._is_folder else [self.path]
        self.size = check_size(_size_of(self._files[0]) if size is None else size)
        for file in self._files:
            self._check_size(file, _size_of(file))
            if reason := _lost_frames(file, self._is_folder):
                warnings.warn(f"{file}: {reason}", stacklevel=2)

    def __iter__(self) -> Iterator[Tensor]:
        for file in self._files:
            pictures = [(_still(file), 1)] if self._is_folder else _pictures(file, self.frame_rate)
            for picture, repeats in pictures:
                self._check_size(file, tuple(picture.shape))
                if picture.shape != self.size:
                    batch = picture[None, None]
                    picture = interpolate(batch, self.size, mode="bilinear", antialias=True)[0, 0]
                for _ in range(repeats):
                    yield picture.clamp(0, 1)

    def chunks(self, frames: int = 32) -> Iterator[Tensor]:
        """Yield the video in pieces [frames, 1, height, width], for a camera inside `st.carry`."""
        frames, remaining = whole("frames", frames, 1), iter(self)
        while chunk := list(itertools.islice(remaining, frames)):
            yield torch.stack(chunk)[:, None]

    def _check_size(self, file: Path, size: tuple[int, ...]) -> None:
        if size != self.size and not self._resizes:
            raise DataError(
                f"{file} has a frame of {size[0]}×{size[1]} pixels, but the video starts at "
                f"{self.size[0]}×{self.size[1]}; remove it, or give a size to resize all frames to"
            )


def _frames_in(folder: Path) -> list[Path]:
    files = [
        path
        for path in folder.iterdir()
        if path.suffix.lower() in _SUFFIXES and path.name[0] != "." and not path.is_dir()
    ]
    if not files:
        raise DataError(f"{folder} holds no frames; put PNG, JPEG or TIFF files directly in it")
    return sorted(files, key=_natural)


def _natural(path: Path) -> tuple[list[int | str], str]:
    parts = re.split(r"(\d+)", path.stem.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], path.name


@contextmanager
def _reading(file: Path) -> Iterator[None]:
    if not file.is_file():
        problem = "is not a regular file" if file.exists() else "does not exist"
        raise DataError(f"{file} {problem}; give an animated GIF or a folder of frames")
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # damage surfaces as nearly any type from the decoders
        raise DataError(
            f"cannot read {file} ({error}); replace it, or convert it to a GIF or a folder of PNGs"
        ) from error


def _size_of(file: Path) -> tuple[int, ...]:
    from PIL import Image, UnidentifiedImageError

    with _reading(file):
        try:
            with Image.open(file) as image:
                # Pillow gives a TIFF's size upright already.
                has_exif = "exif" in image.info and image.format != "TIFF" and not _plays(image)
                is_turned = has_exif and image.getexif().get(_ORIENTATION) in (5, 6, 7, 8)
                return image.size if is_turned else image.size[::-1]
        except UnidentifiedImageError:  # perhaps a deep TIFF
            return decode_upright(file).shape[:2]


def _plays(image: Any) -> bool:
    return image.format in ("GIF", "PNG", "WEBP") and getattr(image, "is_animated", False)


def _lost_frames(file: Path, is_in_folder: bool) -> str | None:
    """Why the file may have held frames that are not read."""
    from PIL import Image, UnidentifiedImageError

    with _reading(file), suppress(UnidentifiedImageError), Image.open(file) as image:
        has_pages = image.format == "TIFF" and getattr(image, "is_animated", False)
        if has_pages or (is_in_folder and _plays(image)):
            return "only the first of its pictures is read; save each as a file of its own"
        if image.format == "GIF" and not file.read_bytes().rstrip(b"\0\r\n").endswith(b"\0;"):
            return "it lacks a GIF's end mark, so it may be cut short; copy it again"
    return None


def _still(file: Path) -> Tensor:
    with _reading(file):
        picture = _grey(decode_upright(file))
        if not ((picture >= 0) & (picture <= 1 + 1e-6)).all():
            raise ValueError("it has pixels that are NaN or outside 0 to 1")
        return picture


def _pictures(file: Path, frame_rate: float) -> Iterator[tuple[Tensor, int]]:
    """Each picture of one file, and how many frames show it."""
    from PIL import Image, UnidentifiedImageError

    with _reading(file), suppress(UnidentifiedImageError), Image.open(file) as image:
        if _plays(image):
            elapsed, shown = 0.0, 0
            for pixels in _composited(image):
                elapsed += image.info.get("duration") or _UNSTATED_MS
                before, shown = shown, math.ceil(elapsed * frame_rate / 1000 - 1e-9)
                if shown > before:
                    yield _grey(pixels), shown - before
            return
    yield _still(file), 1


def _composited(image: Any) -> Iterator[np.ndarray]:
    """An animation's canvas after each of its frames, [height, width, 4]."""
    from PIL import ImageSequence

    lends_alpha = image.format == "GIF" and image.mode == "P" and "transparency" not in image.info
    for index, _ in enumerate(ImageSequence.Iterator(image)):
        # If a GIF starts opaque, Pillow gives its canvas no alpha, and paints what later frames
        # clear in an arbitrary colour. So claim a transparent colour, and then take it back.
        if lends_alpha and index == 1 and image.mode == "RGBA":
            image.im.fillband(3, 255)
        pixels = np.asarray(image.convert("RGBA"))
        if lends_alpha and index == 0:
            image.info["transparency"] = 0
        yield pixels
