"""The task of experiments 5 to 7 of the recipe `bayesian-wta`: four classes on nine pixels."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

import spiketorch as st
from spiketorch.models import BayesianWTA

from .config import Settings

CLASSES, PIXELS = 4, 9
INSIDE = (torch.arange(PIXELS) - 2 * torch.arange(CLASSES)[:, None] - 1).abs() <= 1
LIKELIHOOD = 0.1 + 0.8 * INSIDE.double()  # P(pixel on | class) [classes, pixels]
PRIOR = torch.full((CLASSES, CLASSES), 0.1 / 3, dtype=torch.float64).fill_diagonal_(0.9)

# The six cases: the pixels that are on, and the class that the prior names, counted from 0.
CASES = (2, 3, 4), (2, 3, 4, 5), (1, 2, 3), (2, 3), (2, 3, 4), (1, 2, 3)
IMAGES = torch.tensor([[pixel in on for pixel in range(PIXELS)] for on in CASES]).double()
CUES = one_hot(torch.tensor([1, 1, 1, 1, 3, 3]), CLASSES).double()
_NO_SPIKES = 1e-7  # the thesis's stand-in for a share of zero


class Inference(NamedTuple):
    """How the output spikes were divided, beside what they should show, all [cases, classes]."""

    shares: Tensor
    """The mean over the repeats."""
    reference: Tensor
    posterior: Tensor
    kl: float
    """From the reference to each repeat's shares; the mean over cases and repeats."""
    kl_posterior: float
    backend: str


def reference(cued: bool) -> Tensor:
    """The thesis's target [cases, classes]. It adds the pixels' probabilities, so is not Bayes."""
    score = (IMAGES @ LIKELIHOOD.T) * ((1 - IMAGES) @ (1 - LIKELIHOOD).T)
    score = score * (CUES @ PRIOR.T) if cued else score
    return score / score.sum(1, keepdim=True)


def posterior(cued: bool, copies: int = 1) -> Tensor:
    """Bayes' posterior [cases, classes], where each pixel is seen `copies` times independently."""
    chances = torch.where(IMAGES[:, None].bool(), LIKELIHOOD, 1 - LIKELIHOOD)
    score = chances.prod(-1) ** copies * (CUES @ PRIOR.T if cued else 1)
    return score / score.sum(1, keepdim=True)


def divergence(target: Tensor, shares: Tensor) -> float:
    """The mean of KL(`target` ‖ `shares`) over all but the last dimension."""
    return float(target.xlogy(target / shares.clamp(min=_NO_SPIKES)).sum(-1).mean())


def ideal_network(tau_decay: float, device: str, copies: int = 1) -> BayesianWTA:
    """A frozen network whose weights are the task's log probabilities."""
    net = BayesianWTA(copies * PIXELS, CLASSES, prior_neurons=CLASSES, tau_decay=tau_decay)
    net.set_probabilities(LIKELIHOOD.repeat_interleave(copies, 1), PRIOR)
    return net.to(device).eval()


def infer(net: BayesianWTA, settings: Settings, engine: st.Network | None = None) -> Inference:
    """Run all cases and repeats as one batch: on `net`, or with its inputs on `engine`."""
    copies, cued = net.input_weight.shape[1] // (2 * PIXELS), settings.prior_rate > 0
    images = IMAGES.repeat_interleave(copies, 1).repeat(settings.repeats, 1)
    inputs = {"inputs": net.encode(images, settings.input_rate)}
    if cued:
        inputs["prior"] = net.cue(CUES.repeat(settings.repeats, 1), settings.prior_rate)
    out = (engine or net).run(settings.duration, inputs, record=["cells.count"])
    counts = out["cells.count"].cpu().double().view(settings.repeats, len(CASES), CLASSES)
    shares = counts / counts.sum(-1, keepdim=True).clamp(min=1)
    targets = reference(cued), posterior(cued, copies)
    kl, kl_posterior = (divergence(target, shares) for target in targets)
    return Inference(shares.mean(0), *targets, kl, kl_posterior, out.backend)
