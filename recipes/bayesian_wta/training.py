"""What the experiments of the recipe `bayesian-wta` share: building, training and reporting."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

import spiketorch as st
from spiketorch import experiment as ex
from spiketorch.data import Split
from spiketorch.models import BayesianWTA

from .config import Config, Settings

FLIP = 0.1  # the chance that a pixel is inverted
WRONG_CUE = 0.1  # the chance that the prior names another class in training
IMAGES_A_RUN = 250


@dataclass
class Report:
    """What an experiment found."""

    metrics: dict[str, Any]
    backend: str
    details: Any = None
    """What the checks need besides the metrics, such as each seed's scores."""


class Trained(NamedTuple):
    counts: Tensor
    """Spikes [presentations, neurons] during training."""
    metrics: dict[str, Any]
    """The number of training samples and their cost, from `ex.Training`."""


def build(settings: Settings, pixels: int, device: str) -> BayesianWTA:
    return BayesianWTA(
        pixels,
        settings.neurons,
        prior_neurons=settings.prior_neurons,
        prior_gain=settings.prior_gain,
        inhibition=settings.inhibition,
        rule=settings.rule,
        lr=settings.learning_rate,
        scale=settings.scale,
        tau_decay=settings.tau_decay,
        w_min=settings.w_min,
    ).to(device)


def noisy(images: Tensor) -> Tensor:
    return images ^ (torch.rand(images.shape) < FLIP)


def unreliable(labels: Tensor, classes: int) -> Tensor:
    """The classes that the prior names: mostly `labels`, and otherwise any other."""
    other = (labels + torch.randint(1, classes, labels.shape)) % classes
    return torch.where(torch.rand(labels.shape) < WRONG_CUE, other, labels)


def train(
    net: BayesianWTA, settings: Settings, split: Split, board: ex.Board, *, classes: int = 0
) -> Trained:
    """Show the images without a pause, then freeze. With `classes`, the prior names each label."""

    def show(network: BayesianWTA, chunk: Split) -> Tensor:
        rates = {"inputs": network.encode(chunk.inputs, settings.input_rate)}
        if classes:
            rates["prior"] = network.cue(one_hot(chunk.labels, classes), settings.prior_rate)
        inputs = {name: st.Schedule(hz, hold=settings.hold) for name, hz in rates.items()}
        duration = inputs["inputs"].duration
        out = network.run(duration, inputs, record=["cells.binned"], every=settings.hold)
        return out["cells.binned"][:, 0].cpu()

    show(copy.deepcopy(net.train()), split[:1])  # compiles, outside the timed loop
    training = ex.Training(
        "bayesian-wta",
        split,
        presentations=settings.train_samples,
        batch_size=IMAGES_A_RUN,
        seed=torch.initial_seed(),
        weights=lambda: net.input_weight.chunk(2, 1),
        board=board,
    )
    counts: list[Tensor] = []
    with st.carry(net) as carried:
        for chunk in training.checkpointed(net, carried, counts):
            counts.append(spikes := show(net, chunk))
            training.log(
                rate_hz=1000 * float(spikes.sum(1).mean()) / settings.hold,
                neurons_per_image=float(spikes.count_nonzero(1).float().mean()),
            )
    net.eval()
    return Trained(torch.cat(counts), training.metrics())


def each_seed(config: Config, run: ex.Run) -> Iterator[tuple[bool, ex.Board]]:
    """Seed each repetition. Yields whether it is the first, and a board that logs only then."""
    for index in range(config.settings().seeds):
        torch.manual_seed(config.seed + index)
        yield index == 0, ex.Board() if index else run.board()


def print_rows(title: str, rows: Sequence[dict[str, Any]]) -> None:
    cells = [list(rows[0])]
    cells += [[f"{v:.4g}" if isinstance(v, float) else str(v) for v in r.values()] for r in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    table = "\n".join("  ".join(map(str.rjust, line, widths)) for line in cells)
    print(f"\n{title}\n{table.replace('None', '   -')}", flush=True)
