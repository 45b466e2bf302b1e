"""Training the two layers, and computing features with them."""

import copy
import warnings
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import conv_transpose2d

import spiketorch as st
from spiketorch import experiment as ex
from spiketorch.data import Split
from spiketorch.models import DeepSTDP

from .config import Config

PRESENTATIONS = 20_000  # for each layer, by default; after 12,000 a few filters have never won
DEPRESSION = 0.75  # of the rate of potentiation
FEATURE_STEPS = 100  # a byte holds them, and the spiking readout needs fine times
DRAWINGS = 12
IMAGES_AT_ONCE = 32


def as_images(pixels: Tensor, net: DeepSTDP) -> Tensor:
    return pixels.to(net.layers[0].get_buffer("weight")).view(-1, 1, 28, 28) / 255


def convolutions(net: DeepSTDP) -> list[st.once.Conv2d]:
    return [layer for layer in net.layers if isinstance(layer, st.once.Conv2d)]


def pictures(net: DeepSTDP, depth: int) -> Tensor:
    """Layer `depth`'s filters, carried back through the stages below to pixels: [maps, pixels]."""
    kernels = net.get_buffer("code.0.kernels")
    seen = torch.stack([kernels, -kernels], 1).flatten(0, 1)[:, None]
    for layer, stride in zip(convolutions(net)[:depth], (1, 2), strict=False):
        seen = conv_transpose2d(layer.weight, seen, stride=stride)
    return seen.flatten(1).cpu()


def train_layer(
    net: DeepSTDP, depth: int, config: Config, split: Split, board: ex.Board
) -> tuple[dict[str, Any], dict[int, Tensor]]:
    """Show the images, never their labels. Gives metrics, and pictures by presentations."""
    layer, presentations = convolutions(net)[depth - 1], config.train_samples or PRESENTATIONS
    training = ex.Training(
        f"layer {depth}, {len(split):,} images",
        split,
        presentations=presentations,
        batch_size=config.batch_size,
        seed=config.seed + depth,
        weights=lambda: [layer.weight.flatten(1)],
        board=board,
    )
    drawn: dict[int, Tensor] = {}

    def draw(done: int) -> None:
        drawn[done] = pictures(net, depth)
        board.image("filters", ex.plots.tile(drawn[done]), done)

    layer.train()
    copy.deepcopy(net)(as_images(split.inputs[:1], net), depth)  # compiles
    first, last = config.rates
    for batch in training.checkpointed(layer, drawn):
        if not training.done:
            draw(0)
        rate = first * (last / first) ** (training.done / presentations)
        layer.rule = st.once.OrderSTDP(rate, -DEPRESSION * rate)
        times = layer(net(as_images(batch.inputs, net), depth - 1))
        training.log(firing=float((times[0] < torch.inf).float().mean()), rate=rate)
        done = training.done + len(batch)
        if DRAWINGS * done // presentations > DRAWINGS * training.done // presentations:
            draw(done)
    layer.eval()
    return training.metrics(), drawn


def frozen(net: DeepSTDP, config: Config) -> DeepSTDP:
    """A copy that gives the features."""
    net = copy.deepcopy(net).eval()
    net.code[1] = st.once.RankTimes(FEATURE_STEPS)
    convolutions(net)[1].threshold = config.final_threshold
    return net


def shuffled(net: DeepSTDP, pixels: Tensor) -> DeepSTDP:
    """A copy in which each filter has its learned weights, in a random order.

    Such filters match nothing, so their thresholds are lowered until they fire as often as before.
    """
    twin, images = copy.deepcopy(net), as_images(pixels, net)
    for depth, layer in enumerate(convolutions(twin)):
        spikes = layer(net(images, depth)).isfinite().sum()
        for weights in layer.weight.flatten(1):
            weights.copy_(weights[torch.randperm(len(weights))])
        times = twin(images, depth)
        with warnings.catch_warnings(action="ignore"):  # of silence, which this is curing
            while layer.threshold > 0.1 and layer(times).isfinite().sum() < spikes:
                layer.threshold *= 0.95
    return twin


def firing(net: DeepSTDP, pixels: Tensor) -> dict[str, float]:
    """The share of each stage's neurons that fire for an image, with a warning for a dead one."""
    images = as_images(pixels, net)
    stages = {"code": net(images, 0)}
    for depth, layer in enumerate(convolutions(net)):
        stages[f"layer_{depth + 1}"] = layer(net(images, depth))
    for name, times in stages.items():
        silent = int(times.isinf().all((0, 2, 3)).sum())
        if 2 * silent > times.shape[1]:
            warnings.warn(
                f"{name.replace('_', ' ')} is dead: {silent} of its {times.shape[1]} maps never "
                f"fired on {len(images)} images. Lower --thresholds or --final-threshold",
                stacklevel=2,
            )
    return {f"firing_{name}": float(t.isfinite().float().mean()) for name, t in stages.items()}


def features(net: DeepSTDP, pixels: Tensor) -> Tensor:
    """How many steps before the end each pooled neuron fires, or 0: bytes [n, positions, maps]."""
    shape = net(as_images(pixels[:0], net)).flatten(2).mT.shape[1:]
    leads = torch.empty(len(pixels), *shape, dtype=torch.uint8)
    with ex.progress("features", len(pixels)) as bar:
        for batch, out in zip(*(x.split(IMAGES_AT_ONCE) for x in (pixels, leads)), strict=True):
            out.copy_((FEATURE_STEPS - net(as_images(batch, net))).clamp(min=0).flatten(2).mT)
            bar.update(len(batch))
    return leads
