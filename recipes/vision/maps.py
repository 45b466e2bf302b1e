"""What the stages retina, orientation and motion share: streaming a video through a network."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

import spiketorch as st
from spiketorch import experiment as ex
from spiketorch.models import GaborMaps, Retina

from . import pictures

SETTLE = 20.0  # ms after a video, for its last events to reach the output
_MOST_PIXELS = 512 * 512

Net = TypeVar("Net", bound=st.Network)


def respond(net: st.Network, video: Tensor, frame_rate: float, *record: str) -> st.Recording:
    """Show `video` [frames, batch, h, w] to the published camera, and its events to `net`."""
    events, duration = st.encode.EventCamera(frame_rate).spike_times(video)
    return net.to(video.device).run(duration + SETTLE, {"events": events}, record=record, every=10)


def stages(net: st.Network, counts: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Each population's `counts` [samples, cells]. A retina's are split by scale.

    Scales share a population, in whose mean a dead one would be lost.
    """
    found = {}
    for name, cells in counts.items():
        if not isinstance(net, Retina) or name == net.input:
            found[name] = cells
            continue
        grids = net.relay_grids if isinstance(net, GaborMaps) and name != net.output else net.grids
        sizes = [grid.size for grid in grids]
        found |= {f"{name} {k}": scale for k, scale in enumerate(cells.split(sizes, 1), 1)}
    return found


def report_stages(
    run: ex.Run, net: st.Network, camera: st.encode.EventCamera, video: Tensor, model: str
) -> None:
    """Report how much each stage of `net` fires for `video` [frames, samples, h, w]."""
    events, duration = camera.spike_times(video)
    out = net.run(duration, {"events": events}, record=[f"{n}.count" for n in net.populations])
    counts = {name: out[f"{name}.count"] for name in net.populations}
    run.report_stages(stages(net, counts), duration, model)


def film(
    run: ex.Run,
    camera: st.encode.EventCamera,
    video: Iterator[Tensor],
    build: Callable[[int, int], Net],
    draw: Callable[[Net, Mapping[str, Tensor]], dict[str, np.ndarray]],
    title: str,
) -> dict[str, Any]:
    """Stream the whole video through `build(height, width)`, and save pictures of its start.

    `draw` gets the network and each population's spike counts in one frame.
    """
    first = next(video)
    height, width = first.shape[2:]
    if height * width > _MOST_PIXELS:
        raise ValueError(
            f"frames of {height} × {width} pixels are too large for this recipe; "
            "shrink them with --size, to at most 512 512"
        )
    net = build(height, width).to(first.device)
    record = [f"{name}.count" for name in net.populations]
    totals = {name: torch.zeros(each.size).double() for name, each in net.populations.items()}
    shown: dict[str, list[np.ndarray]] = {}
    frames = (frame for chunk in itertools.chain([first], video) for frame in chunk.split(1))
    with st.carry(camera), st.carry(net):
        for index, frame in enumerate(frames):
            events, duration = camera.spike_times(frame)
            out = net.run(duration, {"events": events}, record=record)
            counts = {name: out[f"{name}.count"][0].cpu() for name in totals}
            sums = {name: int(count.sum()) for name, count in counts.items()}
            run.board().scalars({f"spikes/{name}": n for name, n in sums.items()}, index)
            totals = {name: totals[name] + count for name, count in counts.items()}
            if index < pictures.SHOWN:
                panels = {
                    "video": pictures.grey(frame[0, 0]),
                    "events": pictures.on_off(counts["events"].view(2, height, width)),
                    **draw(net, counts),
                }
                for name, picture in panels.items():
                    shown.setdefault(name, []).append(picture)
    run.figure("video", pictures.strip(shown, title))
    run.animation("video", pictures.side_by_side(shown))
    length = 1000 * (index + 1) / camera.frame_rate
    samples = max(length / 1000, 1)  # A second counts as one, and so does a shorter video.
    each = {name: total[None] / samples for name, total in totals.items()}
    run.report_stages(stages(net, each), length / samples, "video")
    spikes = {name: float(total.sum()) / (index + 1) for name, total in totals.items()}
    return {
        "video_frames": index + 1,
        "video_events_per_frame": spikes["events"],
        "video_output_per_frame": spikes[str(net.output)],
    }


def in_pixels(cells: Tensor, grid: st.Grid, shape: tuple[int, int]) -> Tensor:
    """A map [..., rows, columns] at the image's `shape`: each pixel shows its nearest site."""
    rows, columns = (
        ((torch.arange(length) - offset + step // 2) // step).clamp(0, sites - 1)
        for length, offset, step, sites in zip(
            shape, grid.offset, grid.step, grid.shape, strict=True
        )
    )
    return cells[..., rows[:, None], columns]


def map_pictures(net: Any, counts: Tensor) -> list[np.ndarray]:
    """A picture of each map of `net`, from `counts` [..., cells]: OFF blue and ON red."""
    maps = zip(net.maps(counts.cpu()), net.grids, strict=True)
    return [pictures.on_off(in_pixels(cells, grid, net.image_shape)) for cells, grid in maps]


def map_totals(net: Any, counts: Tensor) -> Tensor:
    """The sum over each map of `counts` [..., cells], as [..., maps]."""
    return torch.stack([counts[..., span].sum(-1) for span in net.slices], -1).cpu()
