"""The reference engine: the modules' own methods in a Python loop. It defines what is right."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from spiketorch_kernels.network.description import Events
from spiketorch_kernels.network.ticks import begins, middle
from torch import Tensor

from spiketorch._core.dynamics import Updates
from spiketorch._core.precision import widest_float
from spiketorch.network._engine import grading
from spiketorch.network._engine.plan import CLOCK, Plan, nan_error
from spiketorch.network._engine.probing import EventList, Probe
from spiketorch.network._engine.reference_link import ReferenceLink, reduce_batch
from spiketorch.network._engine.request import Request
from spiketorch.network.connectors.convolution import as_maps
from spiketorch.network.injection import step_stages
from spiketorch.network.population import Population, shape_of
from spiketorch.network.scheduling import ScheduledConstant
from spiketorch.neurons.base import Neuron
from spiketorch.neurons.sources import Input
from spiketorch.synapses.base import Drive

_lending = threading.RLock()


class _Cells:
    """A neuron population during a run."""

    def __init__(self, plan: Plan, population: Population, state: dict[str, Tensor]) -> None:
        assert isinstance(population.neuron, Neuron)
        self.population, self._state, self._like = population, state, plan.like
        self.neuron: Neuron = plan.evaluated(population.neuron, population.size, population.name)
        if self.neuron.spiking:
            self._surrogate = plan.evaluated(
                self.neuron.surrogate, population.size, population.name
            )
        self.has_undefined_margin = plan.like.new_zeros((), dtype=torch.bool)
        # In float32, a slow decay would be lost to rounding.
        precise = widest_float(plan.like.device)
        self.learned = {k: v.to(precise) for k, v in population._learned_values().items()}
        self._learns = self.neuron.training and not population._holds
        is_summing = self.neuron.training and population._holds
        self.changes = {k: torch.zeros_like(v) for k, v in self.learned.items() if is_summing}

    def variables(self) -> Updates:
        """All variables as [batch, size]."""
        name = self.population.name
        values = {k: self._state[f"{name}.{k}"] for k in self.neuron._initial}
        return values | {
            k: v.to(self._like).expand_as(values["v"]) for k, v in self.learned.items()
        }

    def decay(self) -> None:
        if self._learns:
            for name, value in self.learned.items():
                self.learned[name] = (value * self.neuron._decay_factor(name)).detach()

    def advance(self, drives: list[Drive]) -> Tensor:
        """Integrate, and return the spikes."""
        old = self.variables()
        updates, margin = self.neuron._advance(old, drives, self._like.new_zeros(()))
        self._apply(old, updates)
        if margin is None:
            return torch.zeros_like(old["v"])
        self._margin = margin.to(self._like).expand_as(old["v"])
        self.has_undefined_margin = self.has_undefined_margin | self._margin.isnan().any()
        return self._surrogate._spike(self._margin)

    def reset(self, spikes: Tensor) -> None:
        if self.neuron.spiking:
            old = self.variables()
            self._apply(old, self.neuron._reset(old, spikes, self._margin))

    def _apply(self, old: Updates, updates: Updates) -> None:
        for name, update in updates.items():
            new = torch.as_tensor(update, dtype=self._like.dtype, device=self._like.device)
            if name not in self.learned:
                self._state[f"{self.population.name}.{name}"] = new.expand_as(old[name])
            elif name in self.changes:
                self.changes[name] = self.changes[name] + (new - old[name]).sum(0)
            elif self._learns:
                change = reduce_batch(new - old[name], self.neuron.reduction)
                self.learned[name] = self.learned[name] + change.detach()

    def keep_learned(self) -> None:
        if self._learns:
            for name, buffer in self.population._learned_values().items():
                buffer.copy_(self.learned[name])


class _Simulation:
    def __init__(self, plan: Plan, request: Request, state: dict[str, Tensor]) -> None:
        self._plan, self._request, self.state = plan, request, state
        self._shapes = {name: (request.batch, p.size) for name, p in plan.senders.items()}
        self.maps = {name: shape_of(p.size) for name, p in plan.populations.items()}
        self.cells = {
            name: _Cells(plan, population, state)
            for name, population in plan.populations.items()
            if isinstance(population.neuron, Neuron)
        }
        self.links = {
            name: ReferenceLink(plan, link, state, request.weights[name])
            for name, link in plan.links.items()
        }
        self._stages = {
            name: [plan.evaluated(stage, injection.size, name) for stage in injection._stages()]
            for name, injection in plan.injections.items()
        }
        self._scheduled = [(each, self._twin(each)) for each in request.scheduled]
        self.history: dict[str, list[Tensor]] = {}
        for name, depth in plan.history.items():
            silence = plan.like.new_zeros(()).expand(self._shapes[name])
            self.history[name] = list(state.get(f"{name}.history", [silence] * depth))
        self.clock = int(state[CLOCK])
        self._senders = {name: grading.sender(plan, link) for name, link in plan.graded.items()}
        self._undelayed = {k.pre.name for k in plan.links.values() if k.delays == [0]}

    def _twin(self, constant: ScheduledConstant) -> Any:
        """What stands in for its module in this run."""
        if (injection := self._plan.injections.get(constant.owner)) is not None:
            return self._stages[constant.owner][injection._stages().index(constant.module)]  # type: ignore[arg-type]
        link = self.links.get(constant.owner)
        return link.synapse if link else self.cells[constant.owner].neuron

    @contextmanager
    def all_or_nothing(self) -> Iterator[None]:
        """Undo a step that Ctrl-C or an error cuts short."""
        stores: list[dict[str, Any]] = [self.state, self.history]
        stores += [cells.learned for cells in self.cells.values()]
        learning = [self._request.weights[k] for k, link in self._plan.links.items() if link.learns]
        copies, weights = list(map(dict, stores)), [weight.clone() for weight in learning]
        clock = self.clock
        try:
            yield
        except BaseException:
            self.clock = clock
            for store, copy in zip(stores, copies, strict=True):
                store.update(copy)
            for weight, before in zip(learning, weights, strict=True):
                weight.copy_(before)
            raise

    def step(self, t: int) -> dict[str, Tensor]:
        """Take step `t` of the run, and return every population's spikes."""
        for constant, twin in self._scheduled:
            like = self.state[f"{constant.population}.v"]
            vars(twin)[constant.constant] = twin._lent(self._fed(constant.name, t, like))
        for cells in self.cells.values():
            cells.decay()
        spikes = {name: self._emit(name, t) for name in self._undelayed}
        for link in self.links.values():
            link.begin_step(self.clock)
            by_age = [spikes.get(link.sender), *self.history[link.sender]]
            link.arrive(by_age, self.cells[link.post].variables())
        for name in [name for name in self._plan.populations if name not in spikes]:
            cell = self.cells.get(name)
            spikes[name] = cell.advance(self._drives(name, t)) if cell else self._emit(name, t)
        for link in self.links.values():
            modulator = sum(k.modulator() for k in self.links.values() if k.post == link.post)
            link.respond(spikes[link.post], self.cells[link.post].variables(), modulator)
        for name, cells in self.cells.items():
            cells.reset(spikes[name])
        for name, synapse in self._senders.items():
            graded = self._plan.links[name]
            updates, spikes[name] = grading.send(
                synapse, graded, self.state, spikes[graded.pre.name]
            )
            self.state.update(updates)
        for name, past in self.history.items():
            self.history[name] = [spikes[name], *past][: len(past)]
        self.clock += 1
        return spikes

    def _drives(self, population: str, t: int) -> list[Drive]:
        v = self.state[f"{population}.v"]
        drives = [link.drive(v) for link in self.links.values() if link.post == population]
        for name, injection in self._plan.injections.items():
            if injection.post == population:
                old = {k: self.state[f"{name}.{k}"] for k in injection._transient()}
                updates, drive = step_stages(self._stages[name], old, self._fed(name, t, v), v)
                self.state.update({f"{name}.{k}": new.expand_as(v) for k, new in updates.items()})
                drives.append(drive)
        return drives

    def _fed(self, name: str, t: int, like: Tensor) -> Tensor:
        """What `name` was given for step `t`, in the shape of `like`."""
        feed = self._request.feeds.get(name)
        if isinstance(feed, Events):
            bounds = feed.rows.new_tensor([t, t + 1]) * feed.samples
            due = slice(*torch.searchsorted(feed.rows, bounds).tolist())
            values = like.new_zeros(feed.samples, like.shape[1])
            values[feed.rows[due] % feed.samples, feed.neurons[due]] = feed.values[due]
            return values.expand_as(like)
        if feed is None or middle(t) % feed.period >= feed.hold:
            return like.new_zeros(like.shape)
        return feed.values[middle(t) // feed.period].expand_as(like)

    def _emit(self, name: str, t: int) -> Tensor:
        shape, like = self._shapes[name], self._plan.like
        values = self._fed(name, t, like.new_zeros(()).expand(shape))
        if isinstance(self._plan.populations[name].neuron, Input):
            return values
        draws = torch.rand(shape, dtype=like.dtype, device=like.device)
        return (draws < values * (self._plan.dt / 1000)).to(like)

    def value(self, key: str) -> Tensor:
        owner, name, _, learned = self._plan.variables[key]
        if not learned:
            return self.state[key]
        if owner in self.links:
            weight = self._request.weights[owner]
            if weight.ndim > len(self._plan.variables[key].shape):  # It was lent expanded.
                return weight.flatten()[0]
            return weight.clone() if self._plan.weights_learn else weight
        return self.cells[owner].learned[name].to(self._plan.like)

    def finish(self) -> None:
        for cells in self.cells.values():
            cells.keep_learned()
        for name, past in self.history.items():
            if past:
                self.state[f"{name}.history"] = torch.stack(past)
        self.state[CLOCK] = torch.tensor(self.clock)
        changes = self._request.changes
        changes |= {
            f"{k}.weight": x for k, c in self.links.items() if (x := c.change()) is not None
        }
        for name, cells in self.cells.items():
            changes |= {f"{name}.{k}": x.to(self._plan.like) for k, x in cells.changes.items()}


class _Recorder:
    def __init__(self, probe: Probe, every: int, like: Tensor) -> None:
        self._probe, self._every, self._like = probe, every, like
        self._frames: list[Tensor] = []
        self._events = EventList(probe, like.device)

    def observe(self, t: int, spikes: dict[str, Tensor], simulation: _Simulation) -> None:
        probe = self._probe
        if probe.kind == "sampled":
            if begins(t + 1, self._every):
                self._frames.append(probe.of(simulation.value(probe.variable)))
        elif probe.kind == "events":
            self._events.append(
                torch.nn.functional.pad(spikes[probe.owner].nonzero(), (1, 0), value=t)
            )
        else:
            fired = as_maps(spikes[probe.owner], simulation.maps[probe.owner]).flatten(1)
            fired = probe.of(fired)
            self._frames.append(fired if begins(t, probe.window) else self._frames.pop() + fired)

    def result(self) -> Tensor:
        if self._probe.kind == "events":
            return self._events.joined()
        if not self._frames:
            return self._like.new_zeros(self._probe.shape)
        return torch.stack(self._frames).reshape(self._probe.shape)


@contextmanager
def _drawing_from(generator: torch.Generator | None) -> Iterator[None]:
    """Lend `generator`'s state to the default one, which is all that `rand_like` can reach."""
    if generator is None:
        yield
        return
    default = torch.default_generator
    if generator.device.type != "cpu":
        devices = torch.get_device_module(generator.device)
        default = devices.default_generators[generator.device.index or devices.current_device()]
    with _lending:
        original = default.get_state()
        default.set_state(generator.get_state())
        try:
            yield
        finally:
            advanced = default.get_state()
            default.set_state(original)
            generator.set_state(advanced)


def run(plan: Plan, request: Request, state: dict[str, Tensor]) -> dict[str, Tensor]:
    """Advance `state` in place, and return the recordings."""
    simulation = _Simulation(plan, request, state)
    recorders = {probe.key: _Recorder(probe, request.every, plan.like) for probe in request.probes}
    try:
        with _drawing_from(request.generator):
            for t in range(request.steps):
                with simulation.all_or_nothing():
                    spikes = simulation.step(t)
                for recorder in recorders.values():
                    recorder.observe(t, spikes, simulation)
                request.report(1)
    finally:
        simulation.finish()
    # A NaN in a weight is the likelier cause of one elsewhere.
    for key in sorted(plan.variables, key=lambda key: not plan.variables[key].learned):
        if simulation.value(key).isnan().any():
            raise nan_error(key)
    for name, cells in simulation.cells.items():
        if cells.has_undefined_margin:
            raise nan_error(f"the margin of {name}")
    return {key: recorder.result() for key, recorder in recorders.items()}
