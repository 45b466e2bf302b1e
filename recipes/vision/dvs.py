"""The stage dvs: the event camera on a video, on jittered digits and on single pixels."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

import spiketorch as st
from spiketorch import experiment as ex
from spiketorch.encode import EventCamera

from . import checks, figures, inputs, pictures
from .config import Config

if TYPE_CHECKING:
    pass


_HOLDS = (2, 3, 4, 5)  # frames between two steps of a digit


def film(camera: EventCamera, video: Iterator[Tensor], run: ex.Run) -> dict[str, Any]:
    """Stream the whole video, and draw its start."""
    shown: dict[str, list[np.ndarray]] = {"video": [], "events": [], "reference": []}
    frames, totals, activity = 0, torch.zeros(2, dtype=torch.long), []
    with st.carry(camera):
        for frame in inputs.one_by_one(video):
            counts = camera(frame).sum(0)[0].cpu()
            sums = counts.sum((1, 2)).long()
            run.board().scalars({"events/off": int(sums[0]), "events/on": int(sums[1])}, frames)
            frames, totals = frames + 1, totals + sums
            if frames <= pictures.SHOWN:
                activity.append(int(sums.sum()))
                shown["video"].append(pictures.grey(frame[0, 0]))
                shown["events"].append(pictures.on_off(counts))
                shown["reference"].append(pictures.grey(camera.reference()[0]))
    # Evenly spaced frames are often ones in which nothing moved; a span's median is typical.
    spans = np.array_split(np.arange(len(activity)), min(len(activity), 8))
    picks = [sorted(span, key=activity.__getitem__)[len(span) // 2] for span in spans]
    rows = {label: [row[index] for index in picks] for label, row in shown.items()}
    columns = [f"frame {index}" for index in picks]
    run.figure("events", pictures.grid(rows, columns, "Events: ON red, OFF blue"))
    run.animation("events", pictures.side_by_side(shown))
    off, on = (totals / frames).tolist()
    return {
        "frames": frames,
        "pixels": counts[0].numel(),
        "on_events_per_frame": on,
        "off_events_per_frame": off,
    }


def events_per_frame(video: Tensor, hold: int) -> float:
    """The mean over as many frames as `video` has, if each of its own is held for `hold`."""
    slowed = video[torch.arange(len(video)) // hold]
    return float(pictures.per_frame(EventCamera()(slowed), len(video)).sum((2, 3, 4)).mean())


def run_stage(config: Config, run: ex.Run) -> dict[str, Any]:
    metrics = film(inputs.camera(config), inputs.video(config, "mnist"), run)
    jittered = st.encode.jitter(inputs.digits(config, 100), 10, pad=2)
    metrics |= {
        "digit_lit_pixels": float((jittered > 0).sum((2, 3)).double().mean()),
        "digit_events_per_frame": events_per_frame(jittered, 1),
        **{f"digit_events_per_frame_step_every_{n}": events_per_frame(jittered, n) for n in _HOLDS},
        "digit_events_per_frame_still": events_per_frame(jittered, len(jittered)),
        "digit_events_per_frame_published": 39,
    }
    traces = checks.single_pixels()
    run.figure("pixels", figures.pixels(traces))
    return run.finish(metrics, backend="torch", checks=checks.dvs(traces))
