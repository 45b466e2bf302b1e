"""The two classifiers of `magic` that learn by gradient descent."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

import spiketorch as st
from spiketorch import experiment as ex
from spiketorch.data import Split
from spiketorch.models import Perceptron, SpikingMLP

from .classifier import Answer, Classifier

FEWEST_PRESENTATIONS, MOST_PRESENTATIONS = 25_000, 1_000_000
DIVERGED = 1e30  # a loss
WARM_UP = 0.1  # the share of training in which surrogate's learning rate rises
FIRST_RATE = 150.0  # Hz, of surrogate's neurons; in 8 steps, lower rates leave most of them silent


def schedule(progress: float) -> float:
    """The share of the peak learning rate, for `progress` from 0 to 1."""
    if progress < WARM_UP:
        return progress / WARM_UP
    return (1 + math.cos(math.pi * (progress - WARM_UP) / (1 - WARM_UP))) / 2


class Descending(Classifier):
    """A network of `nn.Linear` layers that learns from the labels by gradient descent."""

    passes: int
    batch_size: int

    def weights(self) -> Sequence[Tensor]:
        return [p.detach() for p in self.net.parameters() if p.ndim == 2]

    def warm_up(self) -> None:
        rows = torch.ones(2, self.features, device=self.config.device)
        self.net(rows).sum().backward()
        with torch.no_grad():
            self._answer(rows)

    def _descend(
        self,
        rows: Split,
        board: ex.Board,
        optimiser: torch.optim.Optimizer,
        rate: Callable[[float, int], float],
    ) -> dict[str, Any]:
        """`rate` gives the learning rate from the share of training done and the batch's size."""
        total = min(max(self.passes * len(rows), FEWEST_PRESENTATIONS), MOST_PRESENTATIONS)
        training, device = self._training(rows, total, self.batch_size, board), self.config.device
        for batch in training.checkpointed(self.net, optimiser):
            progress = (training.done + len(batch) / 2) / total
            optimiser.param_groups[0]["lr"] = rate(progress, len(batch))
            loss = cross_entropy(self.net(batch.inputs.to(device)), batch.labels.to(device))
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
            training.log(loss=loss.item())
            if not loss.item() < DIVERGED:
                raise ValueError("training diverged; lower --learning-rate or --momentum")
        self.net.eval()
        return training.metrics()


class PerceptronClassifier(Descending):
    passes, batch_size = 50, 32

    def _build(self) -> nn.Module:
        self.scaling = self.config.perceptron_scaling or self.scaling
        return Perceptron((self.features, self.config.hidden, self.classes))

    def _fit(self, rows: Split, board: ex.Board) -> dict[str, Any]:
        rate, momentum = self.config.learning_rate, self.config.momentum
        optimiser = torch.optim.SGD(self.net.parameters(), momentum=momentum)
        # Adding up a batch's steps follows SGD on single rows closely, in far less time.
        return self._descend(rows, board, optimiser, lambda done, size: rate * size * (1 - done))

    def _answer(self, rows: Tensor) -> Answer:
        logits = self.net(rows).double()
        units = torch.full((len(rows),), float(self.config.hidden + self.classes))
        return Answer(logits.argmax(1), logits.softmax(1), units, "torch")  # each unit counts once


class SurrogateClassifier(Descending):
    passes, batch_size = 25, 128

    def _build(self) -> nn.Module:
        return SpikingMLP((self.features, 64, 64, self.classes), steps=8)

    def rasters(self, row: Tensor) -> dict[str, Tensor]:
        with torch.no_grad(), st.watch(self.net) as activity:
            self.net(self.scaler(row).to(self.config.device))
        return {name: layer.flatten(1) for name, layer in activity.spikes.items()}

    def _fit(self, rows: Split, board: ex.Board) -> dict[str, Any]:
        st.calibrate(self.net, rows.inputs[:128].to(self.config.device), rate=FIRST_RATE)
        optimiser = torch.optim.AdamW(self.net.parameters(), weight_decay=0.3, fused=True)
        return self._descend(rows, board, optimiser, lambda done, _: 0.01 * schedule(done))

    def _answer(self, rows: Tensor) -> Answer:
        with st.watch(self.net) as activity:
            logits = self.net(rows).double()
        spikes = torch.stack([layer.sum((0, 2)) for layer in activity.spikes.values()]).sum(0)
        ran = {str(m.last_backend) for m in self.net.modules() if isinstance(m, st.Neuron)}
        return Answer(logits.argmax(1), logits.softmax(1), spikes, "+".join(sorted(ran)))
