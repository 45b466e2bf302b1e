"""The stage rank-order: photographs from few spikes, and the code as a camera with saccades."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

import spiketorch as st
from spiketorch import experiment as ex
from spiketorch.encode import RankOrder, RankOrderCamera, Saccades

from . import checks, figures, inputs, pictures
from .config import Config

SIZE = inputs.SIDE, inputs.SIDE
BUDGETS = 1, 5, 10, 30  # % of the cells
AFTER_SACCADE = 6  # frames that are followed


def centred(images: Tensor) -> Tensor:
    return images - images.mean((-2, -1), keepdim=True)


def correlation(decoded: Tensor, images: Tensor) -> Tensor:
    return torch.cosine_similarity(centred(decoded).flatten(-2), centred(images).flatten(-2), -1)


def error(decoded: Tensor, images: Tensor) -> Tensor:
    """The L2 error, as a share of the length of the image less its mean."""
    return (decoded - centred(images)).norm(dim=(-2, -1)) / centred(images).norm(dim=(-2, -1))


def layer_shares(spikes: Tensor, coder: RankOrder) -> Tensor:
    """Each layer's share [..., 4] of the spike counts [..., cells]."""
    layers = spikes.split([math.prod(shape) for shape in coder.shapes], -1)
    counts = torch.stack([layer.sum(-1) for layer in layers], -1)
    return (counts / counts.sum(-1, keepdim=True).clamp(min=1)).cpu()


def reconstructions(photographs: Tensor) -> dict[str, Tensor]:
    """Decoded images [budgets, photographs, height, width] by method."""
    coder, plain = (RankOrder(SIZE, budget=max(BUDGETS) / 100, correct=on) for on in (True, False))
    cells, values = coder.encode(photographs)
    others = (values.sum(0) - values) / (len(values) - 1)  # no image is in its own table
    codes = {
        "corrected": (cells, values),
        "order_only": (cells, others),
        "uncorrected": tuple(plain.encode(photographs)),
    }
    counts = [round(budget / 100 * coder.cells) for budget in BUDGETS]
    return {
        name: torch.stack([coder.decode(cells[:, :n], values[:, :n]) for n in counts])
        for name, (cells, values) in codes.items()
    }


def still_errors(photographs: Tensor) -> Tensor:
    """The error [5 frames, photographs] of a camera that stares and never forgets."""
    camera = RankOrderCamera(SIZE, retention=1)
    cells, values = camera.encode(photographs.expand(5, -1, -1, -1))
    return error(camera.coder.decode(cells, values).cumsum(0), photographs)


def explore(scenes: Tensor, run: ex.Run, frames: int = 40) -> Tensor:
    """Draw saccades over the second scene; return the layers' shares from a saccade on."""
    camera = RankOrderCamera(SIZE, budget=0.1, retention=0.95)
    eye, shares, jumps = Saccades(camera, SIZE), [], []
    shown: dict[str, list[np.ndarray]] = {"scene": [], "view": [], "reference": []}
    with st.carry(eye), ex.progress("saccades", frames, " frames") as bar:
        for _ in range(frames):
            spikes, (views,), (corners,), (jumped,) = eye.look(scenes[None])
            shares.append(layer_shares(spikes.sum(0), camera.coder))
            jumps.append(jumped.cpu())
            shown["scene"].append(figures.outlined(scenes[1], corners[1], SIZE))
            shown["view"].append(pictures.grey(views[1]))
            shown["reference"].append(pictures.grey(camera.reference()[1] + views[1].mean()))
            bar.update()
    run.figure("saccades", pictures.strip(shown, "Saccades, with 10% of the cells a frame"))
    run.animation("saccades", pictures.side_by_side(shown), frame_ms=150)
    frame, sample = torch.stack(jumps)[:-AFTER_SACCADE].nonzero().T
    # Spans that hold a second saccade would blur the first one's course.
    spans = frame + torch.arange(AFTER_SACCADE)[:, None], sample
    alone = torch.stack(jumps)[spans].sum(0) == 1
    return torch.stack(shares)[spans][:, alone].mean(1)


def film(config: Config, video: Iterator[Tensor], run: ex.Run) -> dict[str, Any]:
    """Stream the whole video through a camera of its size, and draw its start."""
    first = next(video)
    camera = RankOrderCamera(
        (first.shape[2], first.shape[3]),
        config.frame_rate,
        budget=config.budget,
        retention=config.retention,
        kernels=config.kernels,
    )
    shown: dict[str, list[np.ndarray]] = {"video": [], "sent": [], "reference": []}
    count, spikes, likeness = 0, 0, 0.0
    with st.carry(camera), ex.progress("video", config.frames or 0, " frames") as bar:
        for frame in inputs.one_by_one(itertools.chain([first], video)):
            cells, values = camera.encode(frame)
            image, reference = frame[0, 0], camera.reference()[0]
            match = float(correlation(reference, image))
            run.board().scalars({"video/correlation": match}, count)
            count, spikes, likeness = count + 1, spikes + int((cells >= 0).sum()), likeness + match
            if count <= pictures.SHOWN:
                shown["video"].append(pictures.grey(image))
                shown["sent"].append(pictures.grey(0.5 + camera.coder.decode(cells, values)[0, 0]))
                shown["reference"].append(pictures.grey(reference + image.mean()))
            bar.update()
    title = f"A rank-order camera, with {100 * config.budget:g}% of the cells a frame"
    run.figure("camera", pictures.strip(shown, title))
    run.animation("camera", pictures.side_by_side(shown))
    return {
        "frames": count,
        "cells_per_pixel": camera.coder.cells / image.numel(),
        "spikes_per_frame": spikes / count,
        "video_correlation": likeness / count,
    }


def run_stage(config: Config, run: ex.Run) -> dict[str, Any]:
    metrics = film(config, inputs.video(config, "photographs"), run)
    photographs = inputs.photographs(config)
    decoded = reconstructions(photographs)
    matches = {name: correlation(images, photographs).cpu() for name, images in decoded.items()}
    for name, match in matches.items():
        for budget, row in zip(BUDGETS, match, strict=True):
            metrics[f"correlation_{name}_at_{budget}%"] = float(row.mean())
    still, intervals = still_errors(photographs), checks.saccade_intervals()

    camera = RankOrderCamera(SIZE)
    spikes = pictures.per_frame(camera(st.encode.jitter(photographs, 10)), 10)
    from_rest = layer_shares(spikes, camera.coder).mean(1)
    after_saccade = explore(inputs.photographs(config, (160, 160)), run)
    metrics |= {
        "correlation_by_budget_and_photograph": matches["corrected"].tolist(),
        "still_error_by_frame": still.mean(1).tolist(),
        "layer_shares_by_frame": from_rest.tolist(),
        "layer_shares_after_saccade": after_saccade.tolist(),
    }
    run.figure("reconstructions", figures.reconstructions(photographs, decoded, BUDGETS))
    run.figure("curves", figures.curves(matches, BUDGETS, from_rest, after_saccade))

    ten = BUDGETS.index(10)
    corrected, plain = (error(decoded[k][ten], photographs) for k in ("corrected", "uncorrected"))
    found = checks.rank_order(matches["corrected"], ten, plain / corrected, still, intervals)
    return run.finish(metrics, backend="torch", checks=found)
