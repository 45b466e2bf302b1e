"""The stimuli and the training loop of `ei-balance`."""

import time
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor

import spiketorch as st
from spiketorch import experiment as ex
from spiketorch.models import BalancedCircuitA, BalancedCircuitB

Circuit = BalancedCircuitA | BalancedCircuitB

HOLD = 50.0  # ms for a training stimulus
SOURCES = 15
TOTAL_RATE = 500.0  # Hz, of the simple task's inputs together
STIMULI_A_RUN = 1000  # 2 MB of image rates, which stay in the cache
STAGES = 40  # at whose ends the history is taken; a multiple of 4
SNAPSHOTS = (0, 1, 2, 4, 10, 20, 40)  # the stages whose input weights are kept
# What settling multiplies the learning rates by. It takes the noise out of the weights.
SETTLED_EXC, SETTLED_INH = 0.1, 0.5


@dataclass(frozen=True, kw_only=True)
class Setup:
    """All that decides a training run, but for its seed. The recipe's flags explain the fields."""

    task: Literal["simple", "images"] = "simple"
    circuit: Literal["a", "b"] = "a"
    images: Path | None = None
    neurons: int
    duration: float
    alpha_plus: float = 0.05
    lr_exc: float = 1e-4
    lr_inh: float = 1e-3
    initial_scale: float = 1.0
    settling: float = 0.0
    target_rate: float = 5.0
    lateral_target: float | None = None
    background: int = 10
    control: bool = False
    inh_rate: float = 25.0
    inh_drive: float = 0.1
    cells_per_source: int = 1

    @property
    def targets(self) -> dict[str, float]:
        """The target rates by population."""
        return {"cells": self.target_rate, "inh": self.inh_rate}


# Chosen by us. With the thesis's α₊ for the simple task, a large circuit's input weights wither.
IMAGES_A = Setup(
    task="images",
    neurons=49,
    duration=5e6,
    alpha_plus=0.2,
    lr_exc=2e-3,
    initial_scale=0.3,
    settling=0.5,
)
# Inhibition onto the cells grows until their inputs die, unless its rule aims above their rate.
IMAGES_B = Setup(
    task="images",
    circuit="b",
    neurons=16,
    duration=6e6,
    alpha_plus=0.2,
    lr_exc=1e-3,
    initial_scale=0.2,
    lateral_target=7.0,
)
SIMPLE_A = Setup(neurons=10, duration=1.2e7)
SIMPLE_B = Setup(circuit="b", neurons=16, duration=5e6, alpha_plus=0.2, lateral_target=5.0)


class Shares:
    """The simple task: 15 sources share 500 Hz at random, and are tested one at a time."""

    def __init__(self, cells_per_source: int) -> None:
        self._cells = cells_per_source
        self.size = SOURCES * cells_per_source

    def draw(self, count: int) -> Tensor:
        return self._rates(torch.rand(count, SOURCES))

    def test(self, count: int) -> Tensor:
        return self._rates(torch.eye(SOURCES))

    def fields(self, weight: Tensor) -> Tensor:
        return weight

    def _rates(self, shares: Tensor) -> Tensor:
        cells = shares.repeat_interleave(self._cells, dim=1)
        return cells * (TOTAL_RATE / cells.sum(1, keepdim=True))


class Photographs:
    """The image task: whitened 16×16 patches drive 256 ON and 256 OFF cells."""

    def __init__(self, folder: Path | None) -> None:
        self.patches = st.data.Patches(st.data.load_photographs(folder).values())
        self.size = 2 * self.patches.side**2

    def draw(self, count: int) -> Tensor:
        return self.patches.rates(self.patches.sample(count))

    test = draw

    def fields(self, weight: Tensor) -> Tensor:
        """ON less OFF weights."""
        on, off = weight.chunk(2, dim=-1)
        return on - off


Task = Shares | Photographs


@dataclass
class Training:
    """What `train` saw."""

    history: list[dict[str, float]] = field(default_factory=list)
    """From the start on: `time_s`, each plastic projection's mean weight, and spikes so far."""
    snapshots: dict[float, Tensor] = field(default_factory=dict)
    """Input weights by time in s."""
    seconds: float = 0.0
    backend: str = ""

    def quarter(self, which: int, key: str) -> float:
        """How much `key` grew per second in quarter 1 to 4."""
        before, after = (self.history[q * STAGES // 4] for q in (which - 1, which))
        return (after[key] - before[key]) / (after["time_s"] - before["time_s"])


def make_task(setup: Setup) -> Task:
    return Photographs(setup.images) if setup.task == "images" else Shares(setup.cells_per_source)


def build(setup: Setup, task: Task, device: str = "cpu") -> Circuit:
    names = ["alpha_plus", "lr_exc", "lr_inh", "target_rate", "background", "control"]
    names += ["inh_rate", "inh_drive"] if setup.circuit == "b" else []
    options: dict[str, Any] = {name: getattr(setup, name) for name in names}
    circuit = BalancedCircuitB if setup.circuit == "b" else BalancedCircuitA
    net = circuit(setup.neurons, inputs=task.size, **options)
    net.input_weight.mul_(setup.initial_scale)
    if setup.lateral_target is not None:
        _rules(net)["inh->cells"].target_rate = setup.lateral_target
    return net.to(device)


def _rules(net: Circuit) -> dict[str, Any]:
    return {name: link.rule for name, link in net.projections.items() if link.rule is not None}


def _settle(net: Circuit, setup: Setup) -> None:
    for name, rule in _rules(net).items():
        excites = name == "inputs->cells"
        rule.lr = SETTLED_EXC * setup.lr_exc if excites else SETTLED_INH * setup.lr_inh


def neuron_populations(net: Circuit) -> list[str]:
    return [name for name in ("cells", "inh") if name in net.populations]


def train(net: Circuit, task: Task, setup: Setup, board: ex.Board) -> Training:
    """Show a new stimulus every 50 ms, with no reset between them."""
    duration = setup.duration
    spikes = dict.fromkeys(neuron_populations(net), 0.0)
    record = [f"{name}.count" for name in spikes]
    training = Training(backend=net.train().run(0.0).backend)  # compiles, outside the timed loop
    stimuli = duration / HOLD
    ends = [min(HOLD * round(stimuli * k / STAGES), duration) for k in range(STAGES)] + [duration]
    title = f"{net.populations['cells'].size} neurons"
    _note(training, net, task, board, 0.0, spikes)
    with st.carry(net) as carried, ex.progress(title, round(duration / 1000), unit=" s") as bar:
        state = net, carried, spikes, vars(training)
        for stage, (now, end) in ex.checkpointed(title, enumerate(pairwise(ends)), *state):
            if stage >= round(STAGES * (1 - setup.settling)):
                _settle(net, setup)
            started = time.perf_counter()
            while now < end:
                length = min(STIMULI_A_RUN * HOLD, end - now)
                rates = task.draw(int(-(-length // HOLD))).to(net.input_weight)
                out = net.run(length, {"inputs": st.Schedule(rates, hold=HOLD)}, record=record)
                for name in spikes:
                    spikes[name] += float(out[f"{name}.count"].mean())
                now += length
                bar.update(round(now / 1000) - bar.n)
            _note(training, net, task, board, end, spikes)
            training.seconds += time.perf_counter() - started
    return training


def _note(
    training: Training,
    net: Circuit,
    task: Task,
    board: ex.Board,
    now: float,
    spikes: dict[str, float],
) -> None:
    plastic = {name: link for name, link in net.projections.items() if link.rule is not None}
    weights = {
        f"weight/{name}": float(link.weight.double().sum()) / max(link.synapse_count, 1)
        for name, link in plastic.items()
    }
    point = {"time_s": now / 1000, **weights, **{f"spikes/{k}": v for k, v in spikes.items()}}
    if len(training.history) in SNAPSHOTS:
        training.snapshots[now / 1000] = net.input_weight.cpu().clone()
    before = training.history[-1] if training.history else point
    training.history.append(point)
    if board and (seconds := point["time_s"] - before["time_s"]):
        rates = {f"rate_hz/{k}": (v - before[f"spikes/{k}"]) / seconds for k, v in spikes.items()}
        board.scalars(weights | rates, round(now))
        board.histogram("weights/inputs->cells", net.input_weight, round(now))
        board.image("receptive_fields", ex.plots.tile(task.fields(net.input_weight)), round(now))
