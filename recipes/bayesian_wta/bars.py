"""Experiments 1 to 4 of the recipe `bayesian-wta`: rotated bars, and straight bars with a prior."""

import copy
from typing import Any, NamedTuple

import torch
from torch import Tensor

import spiketorch as st
from spiketorch import experiment as ex
from spiketorch.data import Split
from spiketorch.models import BayesianWTA

from . import figures
from . import training as shared
from .config import Config, Settings

HALF_WIDTH = 3.5  # pixels
MOST_IMAGES = 20_000  # longer training shows them again
TEST_HOLD = 200  # ms
CROSS = 12, 5  # the row and the column of its bars
CROSSES = 10  # noisy copies of it
SWEEP_STEPS = 201


class Trial(NamedTuple):
    """One network, trained and tested."""

    net: BayesianWTA
    metrics: dict[str, Any]
    training: Tensor
    """Spikes [presentations, neurons]."""
    responses: Tensor
    """Spikes [angles or positions, orientations, neurons]."""
    backend: str


def rotated_bars(degrees: Tensor, side: int) -> Tensor:
    """Noisy bars [n, side²] through the centre of a disc, anticlockwise from horizontal."""
    offsets = torch.arange(side) - (side - 1) / 2
    down, right = (axis.flatten() for axis in torch.meshgrid(offsets, offsets, indexing="ij"))
    angle = degrees.deg2rad()[:, None]
    bars = (right * angle.sin() + down * angle.cos()).abs() <= HALF_WIDTH
    return shared.noisy(bars) & (down.hypot(right) <= side / 2)


def straight_bars(vertical: Tensor, centres: Tensor, side: int) -> Tensor:
    """Clean bars [..., side²] that lie along the row, or the column, of `centres` [...]."""
    pixel = torch.arange(side * side)
    across = torch.where(vertical[..., None].bool(), pixel % side, pixel // side)
    return (across - centres[..., None]).abs() <= HALF_WIDTH


def respond(net: BayesianWTA, inputs: dict[str, Any], stimuli: int) -> tuple[Tensor, str]:
    """Spikes [stimuli, batch, neurons], and the backend that ran."""
    out = net.run(stimuli * TEST_HOLD, inputs, record=["cells.binned"], every=TEST_HOLD)
    return out["cells.binned"].cpu(), out.backend


def scan(net: BayesianWTA, settings: Settings) -> tuple[Tensor, str]:
    """Show every angle in turn; or, with a prior, every position of each cued orientation."""
    side, inputs = settings.side, dict[str, Any]()
    if settings.prior_neurons:
        images = shared.noisy(straight_bars(torch.arange(2), torch.arange(side)[:, None], side))
        inputs["prior"] = net.cue(torch.eye(2), settings.prior_rate)
    else:
        images = rotated_bars(torch.arange(180.0), side)[:, None]
    inputs["inputs"] = st.Schedule(net.encode(images, settings.input_rate), hold=TEST_HOLD)
    return respond(net, inputs, len(images))


def territories(responses: Tensor) -> Tensor:
    """How many stimuli each neuron wins, [orientations, neurons]. Silence has no winner."""
    most, winners = responses.max(-1, keepdim=True)
    return torch.zeros_like(responses).scatter(-1, winners, (most > 0).float()).sum(0)


def score(responses: Tensor) -> dict[str, Any]:
    totals, won = responses.sum(-1), territories(responses)
    metrics = {
        "winning_neurons": int(won.any(0).sum()),
        "largest_territory": int(won.max()),
        "winner_share": float((responses.amax(-1) / totals.clamp(min=1)).mean()),
        "neurons_per_image": float(responses.count_nonzero(-1).float().mean()),
        "rate_hz": 1000 * float(totals.mean()) / TEST_HOLD,
    }
    if len(won) == 2:
        horizontal, vertical = won.count_nonzero(1).tolist()
        both = int(won.all(0).sum())
        return metrics | {"horizontal": horizontal, "vertical": vertical, "serving_both": both}
    winners = responses.argmax(-1)[totals > 0]
    return metrics | {
        "fair_sectors": int(((won >= 9) & (won <= 30)).sum()),
        "winner_changes": int((winners != winners.roll(1, 0)).sum()),
    }


def trial(settings: Settings, device: str, board: ex.Board) -> Trial:
    """Train one network on random bars, and test it on every angle or position."""
    count, side = min(settings.train_samples, MOST_IMAGES), settings.side
    if settings.prior_neurons:
        vertical = torch.randint(2, (count,))
        images = shared.noisy(straight_bars(vertical, torch.randint(side, (count,)), side))
        split, classes = Split(images, shared.unreliable(vertical, 2)), 2
    else:
        split, classes = Split(rotated_bars(180 * torch.rand(count), side), torch.zeros(count)), 0
    net = shared.build(settings, side * side, device)
    counts, trained = shared.train(net, settings, split, board, classes=classes)
    responses, backend = scan(net, settings)
    metrics = score(responses) | {"silent_training_images": int((counts.sum(1) == 0).sum())}
    if classes:
        metrics["largest_prior_weight"] = float(net.prior_weight.max())
    metrics |= {key: trained[key] for key in ("train_samples", "train_ms_per_sample")}
    return Trial(net, metrics, counts, responses, backend)


def show_cross(found: Trial, settings: Settings) -> tuple[dict[str, float], Tensor]:
    """Show a cross, which fits both orientations, and measure how far the prior decides it.

    Also returns the rates [steps, orientations] in Hz as the prior turns from one to the other.
    """
    net, bars = found.net, straight_bars(torch.arange(2), torch.tensor(CROSS), settings.side)
    rates = net.encode(shared.noisy(bars.any(0).expand(CROSSES, -1)), settings.input_rate)
    spikes = found.responses.sum(0)
    members = (spikes > spikes.flip(0)).float().T  # [neurons, orientations]

    def cued_shares(network: BayesianWTA) -> Tensor:
        cues = net.cue(torch.eye(2).repeat_interleave(5, 0), settings.prior_rate)
        inputs = {"inputs": rates, "prior": st.Schedule(cues, hold=TEST_HOLD)}
        counts = respond(network, inputs, len(cues))[0].unflatten(0, (2, -1)).sum((1, 2))
        return counts @ members / counts.sum(1, keepdim=True).clamp(min=1)

    deaf = copy.deepcopy(net)
    deaf.prior_weight.zero_()
    cued, uncued = cued_shares(net), cued_shares(deaf)
    vertical = torch.linspace(0, 1, SWEEP_STEPS)
    cues = net.cue(torch.stack([1 - vertical, vertical], 1), settings.prior_rate)
    inputs = {"inputs": rates, "prior": st.Schedule(cues, hold=TEST_HOLD)}
    sweep = respond(net, inputs, SWEEP_STEPS)[0].mean(1) @ members * 1000 / TEST_HOLD
    # The part of the sweep that horizontal leads; noise near the crossing cancels out of it.
    lead = float((sweep[:, 0] > sweep[:, 1]).float().mean())
    metrics = {
        "cued_share": float(cued.diagonal().min()),
        "cue_effect": float(cued[0, 0] - cued[1, 0]),
        "cue_effect_without_prior_weights": float(uncued[0, 0] - uncued[1, 0]),
        "crossing_hz": lead * settings.prior_rate,
    }
    return metrics, sweep


def experiment(config: Config, run: ex.Run) -> shared.Report:
    settings, scores = config.settings(), []
    for first, board in shared.each_seed(config, run):
        found = trial(settings, config.device, board)
        crossed, sweep = show_cross(found, settings) if settings.prior_neurons else ({}, None)
        scores.append(found.metrics | crossed)
        if first:
            run.checkpoint({"model": copy.deepcopy(found.net).cpu().state_dict()})
            run.figure("weights", figures.bar_weights(found.net, found.responses))
            run.figure("responses", figures.responses(found.responses))
            run.figure("training", figures.training(found.training, settings.hold))
            if sweep is not None:
                run.figure("cross", figures.sweep(sweep, settings.prior_rate))
    return shared.Report(ex.over_seeds(scores), found.backend, scores)
