"""The birth and death of neurons, after Mitchell (2022, honours thesis)."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable, Mapping
from dataclasses import astuple
from functools import partial
from typing import Any, ClassVar, Literal

import torch

from spiketorch._core.constants import HasConstants
from spiketorch._core.options import one_of
from spiketorch._core.time import to_steps
from spiketorch.models.neurogenesis import youth
from spiketorch.models.neurogenesis.positions import Cell, Position, centroid, column, follow_levels
from spiketorch.network.connectors.base import whole_number
from spiketorch.network.connectors.listed import EdgeList
from spiketorch.network.inputs import samples_of
from spiketorch.network.network import Network
from spiketorch.network.projection import Projection
from spiketorch.network.recording import Recording

_FORMAT = 1
_COUNTERS = ("time", "births", "deaths", "_next_birth", "_numbers_given")


class Neurogenesis(HasConstants):
    """Runs a network of three layers, whose hidden neurons die and are born between runs.

    Every neuron has a position, with x = 0, 0.5 and 1 for the layers and y spread from 0 to 1. It
    also has a level n of modulator, which starts at 0.5, decays with τ_n, and rises by
    min(n_s, 1 − n) at each spike. As a run ends:

    - A hidden neuron whose n fell below n_d during it is removed.
    - Each birth that is due puts a neuron at the centroid of all positions, weighted by n or 1 − n.
    - The newborn visits the others, nearest first, and joins one at distance D with probability
      n^s_n·exp(−s_d·D), until it has s_max synapses. The neuron with the lower x is presynaptic;
      at equal x, the older one is.
    - While it is young, its incoming weights act g_enh times as strongly, and its outgoing
      synapses learn ν_enh times as fast.

    This is the mechanism of Mitchell (2022), and it works with any synapse and rule. Times are in
    ms. In `eval()` no level changes, and no neuron dies or is born. Building this module changes
    the network: it gains the projections that newborns need, with the synapse and rule of the one
    from inputs to hidden neurons. The module's `state_dict` holds the network too.

    Args:
        layers: the names of the input, hidden and output populations.
        n_d: the level below which a hidden neuron dies. If it is negative, none does.
        birth_rate: births per second. The intervals between them are normal, with the mean
            1/`birth_rate` and the standard deviation `sigma_r`.
        t_max: the time after which no neuron is born.
        seek: "active" weights the centroid by n, and "inactive" by 1 − n.
        sigma_n: each of those weights is multiplied by Lognormal(0, σ_n²) noise.
        direction: with "random", each new synapse points either way, but never to an input.
        t_enh: how long youth lasts.
        w_new: new weights are uniform from 0 to this.
        newborn: a newborn's value for each constant that differs among the hidden neurons, as in
            the `values` of `Network.add_neurons`.
        generator: the source of this module's randomness; torch's default if None.

    Attributes:
        cells: for each layer, a record of each neuron's `number`, `position`, `level` and time
            `born`. If all hidden neurons are dead, their population holds one with no synapses.
        time: how long the network has run in training.
    """

    tau_n: float
    n_s: float
    n_d: float
    birth_rate: float
    sigma_r: float
    t_max: float
    sigma_n: float
    s_n: float
    s_d: float
    t_enh: float
    g_enh: float
    nu_enh: float
    w_new: float

    _option_checks: ClassVar = {
        "seek": one_of("active", "inactive"),
        "direction": one_of("forward", "random"),
        "s_max": partial(whole_number, at_least=0),
    }

    def __init__(
        self,
        network: Network,
        layers: tuple[str, str, str] = ("inputs", "hidden", "outputs"),
        *,
        tau_n: float = 10_000.0,
        n_s: float = 0.1,
        n_d: float = 0.05,
        birth_rate: float = 0.05,
        sigma_r: float = 0.0,
        t_max: float = 75_000.0,
        seek: Literal["active", "inactive"] = "active",
        sigma_n: float = 0.0,
        s_n: float = 1.0,
        s_d: float = 1.5,
        s_max: int = 4,
        direction: Literal["forward", "random"] = "forward",
        t_enh: float = 10_000.0,
        g_enh: float = 1.25,
        nu_enh: float = 1.25,
        w_new: float = 1.0,
        newborn: Mapping[str, float] | None = None,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__()
        self.constant("tau_n", tau_n, above=0, finite=False, single=True)
        self.constant("t_max", t_max, at_least=0, finite=False, single=True)
        self.constant("n_d", n_d, at_most=1, single=True)
        others = {"n_s": n_s, "birth_rate": birth_rate, "sigma_r": sigma_r, "sigma_n": sigma_n}
        others |= {"s_n": s_n, "s_d": s_d, "t_enh": t_enh, "g_enh": g_enh, "nu_enh": nu_enh}
        for name, value in {**others, "w_new": w_new}.items():
            self.constant(name, value, at_least=0, single=True)
        self.seek, self.direction, self.s_max = seek, direction, s_max
        self._newborn, self._generator = dict(newborn or {}), generator
        self.network, self.layers = network, tuple(layers)
        self._prepare_network()
        self.training = network.training
        self.cells: dict[str, list[Cell]] = {}
        self._numbers_given = self.births = self.deaths = 0
        for x, name in zip((0.0, 0.5, 1.0), self.layers, strict=True):
            self.cells[name] = column(x, network.populations[name].size, self._numbers_given)
            self._numbers_given += len(self.cells[name])
        self.time, self._next_birth = 0.0, self._interval()

    def _link(self, pre: str, post: str) -> Projection | None:
        links = self.network.projections.values()
        return next((link for link in links if (link.pre, link.post) == (pre, post)), None)

    def _prepare_network(self) -> None:
        network = self.network
        if len(self.layers) != 3 or len(set(self.layers)) != 3:
            raise ValueError(f"layers must name three different populations, not {self.layers}")
        inputs, hidden, outputs = self.layers
        for name in self.layers:
            if not getattr(network._population(name).neuron, "spiking", True):
                raise ValueError(
                    f"the neurons of {name!r} never fire, but Neurogenesis follows each layer's "
                    "spikes; use a spiking neuron there"
                )
        first = self._link(inputs, hidden)
        if first is None or self._link(hidden, outputs) is None:
            raise ValueError(
                f"Neurogenesis needs projections from {inputs!r} to {hidden!r} and from "
                f"{hidden!r} to {outputs!r}; connect them first"
            )
        touching = (
            link for link in network.projections.values() if hidden in (link.pre, link.post)
        )
        network.allow_growth(*touching)
        for pre in (hidden, outputs) if self.direction == "random" else (hidden,):
            if self._link(pre, hidden) is None:
                synapse, rule = copy.deepcopy((first.synapse, first.rule))
                link = network.connect(
                    pre, hidden, weight=0.0, connector=EdgeList([], []), synapse=synapse, rule=rule
                )
                network.allow_growth(link)
        for link in network.projections.values():
            if link.post == hidden:
                youth.amplify(link)
            if link.pre == hidden:
                youth.hasten(link)

    def run(
        self,
        duration: float,
        inputs: Mapping[str, Any] | None = None,
        *,
        record: Iterable[str] = (),
        **options: Any,
    ) -> Recording:
        """Run one sample as `Network.run` does, then carry out the deaths and births that are due.

        The recording numbers the neurons as they were before those changes.
        """
        network = self.network
        if not (self.training and network.training):
            return network.run(duration, inputs, record=record, **options)
        for name, cells in self.cells.items():
            if network.populations[name].size != max(len(cells), 1):
                raise ValueError(
                    f"{name!r} was resized by something other than this Neurogenesis, which no "
                    "longer knows its neurons; make a new Neurogenesis for the network"
                )
        keys = [record] if isinstance(record, str) else list(record)
        keys += [f"{name}.events" for name in self.layers]
        young, given = self._young(), options.pop("initial", None) or {}
        starts = network._plans.current(network).initial_values(given).values() if given else ()
        sizes = [*map(samples_of, (inputs or {}).values()), *map(len, starts)]
        if any(size != 1 for size in [*sizes, options.pop("batch", None) or 1]):
            raise ValueError("neurogenesis follows one sample at a time; use a batch of 1")
        initial = {**(self._haste() if young else {}), **given}
        out = network.run(duration, inputs, record=keys, initial=initial, batch=1, **options)
        steps = to_steps("duration", duration, network.dt, may_be_zero=True)
        self.time = round(self.time / network.dt + steps) * network.dt
        decay = math.exp(-network.dt / self.tau_n)
        lowest = {
            name: follow_levels(cells, out[f"{name}.events"], steps, decay, self.n_s)
            for name, cells in self.cells.items()
        }
        self._remove([k for k, low in enumerate(lowest[self.layers[1]]) if low < self.n_d])
        while self._next_birth <= min(self.time, self.t_max) + network.dt * 1e-6:
            self._give_birth()
            self._next_birth += self._interval()
        if young or self._young():
            self._apply_youth()
        return out

    def _draw(self, sampler: Any, *shape: int) -> Any:
        device = self._generator.device if self._generator else "cpu"
        return sampler(
            shape, generator=self._generator, dtype=torch.float64, device=device
        ).tolist()

    def _interval(self) -> float:
        if not self.birth_rate:
            return math.inf
        noise = self.sigma_r * self._draw(torch.randn) if self.sigma_r else 0.0
        return max(1000 / self.birth_rate + noise, self.network.dt)

    def _remove(self, dead: list[int]) -> None:
        hidden = self.layers[1]
        if dead:
            if len(dead) == len(self.cells[hidden]):
                self._add_neuron()
            self.network.remove_neurons(hidden, dead)
            self.cells[hidden] = [c for k, c in enumerate(self.cells[hidden]) if k not in dead]
            self.deaths += len(dead)

    def _add_neuron(self) -> None:
        gains = {f"{link.name}.{youth.GAIN}": 1.0 for link in self._incoming()}
        self.network.add_neurons(self.layers[1], values=gains | self._newborn)

    def _give_birth(self) -> None:
        hidden, position = self.layers[1], self._birthplace()
        partners, index = self._partners(position), len(self.cells[hidden])
        self._add_neuron()
        if not index:
            self.network.remove_neurons(hidden, 0)  # It only held the place.
        self.cells[hidden].append(Cell(self._numbers_given, position, born=self.time))
        self._numbers_given, self.births = self._numbers_given + 1, self.births + 1
        for layer, other, is_source in partners:
            link = self._link(layer, hidden) if is_source else self._link(hidden, layer)
            assert link is not None
            ends = (other, index) if is_source else (index, other)
            delay = float(torch.as_tensor(link.delay, dtype=torch.float64).min())
            weight = self.w_new * self._draw(torch.rand)
            self.network.add_synapses(link, *ends, weight=weight, delay=delay)

    def _birthplace(self) -> Position:
        cells = [cell for layer in self.cells.values() for cell in layer]
        weights = [cell.level if self.seek == "active" else 1 - cell.level for cell in cells]
        if self.sigma_n:
            noise = self._draw(torch.randn, len(cells))
            factors = (math.exp(self.sigma_n * (each - max(noise))) for each in noise)
            weights = [weight * factor for weight, factor in zip(weights, factors, strict=True)]
        return centroid(cells, weights)

    def _partners(self, position: Position) -> list[tuple[str, int, bool]]:
        """The layer and index of each neuron to join, and whether it is the source."""
        inputs, hidden, _ = self.layers
        others = [(name, k, c) for name, cells in self.cells.items() for k, c in enumerate(cells)]
        others.sort(key=lambda other: math.dist(other[2].position, position))
        partners, draws = [], self._draw(torch.rand, len(others), 2)
        for (name, k, cell), (draw, coin) in zip(others, draws, strict=True):
            distance = math.dist(cell.position, position)
            if draw < cell.level**self.s_n * math.exp(-self.s_d * distance):
                is_lower = name == hidden and cell.position[0] <= position[0]
                is_source = coin < 0.5 if self.direction == "random" else is_lower
                partners.append((name, k, is_source or name == inputs))
        return partners[: self.s_max]

    def _incoming(self) -> list[Projection]:
        links = self.network.projections.values()
        return [link for link in links if youth.GAIN in link.synapse._ranges]

    def _young(self) -> list[int]:
        times = enumerate(cell.born for cell in self.cells[self.layers[1]])
        return [k for k, born in times if born is not None and self.time - born < self.t_enh]

    def _if_young(self, value: float, otherwise: float) -> list[float]:
        size, young = self.network.populations[self.layers[1]].size, self._young()
        return [value if k in young else otherwise for k in range(size)]

    def _haste(self) -> dict[str, Any]:
        haste = torch.tensor(self._if_young(self.nu_enh - 1, 0.0), dtype=torch.float64)
        return {
            f"{name}.{youth.HASTE}": haste
            for name, link in self.network.projections.items()
            if link.rule is not None and youth.HASTE in link.rule._initial
        }

    def _apply_youth(self) -> None:
        for link in self._incoming():
            youth.set_gains(link, self._if_young(self.g_enh, 1.0))
        if not self._young():
            self.network.run(0.0, initial=self._haste())  # Carried state would keep the last.

    def get_extra_state(self) -> dict[str, Any]:
        cells = {name: [astuple(cell) for cell in layer] for name, layer in self.cells.items()}
        return {"format": _FORMAT, "cells": cells, **{key: getattr(self, key) for key in _COUNTERS}}

    def set_extra_state(self, state: Mapping[str, Any]) -> None:
        if state["format"] != _FORMAT:
            raise RuntimeError(
                "this Neurogenesis was saved by a newer spiketorch; upgrade spiketorch to load it"
            )
        self.cells = {name: [Cell(*cell) for cell in state["cells"][name]] for name in self.layers}
        for key in _COUNTERS:
            setattr(self, key, state[key])
