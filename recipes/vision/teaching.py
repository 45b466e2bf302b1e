"""How the stage digits shows a digit to a reward-taught network, rewards it and reads it out."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Generator, Tensor

import spiketorch as st
from spiketorch import experiment as ex
from spiketorch.models import CellType, RewardClassifier, RewardPatches

Learner = RewardClassifier | RewardPatches
SET_A = CellType(capacitance=0.3, refractory=4.0, threshold=-55.4)
_SCORED, _JUDGED = 100, 10  # digits at a time
_PUNISHMENT, _PUNISHED = 0.05, 0.1  # the blind teacher's: a share of the reward, and a probability


@dataclass(frozen=True, kw_only=True)
class Lesson:
    """A network's constants and how it is taught. Times are in ms and weights in nA."""

    teacher: Literal["blind", "reward-only", "attentive"]
    """See `verdicts`."""
    exposure: float
    passes: float
    w_max: float
    rest: float = 0.0
    """After the exposure; the modulator goes on acting in it."""
    reward_at: tuple[float, float] = (0.75, 0.75)
    """The range of the reward's time, in exposures."""
    margin: float = 0.0
    """The lead that satisfies the attentive teacher, as a share of the right class's spikes."""
    enough: float = math.inf
    """Spikes a neuron, above which the attentive teacher only punishes."""
    noise: float = 0.0
    """Hz, added to each feature."""
    neurons: int = 10
    cell: CellType = SET_A
    initial: float = 1.0
    reward: float = 0.01
    inhibition: float = 0.5
    a_plus: float = 0.01
    a_minus: float = 0.012
    tau_x: float = 20.0
    tau_y: float = 24.0
    tau_m: float = 100.0

    def options(self, classes: int, seed: int) -> dict[str, Any]:
        """The arguments of either network. One seed gives the same synapses and weights."""
        rule = st.ThreeFactorSTDP(
            a_plus=self.a_plus,
            a_minus=self.a_minus,
            tau_x=self.tau_x,
            tau_y=self.tau_y,
            tau_c=500.0,
            tau_m=self.tau_m,
            w_max=self.w_max,
        )
        return {
            "classes": classes,
            "neurons": self.neurons,
            "cell": self.cell,
            "rule": rule,
            "initial": self.initial,
            "reward": self.reward,
            "inhibition": self.inhibition,
            "generator": Generator().manual_seed(seed),
        }


@dataclass(frozen=True)
class Cached:
    """The front end's answer to each digit, as [spikes, 2]: the step, and one of `size` cells."""

    spikes: list[Tensor]
    size: int

    def counts(self, digit: int) -> Tensor:
        return self.spikes[digit][:, 1].bincount(minlength=self.size).float()

    def class_means(self, labels: Tensor, classes: int) -> Tensor:
        """The mean counts [classes, size] of the first digits, which have these `labels`."""
        sums = torch.zeros(classes, self.size)
        for digit, label in enumerate(labels.tolist()):
            sums[label] += self.counts(digit)
        return sums / labels.bincount(minlength=classes).clamp(min=1)[:, None]

    def play(self, digits: list[int], lesson: Lesson, generator: Generator) -> st.SpikeTimes:
        """These digits as a batch, with the lesson's noise."""
        parts = [self.spikes[digit] for digit in digits]
        if lesson.noise:
            mean = torch.full([len(parts)], lesson.noise * lesson.exposure / 1000 * self.size)
            ranges = torch.tensor([lesson.exposure, self.size])
            for k, number in enumerate(torch.poisson(mean, generator).long().tolist()):
                drawn = ranges * torch.rand(number, 2, generator=generator)
                parts[k] = torch.cat([parts[k], drawn.to(parts[k].dtype)])
        samples = torch.repeat_interleave(torch.tensor([len(part) for part in parts]))
        steps, cells = torch.cat(parts).long().T
        return st.SpikeTimes(steps, cells, samples, batch=len(parts))


@dataclass(frozen=True)
class Answers:
    """What a frozen network did, as [digits, classes] but for `by_neuron`."""

    votes: Tensor
    """A class's spikes."""
    first: Tensor
    """The step of its first."""
    volley: Tensor
    """Its spikes in the first step in which any class fired."""
    by_neuron: Tensor
    """Each neuron's spikes, [digits, neurons]."""
    backend: str

    def by_count(self) -> Tensor:
        """The class with most spikes, and of several the earliest."""
        leading = self.votes == self.votes.amax(1, keepdim=True)
        return _earliest(self.first.where(leading, torch.inf))

    def by_first_spike(self) -> Tensor:
        """The class that fired first, and of several the one with most spikes in that step.

        A digit appears as a flash, so several classes usually start in the same step.
        """
        return _earliest((-self.volley).where(self.volley > 0, torch.inf))

    def by_lone_first_spike(self) -> Tensor:
        """The class that fired first, if only one did."""
        return _earliest(self.first)


def _earliest(steps: Tensor) -> Tensor:
    """The one class that fired first, or -1 after silence or a tie."""
    least, winner = steps.min(1)
    return winner.where(least.isfinite() & ((steps == least[:, None]).sum(1) == 1), -1)


def answer(
    net: Learner, lesson: Lesson, cached: Cached, digits: Tensor, draws: Generator
) -> Answers:
    """Show each of `digits` from rest, with learning off."""
    _, classes, neurons = net.layout
    votes, volley = torch.zeros(2, len(digits) * classes)
    first, counts = torch.full_like(votes, torch.inf), []
    for batch in torch.arange(len(digits)).split(_SCORED):
        features = cached.play(digits[batch].tolist(), lesson, draws)
        record = ["output.events", "output.count"]
        out = net.eval().run(lesson.exposure, {"features": features}, record=record)
        counts.append(out["output.count"].cpu())
        step, sample, neuron = out["output.events"].cpu().T
        place = batch[sample] * classes + neuron // neurons % classes
        votes += place.bincount(minlength=len(votes))
        first.scatter_reduce_(0, place, step.float(), "amin")
        is_first = step == first.view(-1, classes).amin(1)[batch[sample]]
        volley += place[is_first].bincount(minlength=len(votes))
    votes, first, volley = (each.view(-1, classes) for each in (votes, first, volley))
    return Answers(votes, first, volley, torch.cat(counts), out.backend)


def verdicts(
    net: Learner, lesson: Lesson, cached: Cached, batch: st.data.Split, draws: Generator
) -> Tensor:
    """The amplitude of each class's reward for each digit, [digits, classes].

    `reward-only` rewards the right class, and `blind` also punishes wrong ones a little, at random.
    `attentive` looks at the answers first. Unless the right class leads by the margin, it rewards
    that class, and punishes its strongest rival as much.
    """
    right = torch.eye(net.layout[1])[batch.labels]
    if lesson.teacher == "reward-only":
        return right
    if lesson.teacher == "blind":
        punished = torch.rand(right.shape, generator=draws) < _PUNISHED
        return right - _PUNISHMENT * (1 - right) * punished
    votes = answer(net, lesson, cached, batch.inputs, draws).votes
    strongest, rival = votes.masked_fill(right > 0, -1).max(1)
    own = (votes * right).sum(1, keepdim=True)
    too_close = strongest[:, None] >= (1 - lesson.margin) * own
    too_few = own <= lesson.enough * net.layout[0] * lesson.neurons
    return (right * too_few - torch.eye(net.layout[1])[rival]) * too_close


def present(
    net: Learner, lesson: Lesson, features: st.SpikeTimes, verdict: Tensor, draws: Generator
) -> None:
    """Show one digit from rest with learning on, and send each class its `verdict` [classes]."""
    at = lesson.exposure * torch.empty(1).uniform_(*lesson.reward_at, generator=draws)
    reward = st.SpikeTimes(at.expand_as(verdict), torch.arange(len(verdict)), amplitudes=verdict)
    net.train().run(lesson.exposure + lesson.rest, {"features": features, "reward": reward})


def teach(
    title: str,
    net: Learner,
    lesson: Lesson,
    cached: Cached,
    labels: Tensor,
    *,
    presentations: int,
    seed: int,
    board: ex.Board,
) -> dict[str, Any]:
    """Train `net`. Nothing but its weights passes from one batch to the next."""
    training = ex.Training(
        title,
        st.data.Split(torch.arange(len(labels)), labels),
        presentations=presentations,
        batch_size=_JUDGED,
        seed=seed,
        weights=lambda: [net.projections["features->output"].weight[None]],
        board=board,
    )
    draws = Generator()
    # Compile both kernels before the clock starts. With no reward, no weight changes.
    answer(net, lesson, cached, torch.arange(1), draws)
    present(net, lesson, cached.play([0], lesson, draws), torch.zeros(net.layout[1]), draws)
    for batch in training.checkpointed(net):
        draws.manual_seed(hash((seed, training.done)))
        amplitudes = verdicts(net, lesson, cached, batch, draws)
        if lesson.teacher == "attentive":
            amplitudes *= 1 - training.done / presentations
        for digit, verdict in zip(batch.inputs.tolist(), amplitudes, strict=True):
            if verdict.any():
                present(net, lesson, cached.play([digit], lesson, draws), verdict, draws)
        training.log(rewarded=float(amplitudes.any(1).float().mean()))
    return training.metrics()
