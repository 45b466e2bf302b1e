"""Experiment 7 of the recipe `bayesian-wta`: learning the weights that experiment 5 is given."""

import copy
from dataclasses import replace
from typing import Any

import torch
from scipy.optimize import linear_sum_assignment
from torch.nn.functional import one_hot

from spiketorch import experiment as ex
from spiketorch.data import Split
from spiketorch.models import BayesianWTA

from . import figures, line
from . import training as shared
from .config import Config, Settings

PUBLISHED_KL = {1.0: 0.0625, 2.0: None, 3.0: 0.0342, 4.0: None}  # by c
MATCHING_MS = 5000.0


def sort_by_class(net: BayesianWTA, settings: Settings) -> int:
    """Put the neuron of class k in row k. Returns how many neurons win a class of their own."""
    classes = one_hot(torch.arange(line.CLASSES))
    inputs = {
        "inputs": net.encode(line.INSIDE, settings.input_rate),
        "prior": net.cue(classes, settings.prior_rate),
    }
    counts = net.run(MATCHING_MS, inputs, record=["cells.count"])["cells.count"].cpu()
    order = torch.from_numpy(linear_sum_assignment(counts.numpy(), maximize=True)[1])
    for weight in (net.input_weight, net.prior_weight):
        weight.copy_(weight[order])
    majority = counts > counts.sum(1, keepdim=True) / 2
    return int(majority.any(0).sum())


def trial(
    settings: Settings, device: str, board: ex.Board
) -> tuple[BayesianWTA, line.Inference, dict[str, Any]]:
    labels = torch.randint(line.CLASSES, (settings.train_samples,))
    split = Split(shared.noisy(line.INSIDE[labels]), shared.unreliable(labels, line.CLASSES))
    net = shared.build(settings, line.PIXELS, device)
    trained = shared.train(net, settings, split, board, classes=line.CLASSES).metrics
    owners = sort_by_class(net, settings)
    found = line.infer(net, settings)
    on = net.input_weight[:, : line.PIXELS].cpu().double().exp() / settings.scale
    prior = net.prior_weight.cpu().double().exp() / settings.scale
    metrics = {
        "kl": found.kl,
        "kl_posterior": found.kl_posterior,
        "classes_with_own_neuron": owners,
        "trace_inside": float(on[line.INSIDE].mean()),
        "trace_outside": float(on[~line.INSIDE].mean()),
        "trace_prior": float(prior.diagonal().mean()),
    }
    cost = {key: trained[key] for key in ("train_samples", "train_ms_per_sample")}
    return net, found, metrics | cost


def over_seeds(config: Config, **changes: Any) -> list[dict[str, Any]]:
    """The metrics of each seed, with some settings changed."""
    settings, scores = replace(config.settings(), **changes), []
    for index in range(settings.seeds):
        torch.manual_seed(config.seed + index)
        scores.append(trial(settings, config.device, ex.Board())[2])
    return scores


def experiment(config: Config, run: ex.Run) -> shared.Report:
    settings, scores = config.settings(), []
    for first, board in shared.each_seed(config, run):
        net, found, score = trial(settings, config.device, board)
        scores.append(score)
        if first:
            run.checkpoint({"model": copy.deepcopy(net).cpu().state_dict()})
            cues = line.CUES * (settings.prior_rate > 0)
            run.figure("shares", figures.shares(found, line.IMAGES, cues))
            run.figure("weights", figures.line_weights(net, line.LIKELIHOOD, line.PRIOR))
    rows = []
    for scale, published in PUBLISHED_KL.items():
        mean = ex.over_seeds(scores if scale == settings.scale else over_seeds(config, scale=scale))
        row = {"scale": scale, "kl": mean["kl"], "kl_published": published}
        rows.append(row | {"kl_posterior": mean["kl_posterior"]})
    shared.print_rows("The thesis's values of c", rows)
    return shared.Report(ex.over_seeds(scores) | {"search": rows}, found.backend, scores)
