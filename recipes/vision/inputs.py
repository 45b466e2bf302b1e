"""The videos and images that the stages look at. Pixels are float32 in [0, 1], on --device."""

import itertools
import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import interpolate

import spiketorch as st

from .config import Config

SIDE = 64
_CHUNK = 20  # frames


def camera(config: Config) -> st.encode.EventCamera:
    """The event camera that the flags describe, with a step of 1 ms."""
    return st.encode.EventCamera(
        config.frame_rate,
        threshold=config.threshold / 255,
        retention=config.retention,
        adaptive=config.adaptive,
    )


def digits(config: Config, count: int) -> Tensor:
    """Training images [count, 28, 28], with the classes in equal shares."""
    images = st.data.load(config.dataset, config.data, seed=config.seed).train.inputs[:count]
    return images.view(-1, 28, 28).to(config.device) / 255


def unseen_digits(config: Config, count: int) -> Tensor:
    """Test images [count, 28, 28] that the seed draws. No setting was chosen on them."""
    images = st.data.load(config.dataset, config.data).test.inputs
    drawn = torch.randperm(len(images), generator=torch.Generator().manual_seed(config.seed))
    return images[drawn[:count]].view(-1, 28, 28).to(config.device) / 255


def photographs(config: Config, size: tuple[int, int] = (SIDE, SIDE)) -> Tensor:
    """The bundled camera, astronaut, grass, gravel and brick, shrunk to [5, *size]."""
    return resized(torch.stack([*st.data.load_photographs().values()]), size).to(config.device)


def resized(images: Tensor, size: tuple[int, int] | None) -> Tensor:
    """`images` [n, height, width] at `size`, if one is given."""
    if size is None:
        return images
    return interpolate(images[None], size, mode="bilinear", antialias=True)[0].clamp(0, 1)


def video(config: Config, default: str) -> Iterator[Tensor]:
    """--input, else --source, else the source `default`, lazily in chunks [frames, 1, h, w].

    The first chunk is read at once, so that a bad --input is refused before any work.
    """
    frames = itertools.islice(_frames(config, config.source or default), config.frames)

    def chunks() -> Iterator[Tensor]:
        while chunk := list(itertools.islice(frames, _CHUNK)):
            yield torch.stack(chunk)[:, None].to(config.device)

    remaining = chunks()
    return itertools.chain([next(remaining)], remaining)


def one_by_one(chunks: Iterator[Tensor]) -> Iterator[Tensor]:
    """A video in chunks of one frame."""
    return (frame for chunk in chunks for frame in chunk.split(1))


def _frames(config: Config, source: str) -> Iterator[Tensor]:
    size = config.size or (SIDE, SIDE)
    if config.input is not None:
        # At the highest rate, since a low one may sample an animation only once.
        start = list(itertools.islice(st.data.Video(config.input, 1000.0, size=config.size), 2))
        if len(start) == 1:
            yield from _jittered(config, start[0][None], config.frames or 20)
        else:
            yield from st.data.Video(config.input, config.frame_rate, size=config.size)
    elif source == "mnist":
        padded = torch.nn.functional.pad(digits(config, 10), [2] * 4)
        yield from _jittered(config, resized(padded, config.size), 10)
    elif source == "photographs":
        yield from _jittered(config, photographs(config, size), 20)
    else:
        yield from (_shapes(index / 100, size) for index in range(config.frames or 100))


def _jittered(config: Config, images: Tensor, frames: int) -> Iterator[Tensor]:
    """One image after another. The video is the same whatever else the stage draws at random."""
    generator = torch.Generator().manual_seed(config.seed)
    for image in images.cpu():
        yield from st.encode.jitter(image[None], frames, generator=generator)[:, 0]


def _shapes(turns: float, size: tuple[int, int]) -> Tensor:
    """On grey, a white disc that circles a black bar, which turns the other way."""
    y, x = torch.meshgrid(*(torch.arange(n) - (n - 1) / 2 for n in size), indexing="ij")
    unit, cos, sin = min(size), math.cos(2 * math.pi * turns), math.sin(2 * math.pi * turns)
    disc = 0.1 * unit - torch.hypot(x - 0.35 * unit * cos, y - 0.35 * unit * sin)
    along, across = (x * cos - y * sin).abs(), (x * sin + y * cos).abs()
    bar = torch.minimum(0.2 * unit - along, 0.04 * unit - across)
    return 0.5 + 0.5 * ((disc + 0.5).clamp(0, 1) - (bar + 0.5).clamp(0, 1))
