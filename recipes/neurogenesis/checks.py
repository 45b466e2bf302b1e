"""What `neurogenesis` checks, each worked out apart from the mechanism's own code."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

import spiketorch as st
from spiketorch.experiment import Check

from .config import Config

SHOWING = 500.0  # ms; a birth waits for the end of one
LEAST_GAIN = 0.05


class Births:
    """Runs a `Neurogenesis`, and compares each birth with the formulas."""

    def __init__(self, growth: st.Neurogenesis) -> None:
        self.growth = growth
        self.waits: list[float] = []
        """From when each birth was due until it happened, in ms."""
        self.offsets: list[float] = []
        """Each newborn's distance from the centroid."""
        self.visits: list[tuple[float, bool]] = []
        """For each neuron that a newborn visited, the chance of a synapse, and if one formed."""

    def run(self, *args: Any, **options: Any) -> st.Recording:
        growth, before = self.growth, self.growth.births
        out = growth.run(*args, **options)
        for birth in range(before + 1, growth.births + 1):
            self.waits.append(growth.time - birth * 1000 / growth.birth_rate)
        if growth.births > before:
            self._observe_latest()
        return out

    def _observe_latest(self) -> None:
        growth = self.growth
        newborn = ("hidden", len(growth.cells["hidden"]) - 1)
        cells = {(name, k): c for name, layer in growth.cells.items() for k, c in enumerate(layer)}
        here = np.array(cells.pop(newborn).position)
        positions = np.array([cell.position for cell in cells.values()])
        levels = np.array([cell.level for cell in cells.values()])
        weights = levels if growth.seek == "active" else 1 - levels
        if not growth.sigma_n:
            centroid = np.average(positions, 0, weights / weights.max() if weights.any() else None)
            self.offsets.append(float(np.linalg.norm(here - centroid)))

        partners = set()
        for link in growth.network.projections.values():
            for source, target in torch.stack(link.edges(), 1).tolist():
                if newborn in (ends := {(link.pre, source), (link.post, target)}):
                    partners |= ends - {newborn}
        distances = np.array([math.dist(position, here) for position in positions])
        chances = levels**growth.s_n * np.exp(-growth.s_d * distances)
        names, made = list(cells), 0
        for k in distances.argsort(kind="stable"):
            if made < growth.s_max:
                self.visits.append((float(chances[k]), names[k] in partners))
                made += names[k] in partners

    def record(self) -> dict[str, Any]:
        """What was seen, in plain values."""
        growth = self.growth
        due = math.floor(min(growth.time, growth.t_max) * growth.birth_rate / 1000 + 1e-9)
        seen = {"waits": self.waits, "offsets": self.offsets, "visits": self.visits}
        return {"missed": abs(due - growth.births), **seen}


def of_births(runs: Sequence[dict[str, Any]]) -> list[Check]:
    late = sum(not -1e-3 <= wait < SHOWING for run in runs for wait in run["waits"])
    off = late + sum(run["missed"] for run in runs)
    checks = [Check.at_most("births missing or off schedule", off, 0)]
    if offsets := [offset for run in runs for offset in run["offsets"]]:
        checks.append(Check.at_most("farthest newborn from the centroid", max(offsets), 1e-9))
    visits = [visit for run in runs for visit in run["visits"]]
    if variance := sum(chance * (1 - chance) for chance, _ in visits):
        excess = sum(formed - chance for chance, formed in visits) / math.sqrt(variance)
        checks.append(Check.between("new synapses less expected, in deviations", excess, -3, 3))
    return checks


def _tensors(net: st.Network, state: st.CarriedState) -> dict[str, torch.Tensor]:
    return copy.deepcopy({**net.state_dict(), **state.state_dict()["modules"][""]})


def _differing(one: dict[str, Any], other: dict[str, Any]) -> int:
    def same(a: Any, b: Any) -> bool:
        return torch.equal(a, b) if isinstance(a, torch.Tensor) else bool(a == b)

    return sum(key not in other or not same(value, other[key]) for key, value in one.items())


def of_edits(grown: Any, fresh: Any) -> list[Check]:
    """Load `grown` into `fresh`. There, amid activity, let a neuron be born, fire and die."""
    fresh.load_state_dict(grown.state_dict())
    lost = _differing(grown.state_dict(), fresh.state_dict())
    net = fresh.network.eval()
    with st.carry(net) as state:
        net.run(100.0, {"inputs": 200.0})
        before = _tensors(net, state)
        gains = {f"{k}.youth_gain": 1.0 for k, c in net.projections.items() if c.post == "hidden"}
        new = int(net.add_neurons("hidden", values=gains))
        net.add_synapses("inputs->hidden", 0, new, weight=1.0)
        net.add_synapses("hidden->outputs", new, 0, weight=1.0)
        after = _tensors(net, state)
        kept = {k: after[k][tuple(map(slice, old.shape))] for k, old in before.items()}
        structural = [key for key in before if ".connector." in key or key.startswith("grown.")]
        changed = _differing({k: v for k, v in before.items() if k not in structural}, kept)

        saved = state.state_dict()
        saved["modules"][""]["hidden.history"][..., new] = 1
        state.load_state_dict(saved)
        net.remove_neurons("hidden", new)
        left = _differing(before, _tensors(net, state))
    return [
        Check.at_most("entries that differ after saving and loading", lost, 0),
        Check.at_most("surviving weights or state changed by a birth", changed, 0),
        Check.at_most("traces of a neuron that died with a spike in flight", left, 0),
    ]


def of_gain(config: Config, metrics: dict[str, dict[str, Any]]) -> list[Check]:
    """The incremental task's gain, at its default sizes: given more images, fixed catches up."""
    grown = metrics.get("grown", {})
    lowest = grown.get("intervals", {}).get("accuracy_gain", [None])[0]
    is_tuned = (config.train_samples, config.neurons) == (500, 200)
    if lowest is None or not is_tuned or config.dataset == "fashion-mnist":
        return []
    return [
        Check.at_least("gain over the fixed network", grown["accuracy_gain"], LEAST_GAIN),
        Check.above("the low end of that gain's 95% interval", lowest, 0),
    ]
