"""Photographs as grey images, from scikit-image or from a folder."""

import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from spiketorch.data.errors import DataError

_LUMINANCE = np.array([0.2126, 0.7152, 0.0722], dtype=np.float32)
_SHORT_SIDE = (32, 512)
_LONG_SIDE = 2048
_BITS_PER_SAMPLE, _SAMPLE_FORMAT, _ORIENTATION = 258, 339, 274  # TIFF and EXIF tags
# For each orientation, whether to transpose, and the axes to flip after that.
_UPRIGHT = {2: (0, (1,)), 3: (0, (0, 1)), 4: (0, (0,))}
_UPRIGHT |= {5: (1, ()), 6: (1, (1,)), 7: (1, (0, 1)), 8: (1, (0,))}


def load_photographs(folder: str | Path | None = None) -> dict[str, Tensor]:
    """Load photographs as a dict from each name to a grey float32 image [height, width].

    Colour becomes 0.2126 R + 0.7152 G + 0.0722 B, and transparent parts are laid on mid-grey.
    16-bit and floating-point pixels keep their depth, except in 16-bit colour PPM and in PNG of
    grey with alpha, which are read at 8 bits. Of a file with several frames, the first is used.

    An image whose short side is under 32 or over 512 pixels is scaled to that limit, and its long
    side is then cut to the middle 2,048. A file that is no image, is damaged, has one flat colour
    or holds NaN is skipped with a warning.

    Args:
        folder: the folder to read, with its sub-folders. None gives scikit-image's camera,
            astronaut, grass, gravel and brick, which need no download.

    Raises:
        DataError: the folder is missing, or holds no usable image.
    """
    if folder is None:
        return {name: _sample(name) for name in ("camera", "astronaut", "grass", "gravel", "brick")}
    folder = Path(folder).expanduser()
    if not folder.is_dir():
        raise DataError(f"{folder} is not a folder; give the folder that holds the images")
    images = {}
    for path in sorted(folder.rglob("*")):
        if path.is_dir():
            continue
        try:
            images[str(path.relative_to(folder))] = _read(path)
        except MemoryError:
            raise
        except Exception as error:  # damage surfaces as nearly any type from the decoders
            warnings.warn(f"skipped {path}: {error}", stacklevel=2)
    if not images:
        raise DataError(f"{folder} holds no usable image; put PNG, JPEG or TIFF files in it")
    return images


def held_out_photograph() -> Tensor:
    """A grey 400×400 crop of scikit-image's coffee, which `load_photographs()` leaves out."""
    return _sample("coffee")[:, 100:500]


def _sample(name: str) -> Tensor:
    import skimage.data

    return _grey(getattr(skimage.data, name)())


def _read(path: Path) -> Tensor:
    if not path.is_file():
        raise ValueError("it is not a regular file")
    image = _grey(_decode(path))
    if not image.isfinite().all():
        raise ValueError("it has pixels that are NaN or infinite")
    return _fit(image)


def decode_upright(path: Path) -> np.ndarray:
    """The pixels, turned as the file's EXIF orientation says."""
    from PIL import Image, UnidentifiedImageError

    pixels, orientation = _decode(path), 1
    with suppress(UnidentifiedImageError), Image.open(path) as image:
        if image.format != "TIFF" or _is_deep_tiff(image):  # Pillow has turned other TIFFs
            orientation = image.getexif().get(_ORIENTATION, 1)
    transpose, axes = _UPRIGHT.get(orientation, (0, ()))
    return np.flip(pixels.swapaxes(0, transpose), axes)


def _decode(path: Path) -> np.ndarray:
    """Pixels [height, width] or [height, width, 3 or 4]; of several frames, the first."""
    from PIL import Image, UnidentifiedImageError

    try:
        # Given a name, Pillow maps a plain TIFF into memory, and garbles one that is turned.
        with path.open("rb") as file, Image.open(file) as image:
            if image.format == "TIFF" and _is_deep_tiff(image):
                return _decode_tiff(path)
            if image.mode in ("I", "F") or image.mode.startswith("I;16"):
                return np.asarray(image)
            # Pillow keeps only the high byte of 16-bit colour, and dim images live below it.
            layout = str(image.tile[0].args) if image.tile else ""
            if image.format == "PNG" and layout in ("RGB;16B", "RGBA;16B"):
                return np.asarray(image).astype(np.uint16) << 8 | _low_bytes(path, layout)
            return np.asarray(image.convert("RGBA" if image.has_transparency_data else "RGB"))
    except UnidentifiedImageError:
        if path.suffix.lower() in (".tif", ".tiff"):
            return _decode_tiff(path)
        raise ValueError("it is not an image in a known format") from None


def _is_deep_tiff(image: Any) -> bool:
    """Whether its samples are other than unsigned bytes, which Pillow may misread."""
    bits, kinds = (image.tag_v2.get(tag, 1) for tag in (_BITS_PER_SAMPLE, _SAMPLE_FORMAT))
    return bool(np.max(bits) > 8 or np.max(kinds) > 1)


def _low_bytes(path: Path, layout: str) -> np.ndarray:
    """Told that a big-endian PNG is little-endian, Pillow keeps the other byte."""
    from PIL import Image

    with Image.open(path) as image:
        image.tile = [tile._replace(args=layout.replace("16B", "16L")) for tile in image.tile]
        return np.asarray(image)


def _decode_tiff(path: Path) -> np.ndarray:
    import tifffile
    from PIL import Image

    with tifffile.TiffFile(path) as file:
        page = file.pages.first
        colours = tifffile.PHOTOMETRIC(page.photometric).name
        if colours not in ("MINISWHITE", "MINISBLACK", "RGB"):
            raise ValueError(f"it is a {colours} TIFF that is not 8-bit; save it as grey or RGB")
        try:
            pixels = page.asarray()
        except (ValueError, ImportError):
            # Some compressions need codecs that only Pillow brings, and it reads plain grey well.
            with Image.open(path) as image:
                if not (image.mode == "F" or image.mode.startswith("I;16")):
                    raise
                pixels = np.asarray(image)
        if colours == "MINISWHITE":
            pixels = 1 - pixels if pixels.dtype.kind == "f" else ~pixels
        return np.moveaxis(pixels, 0, -1) if page.axes.startswith("S") else pixels


def _grey(pixels: np.ndarray) -> Tensor:
    white = np.iinfo(pixels.dtype).max if pixels.dtype.kind in "iu" else 1
    values = np.atleast_3d(pixels).astype(np.float32) / np.float32(white)
    channels = values.shape[2]
    if values.ndim != 3 or channels > 4:
        raise ValueError(f"its shape {list(pixels.shape)} is neither grey nor colour")
    grey = values[..., :3] @ _LUMINANCE if channels >= 3 else values[..., 0]
    if channels in (2, 4):
        # On mid-grey, black and white drawings both stay visible.
        grey = grey * values[..., -1] + 0.5 * (1 - values[..., -1])
    return torch.from_numpy(np.ascontiguousarray(grey))


def _fit(image: Tensor) -> Tensor:
    short = min(image.shape)
    scale = min(max(short, _SHORT_SIDE[0]), _SHORT_SIDE[1]) / short
    for axis, length in enumerate(image.shape):
        kept = min(length, round(_LONG_SIDE / scale))
        image = image.narrow(axis, (length - kept) // 2, kept)
    if image.min() == image.max():
        raise ValueError("it has one flat colour in the part that would be used")
    if scale == 1:
        return image.clone()
    size = [round(scale * length) for length in image.shape]
    return interpolate(image[None, None], size, mode="bicubic", antialias=True)[0, 0]
