"""The stage orientation: four maps of elongated cells, on lines, bars and digits."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

import spiketorch as st
from spiketorch import experiment as ex
from spiketorch.models import OrientationMaps

from . import checks, figures, inputs, maps, pictures
from .config import Config

if TYPE_CHECKING:
    pass


SIDE, SITE, CENTRE = 32, 4, 15  # the site in row and column 4 lies on pixel 15
SWEEP = range(0, 181, 5)
GAINS = {"tuned": 3.3, "published": 4.8}  # nA


def bars(angles: Sequence[float]) -> Tensor:
    """Bars of 1 × 25 pixels through a site, [angles, 32, 32]."""
    x = torch.arange(SIDE) - CENTRE
    y = -x[:, None]
    turn = torch.tensor(angles)[:, None, None] * math.pi / 180
    along, across = x * turn.cos() + y * turn.sin(), y * turn.cos() - x * turn.sin()
    return ((along.abs() <= 12.5) & (across.abs() < 0.5)).float()


def collected(device: str) -> Tensor:
    """The share of its kernel that a site's bipolar gets from a line: [lines, maps]."""
    net = OrientationMaps(SIDE, SIDE, gain=1.0).to(device)
    events = torch.zeros(4, len(net.angles), 2, SIDE, SIDE, device=device)
    events[0, :, 1] = bars(net.angles)
    key = "events->bipolar.i"
    current = net.run(4.0, {"events": events.flatten(2)}, record=[key])[key][-1]
    return torch.stack([cells[:, 1, SITE, SITE] for cells in net.maps(current)], 1).cpu()


def flash(net: OrientationMaps, images: Tensor) -> st.Recording:
    return maps.respond(net, torch.stack([images, 0 * images]), 100, "ganglion.count")


def tuning(net: OrientationMaps, device: str) -> Tensor:
    """Each map's spikes at each angle of SWEEP, as the mean over the 3 × 3 pixels of a site."""
    shown = bars(SWEEP).to(device)
    shifted = [shown.roll((y, x), (1, 2)) for y in (-1, 0, 1) for x in (-1, 0, 1)]
    counts = flash(net, torch.cat(shifted))["ganglion.count"]
    return maps.map_totals(net, counts).unflatten(0, (9, -1)).mean(0)


def thick_bars(net: OrientationMaps, device: str) -> dict[str, float]:
    """Mean spikes of the matching and the orthogonal map, for jittered bars 3 pixels thick."""
    thick = torch.max_pool2d(bars(net.angles), 3, stride=1, padding=1).repeat(10, 1, 1)
    out = maps.respond(net, st.encode.jitter(thick.to(device)), 100, "ganglion.count")
    spikes = maps.map_totals(net, out["ganglion.count"]).view(-1, 4, 4).mean(0)
    return {
        "thick_bar_matching": float(spikes.diag().mean()),
        "thick_bar_orthogonal": float(spikes.roll(2, 1).diag().mean()),
    }


def draw_frame(net: OrientationMaps, counts: Mapping[str, Tensor]) -> dict[str, np.ndarray]:
    names = (f"{angle:g} degrees" for angle in net.angles)
    return dict(zip(names, maps.map_pictures(net, counts["ganglion"]), strict=True))


def on_digits(net: OrientationMaps, digits: Tensor, run: ex.Run) -> dict[str, float]:
    video = st.encode.jitter(digits, 10, pad=2)
    counts = maps.respond(net, video, 100, "ganglion.count")["ganglion.count"]
    heat = [
        maps.in_pixels(cells.sum(1), grid, net.image_shape)
        for cells, grid in zip(net.maps(counts[:10].cpu()), net.grids, strict=True)
    ]
    most = torch.stack(heat).max().clamp(min=1)
    rows = {"digit": pictures.grey(video[0, :10])}
    rows |= {f"{a:g}°": pictures.grey(h / most) for a, h in zip(net.angles, heat, strict=True)}
    run.figure("digits", pictures.grid(rows, [""] * 10, f"Spikes in 100 ms; white is {most:g}"))
    means = maps.map_totals(net, counts).mean(0).tolist()
    return {f"digit_spikes_{a:g}": mean for a, mean in zip(net.angles, means, strict=True)}


def run_stage(config: Config, run: ex.Run) -> dict[str, Any]:
    video, title = inputs.video(config, "mnist"), "Orientation maps: ON red, OFF blue"
    build = partial(OrientationMaps, gain=GAINS[config.preset])
    metrics = maps.film(run, inputs.camera(config), video, build, draw_frame, title)
    net = build(SIDE, SIDE)
    metrics |= on_digits(net, inputs.digits(config, 100), run)
    metrics |= thick_bars(net, config.device)
    run.figure("tuning", figures.tuning(net, SWEEP, tuning(net, config.device)))

    out = flash(net, bars(net.angles).to(config.device))
    spikes = maps.map_totals(net, out["ganglion.count"])
    for k, angle in enumerate(net.angles):
        metrics[f"bar_{angle:g}_matching"] = int(spikes[k, k])
        metrics[f"bar_{angle:g}_orthogonal"] = int(spikes[k, (k + 2) % 4])
    found = checks.orientation(metrics, collected(config.device))
    return run.finish(metrics, backend=out.backend, checks=found)
