"""The stage motion: delay lines on a gliding digit, and product cells on a bouncing ball."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

import spiketorch as st
from spiketorch import experiment as ex
from spiketorch.models import DelayLineMotion, TwoTransmitterMotion

from . import ball, checks, figures, inputs, maps, pictures
from .config import Config

if TYPE_CHECKING:
    pass


TAU_SLOW = {"tuned": 70.0, "published": 500.0}  # ms
PACES = (0.25, 0.5, 1.0)  # pixels a frame
_GLIDE, _GLIDERS = 29, 20  # frames, digits


def glide(digits: Tensor, pace: float) -> Tensor:
    """Digits that move east, [frames, digits, 32, 64]. They jump by whole pixels."""
    start = torch.nn.functional.pad(digits, (4, 32, 2, 2))
    return torch.stack([start.roll(int(pace * frame), -1) for frame in range(_GLIDE)])


def line_counts(video: Tensor, pace: float, **options: Any) -> tuple[DelayLineMotion, Tensor]:
    """Delay lines that are tuned to `pace`, and their spikes [digits, cells]."""
    net = DelayLineMotion(*video.shape[2:], speeds=[pace * ball.FRAME_RATE], **options)
    return net, maps.respond(net, video, ball.FRAME_RATE, "ganglion.count")["ganglion.count"]


def delay_lines(digits: Tensor, run: ex.Run) -> tuple[dict[str, float], list[ex.Check]]:
    videos = {f"{pace:g}": (glide(digits, pace), pace) for pace in PACES}
    videos["mirrored"] = (glide(digits, 1.0).flip(-1), 1.0)
    metrics: dict[str, float] = {}
    spikes, rows = {}, {}
    for name, (video, pace) in videos.items():
        net, counts = line_counts(video, pace)
        spikes[name] = maps.map_totals(net, counts).mean(0)
        means = zip(net.directions, spikes[name].tolist(), strict=True)
        metrics |= {f"line_{name}_{way}": mean for way, mean in means}
        label = name if name == "mirrored" else f"{name} px"
        rows[label] = [pictures.grey(video[-1, 0]), *maps.map_pictures(net, counts[0])]
    title = "Delay lines that fired for a digit, by its step a frame: ON red, OFF blue"
    run.figure("delay-lines", pictures.grid(rows, ["last frame", *net.directions], title))
    maps.report_stages(run, net, st.encode.EventCamera(ball.FRAME_RATE), video, "delay lines")

    # The gain was fitted on eastward motion, which meets a digit's strokes at other angles.
    upward = glide(digits.rot90(-1, (1, 2)), 1.0).rot90(1, (2, 3))
    northward = maps.map_totals(*line_counts(upward, 1.0)).mean(0)
    strong = maps.map_totals(*line_counts(*videos["1"], gain=4.8)).mean(0)
    metrics["line_east_lead_at_gain_4.8"] = checks.lead(strong, 0, len(digits))
    return metrics, checks.delay_lines(spikes["1"], spikes["mirrored"], northward, len(digits))


def detect(net: TwoTransmitterMotion, flight: ball.Flight, device: str) -> tuple[Tensor, str]:
    """The spikes of each direction in each frame, [frames, 4], and the backend that ran."""
    camera, spikes = st.encode.EventCamera(ball.FRAME_RATE), []
    ends = torch.tensor([span.stop for span in net.slices])
    with st.carry(camera), st.carry(net.to(device)):
        for frames in flight.seconds():
            events, duration = camera.spike_times(frames.to(device))
            out = net.run(duration, {"events": events}, record=["motion.events"])
            step, _, cell = out["motion.events"].cpu().T.contiguous()
            frame = ((step.double() + 0.5) * ball.FRAME_RATE / 1000).long()
            bins = 4 * frame.clamp(max=len(frames) - 1) + torch.bucketize(cell, ends, right=True)
            spikes.append(bins.bincount(minlength=4 * len(frames)).view(-1, 4))
    return torch.cat(spikes), out.backend


def draw_frame(net: TwoTransmitterMotion, counts: Mapping[str, Tensor]) -> dict[str, np.ndarray]:
    return dict(zip(net.directions, maps.map_pictures(net, counts["motion"]), strict=True))


def film(config: Config, flight: ball.Flight, run: ex.Run) -> dict[str, Any]:
    """The video that the flags name, or else the start of the flight."""
    if config.input is None and config.source is None:
        camera = inputs.camera(replace(config, frame_rate=ball.FRAME_RATE))
        start = next(flight.seconds())[: config.frames, 0]
        video = iter([inputs.resized(start, config.size)[:, None].to(config.device)])
    else:
        camera, video = inputs.camera(config), inputs.video(config, "synthetic")
    tau = TAU_SLOW[config.preset]
    build = partial(TwoTransmitterMotion, frame_rate=camera.frame_rate, tau_slow=tau)
    return maps.film(run, camera, video, build, draw_frame, "Motion cells: ON red, OFF blue")


def run_stage(config: Config, run: ex.Run) -> dict[str, Any]:
    frames = st.functional.whole_steps(config.duration, 1000 / ball.FRAME_RATE)
    flight = ball.fly(max(frames, 1), config.seed)
    filmed = film(config, flight, run)

    build = partial(TwoTransmitterMotion, ball.SIDE, ball.SIDE)
    nets = {preset: build(tau_slow=tau) for preset, tau in TAU_SLOW.items()}
    coin = torch.Generator().manual_seed(config.seed)
    nets["scrambled"] = build(tau_slow=TAU_SLOW[config.preset], scramble=coin)
    spikes = {}
    for name, net in nets.items():
        spikes[name], backend = detect(net, flight, config.device)
    run.figure("detections", figures.detections(flight, spikes))
    scores = {name: ball.score(flight, counts) for name, counts in spikes.items()}
    metrics = scores.pop(config.preset)
    for name, score in scores.items():
        label = f"{name}_preset" if name in TAU_SLOW else name
        keys = ("precision", "recall", "recall_strict", "precision_early", "spikes")
        metrics |= {f"{label}_{key}": score[key] for key in keys}

    lines, line_checks = delay_lines(inputs.unseen_digits(config, _GLIDERS), run)
    cells = checks.product_cells(config.device)
    run.figure("product-cell", figures.product_cells(cells))
    found = checks.ball(metrics) + line_checks + checks.single_cells(cells, config.device)
    return run.finish(metrics | lines | filmed, backend=backend, checks=found)
