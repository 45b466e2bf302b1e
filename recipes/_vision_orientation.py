"""The stage orientation: four maps of elongated cells, on lines, bars and digits."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

import spiketorch as st
from spiketorch import experiment as ex
from spiketorch.models import OrientationMaps

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from . import _vision_input as inputs
    from . import _vision_maps as maps
    from . import _vision_pictures as pictures
    from .vision import Config
else:
    from spiketorch.recipes import _vision_input as inputs
    from spiketorch.recipes import _vision_maps as maps
    from spiketorch.recipes import _vision_pictures as pictures

SIDE, SITE, CENTRE = 32, 4, 15  # the site in row and column 4 lies on pixel 15
COLLECTED = {0: 0.787, 45: 0.581, 90: 0.787, 135: 0.581}
SWEEP = range(0, 181, 5)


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


def draw_frame(net: OrientationMaps, counts: Mapping[str, Tensor]) -> dict[str, np.ndarray]:
    names = (f"{angle:g} degrees" for angle in net.angles)
    return dict(zip(names, maps.map_pictures(net, counts["ganglion"]), strict=True))


def draw_tuning(net: OrientationMaps, spikes: Tensor) -> "Figure":
    figure = ex.plots.blank(8, 5.5)
    panels = figure.subplot_mosaic([list("abcd"), ["tuning"] * 4], height_ratios=[1, 2])
    axes = panels.pop("tuning")
    for k, (panel, angle) in enumerate(zip(panels.values(), net.angles, strict=True)):
        panel.imshow(net.kernels[k], cmap="Greys")
        panel.set(xticks=[], yticks=[], title=f"kernel of {angle:g}°")
        axes.plot(SWEEP, spikes[:, k], ".-", label=f"{angle:g}°")
    axes.set(xlabel="a flashed bar's angle, degrees", ylabel="spikes", xticks=range(0, 181, 45))
    axes.legend(title="map", loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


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


def run_stage(config: "Config", run: ex.Run) -> dict[str, Any]:
    video, title = inputs.video(config, "synthetic"), "Orientation maps: ON red, OFF blue"
    metrics = maps.film(run, inputs.camera(config), video, OrientationMaps, draw_frame, title)
    net = OrientationMaps(SIDE, SIDE)
    metrics |= on_digits(net, inputs.digits(config, 100), run)

    shown = bars(SWEEP).to(config.device)
    out = maps.respond(net, torch.stack([shown, 0 * shown]), 100, "ganglion.count")
    spikes = maps.map_totals(net, out["ganglion.count"])
    run.figure("tuning", draw_tuning(net, spikes))

    shares, checks = collected(config.device), []
    for k, (angle, expected) in enumerate(COLLECTED.items()):
        flash = spikes[SWEEP.index(angle)]
        own, orthogonal = int(flash[k]), int(flash[(k + 2) % 4])
        metrics |= {f"bar_{angle}_matching": own, f"bar_{angle}_orthogonal": orthogonal}
        low, high, ratio = expected - 0.0005, expected + 0.0005, own / max(orthogonal, 1)
        checks += [
            ex.Check.between(f"line at {angle}: own kernel", float(shares[k, k]), low, high),
            ex.Check.at_least(f"bar at {angle}: spikes, matching over orthogonal", ratio, 2),
        ]
    others = float(shares.fill_diagonal_(0).max())
    checks.append(ex.Check.at_most("lines: most of any other kernel", others, 0.22))
    return run.finish(metrics, backend=out.backend, checks=checks)
