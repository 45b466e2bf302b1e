"""A classifier of neurons that fire once, taught by a local rule."""

from __future__ import annotations

from typing import ClassVar

import torch
from torch import Tensor

from spiketorch._core.options import HasOptions
from spiketorch._core.tensors import present
from spiketorch.encode.checks import finite, positive, share, whole
from spiketorch.once import operators, reference
from spiketorch.once.checks import learning, not_negative, spike_times
from spiketorch.once.layers import Firing, starting_weight


class Readout(HasOptions):
    """Classifies spike times [batch, ...], and learns by S2-STDP with competition groups.

    Each class has a group of neurons like those of `Conv2d`, connected to every input. The first
    spike names the class, and a tie goes to the higher potential. If none fires, the class is −1.

    In `train()`, `readout(times, labels)` answers first, and then learns from one sample after
    another (Goupy et al. 2024). Call `next_epoch()` after each pass over the data.

    Only the first neuron to fire in each group learns. Times are here shares of `duration`, and
    silence counts as 1. With C classes, let T be the mean time of those winners that fired, at most
    1 − gap/C. The winner in the sample's class should fire early, at T − gap·(C − 1)/C, and the
    other winners late, at T + gap/C. The exception is the last neuron of a group of several, which
    stands for the other classes and should always fire late. With e the actual time minus the
    desired one,

    Δw = e·a_plus for inputs no later than the spike, and e·a_minus for later ones,

    within [0, 1]. Silent inputs do not change. The neuron's weights are then scaled to the mean
    `weight_mean`, and cut off at 1.

    A group's other n neurons take turns, through thresholds that are raised only while they learn
    from their own class. The threshold of the first to fire rises by regulation·(n − 1)/n, and
    those of the others fall by regulation/n, but not below `threshold`.

    Args:
        in_features: the number of spike times in a sample.
        classes: the number of classes.
        threshold: the firing threshold, in the units of the weights.
        duration: the latest time that an input may have, such as the `steps` of a `RankTimes`.
        group: the number of neurons for each class.
        gap: how much sooner the right class should fire, as a share of `duration`.
        a_plus, a_minus: the learning rates in the first epoch.
        decay: multiplies the learning rates after each epoch.
        regulation: the thresholds' step in the first epoch, in the units of `threshold`.
        regulation_decay: multiplies that step after each epoch.
        weight_mean, weight_std: the starting weights are drawn from this normal distribution.

    Attributes:
        weight: a buffer [classes, group, in_features].
        raised: how far the thresholds for learning are above `threshold`, [classes, n].
        epoch: how often `next_epoch` has been called.
        last_backend: the backend of the latest call.
    """

    weight: Tensor
    raised: Tensor
    epoch: Tensor
    last_backend: str | None = None
    _option_checks: ClassVar = {
        **dict.fromkeys(("threshold", "duration"), positive),
        **dict.fromkeys(("gap", "decay", "regulation_decay", "weight_mean"), share),
        **dict.fromkeys(("a_plus", "a_minus"), finite),
        "regulation": not_negative,
    }

    def __init__(
        self,
        in_features: int,
        classes: int,
        *,
        threshold: float,
        duration: float,
        group: int = 5,
        gap: float = 0.03,
        a_plus: float = 0.05,
        a_minus: float = -0.1,
        decay: float = 0.98,
        regulation: float = 10.0,
        regulation_decay: float = 0.5,
        weight_mean: float = 0.3,
        weight_std: float = 0.01,
    ) -> None:
        super().__init__()
        self.threshold, self.duration, self.gap = threshold, duration, gap
        self.a_plus, self.a_minus, self.decay = a_plus, a_minus, decay
        self.regulation, self.regulation_decay = regulation, regulation_decay
        self.weight_mean = weight_mean
        neurons = whole("classes", classes, 1), whole("group", group, 1)
        shape = *neurons, whole("in_features", in_features, 1)
        self.register_buffer("weight", starting_weight(shape, weight_mean, weight_std))
        self.register_buffer("raised", torch.zeros(classes, max(group - 1, 1)))
        self.register_buffer("epoch", torch.tensor(0))

    @property
    def classes(self) -> int:
        return self.weight.shape[0]

    @property
    def group(self) -> int:
        return self.weight.shape[1]

    @property
    def in_features(self) -> int:
        return self.weight.shape[2]

    def fire(self, times: Tensor) -> Firing:
        """Return the named tuple (times, potentials), [batch, classes, group], with no learning."""
        times = spike_times("Readout", times, any_shape=True).flatten(1)
        weight = present(self, "weight").detach()
        if weight.ndim != 3 or times.shape[1] != weight.shape[2]:
            raise ValueError(
                f"a Readout with the weight {list(weight.shape)} takes {weight.shape[-1]:,} spike "
                f"times a sample, but got {times.shape[1]:,}"
            )
        maps = times[:, None, None], weight.flatten(0, 1)[:, None, None]
        name = operators.chosen(self, times.device)
        firing = operators.fire(name, *maps, self.threshold, (1, 1), (0, 0))
        return Firing(*(each.view(times.shape[0], *weight.shape[:2]) for each in firing))

    def forward(self, times: Tensor, labels: Tensor | None = None) -> Tensor:
        spikes, potentials = (each.flatten(1) for each in self.fire(times))
        answers = reference.first(spikes, potentials) // self.group
        if self.training:
            self._learn(times.detach().flatten(1), labels)
        return answers.masked_fill(spikes.amin(1).isinf(), -1)

    def _learn(self, times: Tensor, labels: Tensor | None) -> None:
        if not isinstance(labels, Tensor) or labels.is_floating_point():
            raise TypeError(
                "in train(), a Readout needs a tensor of class indices: call readout(times, "
                "labels), or call eval() first to classify"
            )
        constants = [self.threshold, self.duration, self.gap, self.a_plus, self.a_minus]
        constants += [self.regulation, self.weight_mean * self.in_features]
        name, decays = operators.chosen(self, times.device), [self.decay, self.regulation_decay]
        with learning(self):
            state = self.weight.detach(), self.raised
            learned = operators.teach(name, times, labels, *state, self.epoch, constants, decays)
            for old, new in zip(state, learned, strict=True):
                old.copy_(new)

    def next_epoch(self) -> None:
        """Reset the raised thresholds and apply both decays. In `eval()` it does nothing."""
        if self.training:
            self.raised.zero_()
            self.epoch.add_(1)

    def extra_repr(self) -> str:
        return (
            f"{self.in_features}, {self.classes}, group={self.group}, "
            f"threshold={self.threshold}, duration={self.duration}"
        )
