"""The stage retina: how centre-surround cells and ON/OFF mixing thin out events."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

import spiketorch as st
from spiketorch import experiment as ex
from spiketorch.models import Retina

from . import checks, figures, inputs, maps, pictures
from .config import Config

if TYPE_CHECKING:
    from matplotlib.figure import Figure


LOW, HIGH = 2.7, 4.8  # nA
GAINS = (2.0, 2.4, LOW, 3.0, 3.6, 4.2, HIGH)
CIRCUITS = {
    "whole": {},
    "no competition": {"competition": False},
    "no amacrines": {"amacrines": False},
}
LAYERS = {"emulator": "events", "retina": "ganglion", "mixed": "relay"}


def output_share(video: Tensor, gain: float, parts: Mapping[str, Any]) -> float:
    """Ganglion spikes for each event."""
    retina = Retina(*video.shape[2:], gain=gain, **parts)
    out = maps.respond(retina, video, 100, "events.count", "ganglion.count")
    return float(out["ganglion.count"].sum() / out["events.count"].sum())


def active_cells(video: Tensor, name: str) -> dict[str, float]:
    """Each layer's mean number of cells that fire in 10 ms."""
    record = [f"{layer}.binned" for layer in LAYERS.values()]
    out = maps.respond(Retina(*video.shape[2:]), video, 100, *record)
    windows = video.shape[0] * video.shape[1]
    return {
        f"{name}_active_{label}": int(out[key].count_nonzero()) / windows
        for label, key in zip(LAYERS, record, strict=True)
    }


def draw_layers(images: Tensor) -> "Figure":
    """Each layer's spikes when `images` move one pixel down and to the right."""
    retina = Retina(*images.shape[1:]).to(images.device)
    moved = torch.nn.functional.pad(images, (1, 0, 1, 0), "replicate")[:, :-1, :-1]
    events, duration = st.encode.EventCamera(primed=True).spike_times(torch.stack([images, moved]))
    record = [f"{layer}.count" for layer in LAYERS.values()]
    out = retina.run(duration + maps.SETTLE, {"events": events}, record=record)
    changes = out["events.count"].unflatten(1, (2, *retina.image_shape))
    rows = {"image": pictures.grey(moved), "events": pictures.on_off(changes)}
    for layer in ("ganglion", "relay"):
        scales = maps.map_pictures(retina, out[f"{layer}.count"])
        rows |= {f"{layer} {k}": scale for k, scale in enumerate(scales, 1)}
    title = "A step of one pixel, at scales 1 to 3: ON red, OFF blue, both dark"
    return pictures.grid(rows, [""] * len(images), title)


def relayed(channels: list[int], device: str) -> st.Recording:
    """The relays' response when the ganglions of these channels fire at one site."""
    retina = Retina(32, 32).to(device)
    v = torch.full((retina.slices[-1].stop,), -65.0, device=device)
    retina.maps(v)[0][channels, 15, 15] = 0.0
    return retina.run(30.0, initial={"ganglion.v": v}, record=["relay.count"])


def draw_frame(retina: Retina, counts: Mapping[str, Tensor]) -> dict[str, np.ndarray]:
    scales = maps.map_pictures(retina, counts["relay"])
    return {f"scale {k}": scale for k, scale in enumerate(scales, 1)}


def run_stage(config: Config, run: ex.Run) -> dict[str, Any]:
    video, title = inputs.video(config, "photographs"), "Mixed output: ON red, OFF blue"
    metrics = maps.film(run, inputs.camera(config), video, Retina, draw_frame, title)

    digits = st.encode.jitter(inputs.digits(config, 100), 10, pad=2)
    shares = {
        circuit: {gain: output_share(digits, gain, parts) for gain in GAINS}
        for circuit, parts in CIRCUITS.items()
    }
    run.figure("gains", figures.shares(shares))
    for circuit, by_gain in shares.items():
        metrics |= {f"output_{circuit.replace(' ', '_')}_{w}": by_gain[w] for w in (LOW, HIGH)}
    photographs = st.encode.jitter(inputs.photographs(config), 10)
    for name, jittered in {"digits": digits, "photographs": photographs}.items():
        metrics |= active_cells(jittered, name)
        run.figure(name, draw_layers(jittered[0, :8]))

    lone, both = (relayed(channels, config.device) for channels in ([1], [0, 1]))
    ends = {circuit: (by_gain[LOW], by_gain[HIGH]) for circuit, by_gain in shares.items()}
    active = [metrics[f"digits_active_{label}"] for label in LAYERS]
    found = checks.connectors(config.device) + checks.retina(ends, active, lone, both)
    return run.finish(metrics, backend=lone.backend, checks=found)
