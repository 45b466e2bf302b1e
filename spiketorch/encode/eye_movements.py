"""A moving eye: the tremor that turns a still image into video, and saccades."""

from __future__ import annotations

from contextlib import nullcontext
from typing import ClassVar, NamedTuple

import torch
from torch import Generator, Tensor

from spiketorch._core.carry import carry
from spiketorch._core.memory_guard import require_memory
from spiketorch._core.slots import Stateful
from spiketorch.encode.checks import checked, positive, require_room, share, whole, whole_from
from spiketorch.encode.frames import Camera, check_continues, check_frames, check_size
from spiketorch.encode.transforms import Encoder


def jitter(
    images: Tensor,
    frames: int = 10,
    *,
    pad: int = 0,
    radius: int = 1,
    generator: Generator | None = None,
) -> Tensor:
    """Turn still images into trembling video, so that an event camera can see them.

    Images [batch, height, width] give [frames, batch, height + 2·pad, width + 2·pad]. The first
    frame is centred. In every later frame, each image takes its own random step of −1, 0 or 1
    pixels along each axis, and stays within `radius` of the centre. `pad` adds a black border
    first; beyond it, the outermost pixels repeat. `jitter(digits, 10, pad=2)` is the MNIST
    protocol of Pineda García (2019).
    """
    images = checked("images", images)
    if images.ndim != 3 or 0 in images.shape[1:]:
        raise ValueError(
            f"images must be [batch, height, width], not {list(images.shape)}; "
            "reshape flat digits with .view(-1, 28, 28)"
        )
    frames, radius = whole("frames", frames, 1), whole("radius", radius, 0)
    pad = whole("pad", pad, 0)
    batch, height, width = len(images), images.shape[1] + 2 * pad, images.shape[2] + 2 * pad
    # Each frame has its pixels, their indices, and a small tensor for the corner.
    each = batch * (height * width * images.element_size() + 16 * (height + width + 4)) + 500
    what = f"{frames:,} frames of {batch:,} × {height:,} × {width:,} pixels"
    require_memory((frames + 1) * each, what, "ask for fewer frames or images", images.device)
    images = torch.nn.functional.pad(images, [pad] * 4)
    steps = torch.randint(-1, 2, (frames - 1, batch, 2), generator=generator, device=images.device)
    corners = [steps.new_zeros(batch, 2)]
    for step in steps:
        corners.append((corners[-1] + step).clamp(-radius, radius))
    return window(images, torch.stack(corners), (height, width))


class Gaze(NamedTuple):
    """What `Saccades.look` returns."""

    spikes: Tensor
    """The camera's output."""
    views: Tensor
    """What it saw, [frames, batch, height, width]."""
    corners: Tensor
    """The row and column in the scene of each view's top left pixel, [frames, batch, 2]."""
    jumped: Tensor
    """Whether a saccade came just before each view, [frames, batch]."""


def _camera(name: str, value: object) -> Camera:
    if not isinstance(value, Camera):
        raise TypeError(
            f"{name} must be an EventCamera or a RankOrderCamera, not {type(value).__name__}"
        )
    return value


class Saccades(Encoder, Stateful):
    """Moves a camera over scenes [frames, batch, rows, columns], and returns the camera's spikes.

    The gaze starts in the middle, and trembles as in `jitter` within one pixel of where it rests.
    The chance of a saccade is `probability` in the frame after the last one, and grows by the
    factor `growth` in each frame. A saccade centres one of the `candidates` pixels that differ most
    from the camera's reference, at random, as far as the view stays inside the scene (Pineda García
    2019). Each sample has its own gaze, which continues inside `st.carry`.

    Args:
        camera: an `EventCamera` or a `RankOrderCamera`.
        size: the view's (height, width), at most the scene's.
    """

    _option_checks: ClassVar = {
        "camera": _camera,
        "size": lambda _, size: check_size(size),
        "probability": share,
        "growth": positive,
        "candidates": whole_from(1),
    }

    def __init__(
        self,
        camera: Camera,
        size: tuple[int, int],
        *,
        probability: float = 0.01,
        growth: float = 1.5,
        candidates: int = 5,
    ) -> None:
        super().__init__()
        self.camera, self.size = camera, size
        self.probability, self.growth, self.candidates = probability, growth, candidates

    def look(self, scenes: Tensor) -> Gaze:
        """Encode `scenes`, and return the named tuple (spikes, views, corners, jumped).

        `views` [frames, batch, height, width] is what the camera saw. `corners` [frames, batch, 2]
        has the row and column of each view's top left pixel in the scene. `jumped` [frames, batch]
        says whether a saccade came just before the view.
        """
        scenes = check_frames(scenes)
        if scenes.shape[2] < self.size[0] or scenes.shape[3] < self.size[1]:
            raise ValueError(
                f"scenes of {scenes.shape[2]}×{scenes.shape[3]} are smaller than the view of "
                f"{self.size[0]}×{self.size[1]}; enlarge them, or lower size"
            )
        state = {} if self._slot is None else self._slot.tensors()
        state = {name: value.to(scenes.device) for name, value in state.items()}
        if state:
            check_continues(state["shape"].tolist(), scenes)
        views = scenes.new_empty(*scenes.shape[:2], *self.size)
        corners = scenes.new_empty(*scenes.shape[:2], 2, dtype=torch.long)
        jumped = scenes.new_empty(scenes.shape[:2], dtype=torch.bool)
        with carry(self.camera) if self._slot is None else nullcontext():
            spikes = [self.camera(views[:0])]  # lets the camera refuse before the gaze moves
            for index, scene in enumerate(scenes):
                state, jumped[index] = self._move(scene, state)
                corners[index] = state["corner"]
                views[index] = window(scene, state["corner"], self.size)
                spikes.append(self.camera(views[index, None]))
                if not index:  # the pieces, and then their concatenation
                    require_room(len(scenes), spikes[1], "frames", bytes_each=2 * views.itemsize)
        if self._slot is not None:
            self._slot.content = state or None
        return Gaze(torch.cat(spikes), views, corners, jumped)

    def _encode(self, x: Tensor) -> Tensor:
        return self.look(x).spikes

    def _move(self, scene: Tensor, state: dict[str, Tensor]) -> tuple[dict[str, Tensor], Tensor]:
        batch, device = len(scene), scene.device
        shape, size = (torch.tensor(each, device=device) for each in (scene.shape, self.size))
        room, fresh = shape[1:] - size, torch.full((batch,), float(self.probability), device=device)
        if not state:
            middle = (room // 2).repeat(batch, 1)
            state = {"shape": shape, "rest": middle, "corner": middle, "chance": fresh}
            return state, torch.zeros_like(fresh, dtype=torch.bool)
        rest = state["rest"]
        corner = state["corner"] + torch.randint_like(rest, -1, 2)
        corner = corner.clamp(rest - 1, rest + 1).clamp(min=0).minimum(room)
        jumps = torch.rand(batch, device=device) < state["chance"]
        if jumps.any():
            target = corner + self._salient(window(scene, corner, self.size)) - size // 2
            rest = torch.where(jumps[:, None], target.clamp(min=0).minimum(room), rest)
            corner = torch.where(jumps[:, None], rest, corner)
        chance = torch.where(jumps, fresh, (self.growth * state["chance"]).clamp(max=1))
        return {"shape": shape, "rest": rest, "corner": corner, "chance": chance}, jumps

    def _salient(self, view: Tensor) -> Tensor:
        """The row and column [batch, 2] of one of the largest differences."""
        reference = self.camera._state()["reference"].to(view.device)
        difference = self.camera._difference(view, reference).abs().flatten(1)
        candidates = min(self.candidates, difference.shape[1])
        pick = torch.randint(candidates, (len(view), 1), device=view.device)
        pixel = difference.topk(candidates).indices.gather(1, pick)
        return torch.cat([pixel // self.size[1], pixel % self.size[1]], 1)


def window(images: Tensor, corners: Tensor, size: tuple[int, int]) -> Tensor:
    """Of `images` [batch, h, w], the views [..., batch, *size] at `corners` [..., batch, 2]."""
    rows, columns = (
        (corners[..., axis, None] + torch.arange(length, device=images.device)).clamp(0, end - 1)
        for axis, (length, end) in enumerate(zip(size, images.shape[1:], strict=True))
    )
    samples = torch.arange(len(images), device=images.device)[:, None, None]
    return images[samples, rows[..., None], columns[..., None, :]]
