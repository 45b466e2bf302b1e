"""Preparing a user's picture so that it is like the images that a model was trained on."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d, interpolate, pad

from spiketorch.data.photographs import decode_upright

_LONGEST = 1024  # pixels; a larger picture is reduced first
_INK = 0.1  # of the strongest ink; fainter pixels do not count for the object's box
_SPECK = 0.05  # of the largest connected part's ink
_FAINTEST = 0.02  # of white; a picture with less contrast is blank
_FULL = 0.95  # of white
_SAMPLED = 1000  # training images


@dataclass(frozen=True)
class Framing:
    """How a data set's square images show their object, which is light on black. In pixels."""

    side: int
    extent: int
    """The longer side of the object's box."""
    by_mass: bool
    """Whether the centre of mass lies in the middle, rather than that of the box."""
    stroke: float
    """The width of a line, or 0 if the objects are not line drawings."""

    @classmethod
    def of(cls, images: Tensor) -> "Framing":
        """Measure `images` [n, side²], from 0 to 255."""
        side = round(images.shape[1] ** 0.5)
        if images.ndim != 2 or side * side != images.shape[1]:
            raise ValueError(f"images must be square, as [n, side²]; got {list(images.shape)}")
        squares = images[:_SAMPLED].view(-1, side, side).cpu().numpy()
        inks = [square / square.max() for square in squares if square.any()]
        if not inks:
            return cls(side, side, False, 0.0)
        extent = round(float(np.median([_extent(ink) for ink in inks])))
        mass, box = (np.std([_centre(ink, by) for ink in inks], 0).sum() for by in (True, False))
        stroke = float(np.median([_stroke(ink) for ink in inks]))
        return cls(side, extent, bool(mass < box), stroke if stroke < extent / 5 else 0.0)

    def prepare(self, path: Path) -> Tensor:
        """The picture in `path` as uint8 [side²].

        Raises:
            ValueError: it is blank or no image. Damage may raise nearly anything.
        """
        if not path.is_file():
            raise ValueError("it is not a regular file")
        ink = _ink(_opaque(_channels(decode_upright(path))))
        if not self._is_framed(ink / ink.max()):
            ink = self._frame(_without_specks(ink / ink.max()))
        return torch.from_numpy(255 * ink).round().clamp(0, 255).byte().flatten()

    def _is_framed(self, ink: np.ndarray) -> bool:
        if ink.shape != (self.side, self.side):
            return False
        off_centre = np.abs(_centre(ink, self.by_mass) - (self.side - 1) / 2).max()
        return abs(_extent(ink) - self.extent) <= 2 and off_centre <= 1.5

    def _frame(self, ink: np.ndarray) -> np.ndarray:
        ink = ink[_box(ink)] / ink.max()
        # A pen's line would fade to nothing on the way down to a few pixels.
        lacking = self.stroke * max(ink.shape) / self.extent - (width := _stroke(ink))
        if lacking > max(width / 2, 2):
            line = np.pad(ink > 0.3, round(lacking))
            ink = (ndimage.distance_transform_edt(~line) <= lacking / 2).astype(np.float32)
            ink = ink[_box(ink)]
        size = [max(round(length * self.extent / max(ink.shape)), 1) for length in ink.shape]
        small = interpolate(torch.tensor(ink)[None, None], size, mode="bicubic", antialias=True)
        small = small[0, 0].clamp(min=0) / small.max()
        top, left = (self.side / 2 - _centre(small.numpy(), self.by_mass)).round().astype(int)
        if not self.by_mass:
            top, left = ((self.side - length) // 2 for length in size)
        margins = left, self.side - left - size[1], top, self.side - top - size[0]
        return pad(small, [int(margin) for margin in margins]).numpy()


def _channels(pixels: np.ndarray) -> np.ndarray:
    """[height, width, 1 to 4], with white at 1 and no side over the limit."""
    values = torch.from_numpy(np.atleast_3d(pixels).astype(np.float32))
    if values.ndim != 3 or values.shape[2] > 4 or not values.isfinite().all():
        raise ValueError("it is neither grey nor colour, or has pixels that are not finite")
    # Deep and floating-point formats seldom use their whole range.
    values /= 255 if pixels.dtype == np.uint8 else float(values.abs().max()) or 1
    if (scale := _LONGEST / max(values.shape[:2])) < 1:
        height, width = (max(round(length * scale), 1) for length in values.shape[:2])
        values = adaptive_avg_pool2d(values.permute(2, 0, 1), (height, width)).permute(1, 2, 0)
    return values.numpy()


def _opaque(values: np.ndarray) -> np.ndarray:
    if values.shape[2] in (1, 3):
        return values
    colour, alpha = values[..., :-1], values[..., -1:]
    if alpha.min() == alpha.max():
        return colour * alpha
    box = _box(alpha[..., 0] / alpha.max())
    solid = alpha[box][..., 0] > 0.9 * alpha.max()
    if solid.mean() > 0.9 and np.ptp(colour[box][solid], axis=0).max() > 0.25:
        # A card with a drawing on it, such as a window with rounded corners.
        colour, alpha, behind = colour[box], alpha[box], np.median(colour[box][solid], 0)
    else:
        behind = np.array((colour * alpha).mean() < alpha.mean() / 2, np.float32)
    return colour * alpha + behind * (1 - alpha)


def _ink(values: np.ndarray) -> np.ndarray:
    """How far each pixel is from the background's colour, up to 1."""
    border = np.ones(values.shape[:2], bool)
    border[1:-1, 1:-1] = False
    distance = np.abs(values - np.median(values[border], 0)).max(2)
    is_small = max(distance.shape) < 64  # too few pixels to tell lighting from the object
    if not is_small and np.quantile(distance[border], 0.6) > 0.01:
        distance = np.abs(values - _lighting(values, border)).max(2)
        noise = 4 * float(np.median(distance[border]))
        distance = np.where(distance > max(noise, 2 * _INK * distance.max()), distance, 0)
    if distance.max() < _FAINTEST:
        raise ValueError("it is blank")
    # Full contrast is left alone, so that a data set's own images keep every value.
    strongest = distance.max()
    return (distance / (1 if _FULL <= strongest <= 1 else strongest)).astype(np.float32)


def _lighting(values: np.ndarray, border: np.ndarray) -> np.ndarray:
    """An uneven background: a quadratic fitted to the border, then to all that lies close to it."""
    y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in border.shape), indexing="ij")
    terms = np.stack([np.ones_like(x), x, y, x * y, x * x, y * y], 2)
    chosen = border
    for _ in range(4):
        step = 1 + int(chosen.sum()) // 5000
        fitted = terms @ np.linalg.lstsq(terms[chosen][::step], values[chosen][::step])[0]
        error = np.abs(values - fitted).max(2)
        chosen = error <= 3 * np.median(error[chosen])
    return fitted


def _without_specks(ink: np.ndarray) -> np.ndarray:
    parts, _ = ndimage.label(ink > _INK, np.ones((3, 3)))
    amounts = np.bincount(parts.ravel(), ink.ravel())
    is_speck = amounts < _SPECK * amounts[1:].max()
    is_speck[0] = False
    return np.where(is_speck[parts], 0, ink)


def _box(ink: np.ndarray) -> tuple[slice, ...]:
    return tuple(slice(axis.min(), axis.max() + 1) for axis in (ink > _INK).nonzero())


def _extent(ink: np.ndarray) -> int:
    return max(ink[_box(ink)].shape)


def _centre(ink: np.ndarray, by_mass: bool) -> np.ndarray:
    if by_mass:
        return np.array(ndimage.center_of_mass(ink))
    return np.array([(span.start + span.stop - 1) / 2 for span in _box(ink)])


def _stroke(ink: np.ndarray) -> float:
    """Twice the area over the outline's length, which for a line is its width."""
    return float(2 * ink.sum() / np.hypot(*np.gradient(np.pad(ink, 2))).sum())
