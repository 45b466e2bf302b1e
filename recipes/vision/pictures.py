"""Pictures and animations for the stages of `vision`. A picture is bytes [height, width, 3]."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from spiketorch.experiment import plots

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SHOWN = 100  # frames that an animation keeps, so that memory is flat in the video's length
_OFF_AND_ON = torch.tensor([[33, 102, 172], [214, 47, 39]])  # blue, red
_PANEL, _GAP, _TITLE = 256, 8, 24  # pixels

Pictures = np.ndarray | Sequence[np.ndarray]


def grey(images: Tensor) -> np.ndarray:
    """`images` [..., height, width] in [0, 1] as pictures."""
    pixels = (255 * images.detach().cpu().clamp(0, 1)).round().byte()
    return pixels[..., None].expand(*pixels.shape, 3).numpy()


def on_off(counts: Tensor) -> np.ndarray:
    """Spike `counts` [..., 2, height, width] on white: OFF blue, ON red, and both dark."""
    fired = (counts.cpu() > 0).movedim(-3, -1)[..., None]
    return (255 * torch.where(fired, _OFF_AND_ON / 255, 1.0).prod(-2)).round().byte().numpy()


def per_frame(spikes: Tensor, frames: int) -> Tensor:
    """`spikes` [steps, ...] summed over `frames` spans, equal to within a step: [frames, ...]."""
    edges = [int(len(spikes) * index / frames + 0.5) for index in range(1, frames)]
    return torch.stack([span.sum(0) for span in spikes.tensor_split(edges)])


def grid(rows: Mapping[str, Pictures], columns: Sequence[str], title: str = "") -> "Figure":
    """A labelled row of pictures for each of `rows`, with one picture for each of `columns`."""
    height, width = next(iter(rows.values()))[0].shape[:2]
    tall = 1.45 * min(max(height / width, 0.6), 1.5)
    figure = plots.blank(max(0.5 + 1.45 * len(columns), 5), 0.7 + tall * len(rows))
    panels = figure.subplots(len(rows), len(columns), squeeze=False)
    for line, (label, pictures) in zip(panels, rows.items(), strict=True):
        for axes, picture in zip(line, pictures, strict=True):
            axes.imshow(picture, interpolation="nearest")
            axes.set(xticks=[], yticks=[])
        line[0].set_ylabel(label)
    for axes, label in zip(panels[0], columns, strict=True):
        axes.set_title(label, size=10)
    figure.suptitle(title)
    return figure


def strip(rows: Mapping[str, Pictures], title: str = "", columns: int = 8) -> "Figure":
    """A `grid` of frames spread evenly over the videos in `rows`."""
    length = min(map(len, rows.values()))
    picks = np.unique(np.linspace(0, length - 1, columns).round().astype(int))
    chosen = {label: [pictures[index] for index in picks] for label, pictures in rows.items()}
    return grid(chosen, [f"frame {index}" for index in picks], title)


def side_by_side(panels: Mapping[str, Pictures]) -> Iterator[np.ndarray]:
    """Frames for `run.animation`: the videos in `panels` at one size, each under its title."""
    from PIL import Image, ImageDraw

    for pictures in zip(*panels.values(), strict=True):
        shape = pictures[0].shape[:2]
        height, width = (max(round(_PANEL * side / max(shape)), 1) for side in shape)
        column = max(width, _PANEL // 2) + _GAP
        sheet = Image.new("RGB", (_GAP + column * len(panels), _TITLE + height + _GAP), "#e8e8e8")
        for index, (title, picture) in enumerate(zip(panels, pictures, strict=True)):
            left = _GAP + column * index
            scaled = Image.fromarray(picture).resize((width, height), Image.Resampling.NEAREST)
            sheet.paste(scaled, (left, _TITLE))
            ImageDraw.Draw(sheet).text((left, 4), title, fill="black", font_size=14)
        yield np.asarray(sheet)
