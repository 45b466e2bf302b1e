"""The bouncing ball of the stage motion, and how detections of it are scored."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

SIDE, BALL, FRAME_RATE = 64, 5, 90.0
NAMES = ("east", "north", "west", "south")
_EARLY = int(1.25 * FRAME_RATE)  # frames in which the thesis finds detection near perfect


class Flight(NamedTuple):
    """A ball's way, frame by frame."""

    corners: Tensor
    """Its top row and left column, [frames, 2]."""
    heading: Tensor
    """Whether it came east, north, west and south into this frame, [frames, 4]."""
    run: Tensor
    """The straight run that the frame belongs to, counted from 0."""

    def seconds(self) -> Iterator[Tensor]:
        """The video, white on black, a second at a time: [frames, 1, 64, 64]."""
        for corners in self.corners.split(round(FRAME_RATE)):
            inside = torch.arange(SIDE) - corners[:, :, None]
            rows, columns = ((inside >= 0) & (inside < BALL)).unbind(1)
            yield (rows[:, None, :, None] & columns[:, None, None, :]).float()


def fly(frames: int, seed: int) -> Flight:
    """Each bounce draws a new speed for both axes, evenly from 1 to 2 pixels a frame."""
    generator = torch.Generator().manual_seed(seed)

    def draw() -> Tensor:
        return torch.rand(2, generator=generator)

    room = SIDE - BALL
    position, sign, speed, run = room * draw(), torch.where(draw() < 0.5, -1, 1), 1 + draw(), 0
    # One table, made first, so that a flight too long for memory is refused at once.
    table = torch.zeros(frames, 7, dtype=torch.long)
    for row in range(frames):
        hits = position == room * (sign > 0)
        if hits.any():
            sign, speed, run = torch.where(hits, -sign, sign), 1 + draw(), run + 1
        position = (position + sign * speed).clamp(0, room)
        down, right = (sign > 0).tolist()
        table[row, :2] = position.round()
        table[row, 2:] = torch.tensor([right, not down, not right, down, run])
    return Flight(table[:, :2], table[:, 2:6].bool(), table[:, 6])


def score(flight: Flight, spikes: Tensor) -> dict[str, float]:
    """Of `spikes` [frames, 4] by direction. One is true if the ball goes that way in its frame.

    `recall` is the share of straight runs with a true spike, which chance nearly always gives.
    `recall_strict` is the share in which true spikes outnumber false ones on both axes.
    `precision_early` is that of the first 1,250 ms.
    """
    true = spikes * flight.heading
    hits, errors = (
        kind.new_zeros(int(flight.run[-1]) + 1, 4).index_add(0, flight.run, kind)
        for kind in (true, spikes - true)
    )
    detected = hits.sum(1) > 0
    lead_by_axis = (hits - errors).view(-1, 2, 2).sum(1)
    shares = (true.sum(0) / spikes.sum(0).clamp(min=1)).tolist()
    return {
        "precision": float(true.sum() / spikes.sum().clamp(min=1)),
        "recall": float(detected.double().mean()),
        "recall_strict": float((lead_by_axis > 0).all(1).double().mean()),
        "precision_early": float(true[:_EARLY].sum() / spikes[:_EARLY].sum().clamp(min=1)),
        **{f"precision_{name}": share for name, share in zip(NAMES, shares, strict=True)},
        "spikes": int(spikes.sum()),
        "runs": len(detected),
        "missed_runs": int((~detected).sum()),
    }
