"""The readouts. Each has a function that fits it, and one that makes a classifier of its state.

Their input, `leads`, is the result of `layers.features`.
"""

import itertools
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import one_hot

import spiketorch as st
from spiketorch import experiment as ex
from spiketorch.data import Splits
from spiketorch.models import DeepSTDP

from .config import Config
from .layers import FEATURE_STEPS, features

State = dict[str, Any]

ROWS_AT_ONCE = 500  # of the features, which are kept as bytes
PRINCIPAL_SAMPLES = 10_000


def in_parts(function: Callable[[Tensor], Tensor], leads: Tensor) -> Tensor:
    return torch.cat([function(part).cpu() for part in leads.split(ROWS_AT_ONCE)])


def fit_svm(leads: Tensor, labels: Tensor, config: Config) -> State:
    """One machine with a Gaussian kernel for each pair of classes, on principal components."""
    from sklearn.svm import SVC

    some = leads[:PRINCIPAL_SAMPLES].flatten(1).float()
    mean, rank = some.mean(0), min(config.components + 20, *some.shape)
    axes = torch.svd_lowrank(some.sub_(mean), rank)[2][:, : config.components]
    axes = axes / (float((some @ axes).square().sum(1).mean().sqrt()) or 1.0)  # so that gamma is 1
    del some
    points = in_parts(lambda part: (part.flatten(1) - mean) @ axes, leads)
    pairs = list(itertools.combinations(labels.unique().tolist(), 2))
    weights, biases = torch.zeros(len(points), len(pairs)), torch.zeros(len(pairs))

    def fit(index: int) -> None:
        rows = torch.isin(labels, torch.tensor(pairs[index])).nonzero()[:, 0]
        machine = SVC(C=config.svm_c, gamma=1.0).fit(points[rows].numpy(), labels[rows].numpy())
        weights[rows[machine.support_], index] = torch.tensor(machine.dual_coef_[0]).float()
        biases[index] = machine.intercept_[0]

    with (
        ThreadPoolExecutor(torch.get_num_threads()) as pool,
        ex.progress("SVM", len(pairs), " pairs") as bar,
    ):
        for _ in pool.map(fit, range(len(pairs))):
            bar.update()
    used = weights.any(1)
    state = {"mean": mean, "axes": axes, "points": points[used], "weights": weights[used]}
    return state | {"biases": biases, "pairs": torch.tensor(pairs)}


def svm(state: State, _config: Config) -> ex.Predictor:
    def classify(leads: Tensor) -> Tensor:
        points = (leads.flatten(1) - state["mean"]) @ state["axes"]
        kernel = torch.cdist(points, state["points"]).square().neg().exp()
        is_second = kernel @ state["weights"] + state["biases"] > 0
        votes = torch.where(is_second, state["pairs"][:, 1], state["pairs"][:, 0])
        return one_hot(votes).sum(1).argmax(1)

    return classify


def fit_linear(leads: Tensor, labels: Tensor, _config: Config) -> State:
    return vars(ex.Linear.fit(leads.flatten(1), labels))


def linear(state: State, _config: Config) -> ex.Predictor:
    return lambda leads: ex.Linear(**state).predict(leads.flatten(1))


def ranked_by_position(leads: Tensor, device: str) -> Tensor:
    """Spike times [n, inputs] in which only the order among the maps of one position counts.

    Otherwise the strokes of highest contrast would come first, and the readout would answer before
    it had heard from the rest of the image.
    """
    return st.once.RankTimes(FEATURE_STEPS)(leads.to(device).flatten(0, 1)).view(len(leads), -1)


def spiking_readout(inputs: int, classes: int, config: Config) -> st.once.Readout:
    threshold = config.readout_threshold * inputs
    return st.once.Readout(
        inputs,
        classes,
        threshold=threshold,
        duration=FEATURE_STEPS,
        gap=config.gap,
        a_plus=config.readout_rate,
        a_minus=-config.readout_rate / 20,
        decay=0.05 ** (1 / config.epochs),
        regulation=threshold / 600,
        regulation_decay=0.3,
        weight_mean=0.2,
    ).to(config.device)


def fit_spiking(leads: Tensor, labels: Tensor, config: Config) -> State:
    readout = spiking_readout(leads[0].numel(), int(labels.max()) + 1, config)
    with ex.progress("spiking readout", config.epochs * len(leads)) as bar:
        for _ in ex.checkpointed("spiking readout", range(config.epochs), readout):
            for rows in torch.randperm(len(leads)).split(ROWS_AT_ONCE):
                times = ranked_by_position(leads[rows], config.device)
                readout(times, labels[rows].to(config.device))
                bar.update(len(rows))
            readout.next_epoch()
    return readout.state_dict()


def spiking(state: State, config: Config) -> ex.Predictor:
    classes, _, inputs = state["weight"].shape
    readout = spiking_readout(inputs, classes, config).eval()
    readout.load_state_dict(state)
    return lambda leads: readout(ranked_by_position(leads, config.device))


READOUTS = {
    "svm": (fit_svm, svm),
    "linear": (fit_linear, linear),
    "spiking": (fit_spiking, spiking),
}


def read_out(
    net: DeepSTDP, config: Config, data: Splits
) -> tuple[dict[str, State], dict[str, Tensor], float]:
    """Each readout's state and its answers; and the seconds that the first took to answer."""
    states: dict[str, State] = {}
    answers: dict[str, Tensor] = {}
    leads, seconds = features(net, data.train.inputs), []
    for name in config.readouts:
        torch.manual_seed(config.seed)
        states[name] = READOUTS[name][0](leads, data.train.labels, config)
    start, leads = time.perf_counter(), features(net, data.test.inputs)
    for name in config.readouts:
        answers[name] = in_parts(READOUTS[name][1](states[name], config), leads)
        seconds.append(time.perf_counter() - start)
    return states, answers, seconds[0]
