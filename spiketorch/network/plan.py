"""A checked snapshot of a network's structure, which both engines work from."""

from __future__ import annotations

import math
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from spiketorch._constants import Constant, HasConstants, as_float_tensor, broadcasts
from spiketorch._dynamics import Dynamics, Updates
from spiketorch._memory import require_memory
from spiketorch._time import to_steps
from spiketorch.network.injection import Injection
from spiketorch.network.population import Population, per_neuron_constants
from spiketorch.network.projection import Projection
from spiketorch.neurons.base import Neuron

CLOCK = "step"
BATCH = "batch"
DELAYS = "delays"
BORN = "_born"


class Variable(NamedTuple):
    """`shape` is that of one sample; a learned variable is shared by all."""

    owner: str
    name: str
    shape: tuple[int, ...]
    learned: bool = False


@dataclass
class Link:
    projection: Projection
    pre: Population
    post: Population
    delays: list[int]
    """The distinct delays, in steps."""
    lane: Tensor | None
    """Each edge's index into `delays`, if there are several."""

    @property
    def rule_learns(self) -> bool:
        return self.projection.rule is not None and self.projection.rule.training

    def normalize_every(self, dt: float) -> int | None:
        """The interval of normalisation in steps, if it is on."""
        normalize: Any = self.projection._modules.get("normalize")
        if normalize is None or not normalize.training:
            return None
        return to_steps("Normalize's every", normalize.every, dt)


class Plan:
    """Valid until the network's structure, mode, float type, device or delays change.

    Transient state is a dict: each variable as [batch, *shape] under "<owner>.<name>";
    "<population>.history" as [delay, batch, size], newest first; the clock; the batch size; a
    checksum of the delays; and for a projection that grows, "<projection>._born" as [synapses].
    """

    def __init__(
        self,
        populations: Mapping[str, Population],
        projections: Iterable[Projection],
        injections: Mapping[str, Injection],
        dt: float,
        like: Tensor,
    ) -> None:
        self.populations, self.dt, self.like = dict(populations), dt, like
        self.links: dict[str, Link] = {}
        self.history = dict.fromkeys(populations, 0)
        self.variables: dict[str, Variable] = {}
        self.compiled: dict[str, Any] = {}
        for population in populations.values():
            population._check()
            for name in population._transient():
                self._add(Variable(population.name, name, (population.size,)))
            for name in population._learned():
                self._add(Variable(population.name, name, (population.size,), learned=True))
        for projection in projections:
            self._add_link(projection)
        self.injections = dict(injections)
        for name, injection in injections.items():
            injection._check()
            for variable in injection._transient():
                self._add(Variable(name, variable, (injection.size,)))
        from_neurons = (k for k in self.links.values() if isinstance(k.pre.neuron, Neuron))
        self.shortest_delay = min((link.delays[0] for link in from_neurons), default=None)
        """In steps, among the projections from neurons; a source's spikes are known ahead."""
        self.delays_checksum = _checksum(self.links.values())
        self.transient = {key: v for key, v in self.variables.items() if not v.learned}
        owners = [*populations.values(), *(link.projection for link in self.links.values())]
        owners += injections.values()
        self.modules = [module for owner in owners for module in owner.modules()]
        self.weights_learn = any(
            link.rule_learns or link.normalize_every(dt) for link in self.links.values()
        )
        self.learns = self.weights_learn or any(
            population.neuron.training and population._learned()
            for population in populations.values()
        )

    def _add(self, variable: Variable) -> None:
        self.variables[f"{variable.owner}.{variable.name}"] = variable

    def _add_link(self, projection: Projection) -> None:
        projection._check_parts()
        projection._check_synapses()
        projection._check_weight(projection.weight)
        pre, post = self.populations[projection.pre], self.populations[projection.post]
        if projection._sizes != (pre.size, post.size):
            raise ValueError(f"a population of {projection.name!r} changed size; build it anew")
        link = Link(projection, pre, post, *projection._delay_lanes(self.dt))
        self.links[projection.name] = link
        self.history[pre.name] = max(self.history[pre.name], *link.delays)
        self._add(Variable(projection.name, "weight", projection.weight.shape, learned=True))
        for name in projection.synapse._initial:
            self._add(Variable(projection.name, name, (post.size,)))
        axons = (pre.size,) if link.lane is None else (len(link.delays), pre.size)
        synapses = (projection.synapse_count,) if projection._ties_weights else projection._shape
        shapes = {"pre": axons, "post": (post.size,), "synapse": synapses}
        if (rule := projection.rule) is not None:
            for name in rule._initial:
                self._add(Variable(projection.name, name, shapes[rule._sides.get(name, "post")]))

    def evaluated(self, module: Dynamics, size: int, owner: str) -> Any:
        constants = per_neuron_constants(module, size, owner)
        return module._evaluated(self.dt, self.like.dtype, constants)

    def parts(self) -> list[tuple[HasConstants, int, str]]:
        """Each module that holds constants, with how many values one may have, and its owner."""
        parts: list[tuple[HasConstants, int, str]] = []
        for name, population in self.populations.items():
            if isinstance(population.neuron, Neuron):
                parts.append((population.neuron, population.size, name))
        for name, link in self.links.items():
            parts.append((link.projection.synapse, link.post.size, name))
            plastic = link.projection.rule, link.projection.normalize
            parts += [(part, 1, name) for part in plastic if part is not None]
        for name, injection in self.injections.items():
            parts += [(stage, injection.size, name) for stage in injection._stages()]
        return parts

    def resting_state(self, batch: int) -> dict[str, Tensor]:
        per_sample = sum(math.prod(variable.shape) for variable in self.transient.values())
        per_sample += sum((self.history[k] + 4) * p.size for k, p in self.populations.items())
        for link in self.links.values():
            per_sample += (link.delays[-1] - link.delays[0] + 2) * link.post.size
        require_memory(
            batch * per_sample * self.like.element_size(),
            f"the state of {batch} samples",
            "use fewer neurons, a smaller batch or shorter delays",
            self.like.device,
        )
        values: Updates = {}
        for module, size, owner in self.parts():
            if isinstance(module, Dynamics) and module._initial:
                initial = self.evaluated(module, size, owner).initial_state()
                values.update({f"{owner}.{name}": value for name, value in initial.items()})
        for owner, population in self.populations.items():
            values.update({f"{owner}.{k}": v for k, v in population._initial_values().items()})
        state = {key: self._spread(values.get(key, 0.0), key, batch) for key in self.transient}
        return state | self.bookkeeping(0, batch) | self._births()

    def _births(self) -> dict[str, Tensor]:
        """The step from which each synapse has existed, if none was added since rest."""
        return {
            f"{name}.{BORN}": torch.full(link.projection._shape, -(2**62), device=self.like.device)
            for name, link in self.links.items()
            if link.projection._grows
        }

    def bookkeeping(self, clock: int, batch: int) -> dict[str, Tensor]:
        """The entries of the state that are no variables."""
        numbers = {CLOCK: clock, BATCH: batch, DELAYS: self.delays_checksum}
        return {key: torch.tensor(number, device="cpu") for key, number in numbers.items()}

    def _spread(self, value: Constant, key: str, batch: int) -> Tensor:
        tensor = torch.as_tensor(value, dtype=self.like.dtype, device=self.like.device)
        return tensor.expand(batch, *self.transient[key].shape)

    def initial_values(self, initial: Mapping[str, Constant]) -> dict[str, Tensor]:
        """Check the values that a run is to start from, each as [batch or 1, *shape]."""
        values = {}
        for key, given in initial.items():
            if key not in self.transient:
                raise ValueError(
                    f"there is no transient variable {key!r} to start from; "
                    f"there are: {', '.join(self.transient)}"
                )
            exact = torch.tensor(given, dtype=torch.float64) if isinstance(given, float) else given
            value, shape = as_float_tensor(f"initial {key}", exact), self.transient[key].shape
            samples = len(value) if value.ndim > len(shape) else 1
            if not broadcasts(value.shape, (samples, *shape)) or not value.isfinite().all():
                raise ValueError(
                    f"initial {key} must broadcast to [batch, {', '.join(map(str, shape))}] and "
                    f"hold no NaN or infinity; its shape is {list(value.shape)}"
                )
            values[key] = self._spread(value, key, samples)
        return values

    def checked_state(self, state: Mapping[str, Tensor], batch: int) -> dict[str, Tensor]:
        """Carried or restored state, checked against this structure."""
        expected = {key: (batch, *variable.shape) for key, variable in self.transient.items()}
        for name, population in self.populations.items():
            if f"{name}.history" in state:
                expected[f"{name}.history"] = (self.history[name], batch, population.size)
        births = self._births()
        expected |= {key: tuple(steps.shape) for key, steps in births.items() if key in state}
        for key in (expected.keys() | state.keys()) - {CLOCK, BATCH, DELAYS}:
            found = tuple(state[key].shape) if key in state else None
            if found != expected.get(key):
                raise ValueError(
                    f"the carried state does not fit this network: {key} has shape {found} there "
                    f"and {expected.get(key)} here; call reset() after changing populations, "
                    "projections or delays"
                )
        if CLOCK not in state or not 0 <= int(state[CLOCK]) < 2**62:
            raise ValueError("the carried state has no valid step count; call reset()")
        if int(state.get(DELAYS, -1)) != self.delays_checksum and any(
            state[key].any() for key in expected if key.endswith(".history")
        ):
            raise ValueError(
                "the carried state has spikes in flight under other delays, which would arrive "
                "twice or never; call reset() after changing projections or delays"
            )
        variables = births | {key: state[key].to(births.get(key, self.like)) for key in expected}
        return variables | self.bookkeeping(int(state[CLOCK]), batch)


def _checksum(links: Iterable[Link]) -> int:
    checksum = 0
    for link in links:
        checksum = zlib.crc32(repr(link.delays).encode(), checksum)
        if link.lane is not None:
            checksum = zlib.crc32(link.lane.contiguous().numpy().data, checksum)
    return checksum


def nan_error(key: str) -> FloatingPointError:
    return FloatingPointError(
        f"{key} became NaN during the run; check the weights and constants that drive it, "
        "or use a smaller dt"
    )
