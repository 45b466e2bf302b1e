"""A checked snapshot of a network's structure, which both engines work from."""

from __future__ import annotations

import copy
import math
import warnings
import zlib
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import torch
from spiketorch_kernels.cpu.kernel import padded
from torch import Tensor

from spiketorch._core.constants import Constant, as_float_tensor, broadcasts, holds_values
from spiketorch._core.dynamics import Dynamics, Updates, recounted
from spiketorch._core.memory_guard import require_memory
from spiketorch._core.precision import widest_float
from spiketorch._core.tensors import is_hooked
from spiketorch._core.tracing import plainly
from spiketorch.network._engine import grading, lending
from spiketorch.network._engine.link import WAITED, Link
from spiketorch.network.injection import Injection
from spiketorch.network.listing import distinct_delays, list_edges
from spiketorch.network.population import Population, per_neuron_constants
from spiketorch.network.projection import Projection
from spiketorch.network.weight_store import by_source, require_learnable_weight, stored_weight
from spiketorch.neurons.base import Neuron
from spiketorch.neurons.sources import Input
from spiketorch.synapses.graded import GradedSynapse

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


class Plan:
    """Valid until the network's structure, mode, float type, device or delays change.

    Transient state is a dict: each variable as [batch, *shape] under "<owner>.<name>";
    "<population>.history" as [delay, batch, size], newest first, and the same for a graded
    projection; the clock; the batch size; a checksum of the delays; and for a projection that
    grows, "<projection>._born" as [synapses]. "<projection>._waited" counts the steps since each
    axon's last arrival, for a release model.
    """

    def __init__(
        self,
        populations: Mapping[str, Population],
        projections: Mapping[str, Projection],
        injections: Mapping[str, Injection],
        dt: float,
        like: Tensor,
    ) -> None:
        self.populations, self.dt = dict(populations), dt
        self.like = self.public_like = like
        """The float type of the arithmetic, and that of what the user is given."""
        self.lowering: Any = None
        """The trace, or why there is none."""
        self.replaced: dict[tuple[Dynamics, str], Updates] = {}
        """Values that stand in for a module's constants, by the module and its owner."""
        self.loose_tensors: list[Tensor] = []
        self.latest_probes: Any = None
        """A loop over samples asks for the same recordings every time."""
        self.links: dict[str, Link] = {}
        self.history = dict.fromkeys(populations, 0)
        self.variables: dict[str, Variable] = {}
        self.compiled: dict[object, Any] = {}
        for population in populations.values():
            population._check()
            for name in population._transient():
                self._add(Variable(population.name, name, (population.size,)))
            for name in population._learned():
                self._add(Variable(population.name, name, (population.size,), learned=True))
        self.graded: dict[str, Link] = {}
        """Each has a history of its own, of the values that its sources sent."""
        for projection in projections.values():
            self._add_link(projection)
        self.senders = self.populations | {name: link.pre for name, link in self.graded.items()}
        """The population behind each history."""
        lending.tie(list(self.links.values()))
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
        stores: list[Any] = [
            s for m in self.modules for s in (m._parameters, m._buffers, m.__dict__)
        ]
        self.tensors = [(s, k) for s in stores for k, x in s.items() if isinstance(x, Tensor)]
        """Where each tensor of the modules is kept."""
        self.weights_learn = any(link.learns for link in self.links.values())
        self.learns = any(k.learns and not k.projection._holds for k in self.links.values()) or any(
            p.neuron.training and p._learned() and not p._holds for p in populations.values()
        )
        """Whether a run changes the network."""
        self._check_modules()
        self._reals, self._listed = self._footprint()
        if self.graded and holds_values(like):
            with plainly():
                self.resting_state(1)  # That tries their `send`.

    def _check_modules(self) -> None:
        learning = [p.neuron for p in self.populations.values() if p._learned()]
        if len(set(learning)) < len(learning):
            raise ValueError("two populations share a neuron with learned state; give each its own")
        for part, _, owner in self.parts():
            is_layer = isinstance(part, Neuron) and type(part).forward is not Neuron.forward
            if is_layer or "forward" in vars(part) or is_hooked(part):
                warnings.warn(
                    f"a network never calls the {type(part).__name__} of {owner!r}, so its forward "
                    "method and its hooks will not run; move their work into methods such as "
                    "integrate, and read values with run(..., record=[...])",
                    RuntimeWarning,
                    stacklevel=2,
                )

    def check_constants(self) -> None:
        """What depends on their values, which may change while a plan lasts."""
        for population in self.populations.values():
            if isinstance(population.neuron, Neuron):
                population.neuron._check_step(self.dt)
        for link in self.links.values():
            link.normalize_every(self.dt)
            if link.projection.rule is not None:
                link.projection.rule._check_constants()

    def _footprint(self) -> tuple[int, int]:
        """The reals and the 4-byte indices that one sample takes, on the hungriest backend."""
        reals = sum(padded(math.prod(variable.shape)) for variable in self.transient.values())
        listed = 0
        for name, population in self.senders.items():
            # A ring's length is a power of two, and each of its rows has a cache line to spare.
            ring = (1 << max(self.history[name] - 1, 0).bit_length()) * (population.size + 16)
            listed += ring
            reals += ring * (isinstance(population.neuron, Input) or name in self.graded)
            reals += self.history[name] * population.size + 4 * padded(population.size)
        for link in self.links.values():
            reals += (link.delays[-1] - link.delays[0] + 2) * padded(link.post.size)
        return reals, listed

    def require_memory(self, batch: int) -> None:
        # Threads that share one sample each have rings of their own.
        listed = self._listed * (torch.get_num_threads() if batch == 1 else batch)
        require_memory(
            batch * self._reals * self.like.element_size() + 4 * listed,
            f"the state of {batch} samples",
            "use fewer neurons, a smaller batch or shorter delays",
            self.like.device,
        )

    def _add(self, variable: Variable) -> None:
        self.variables[f"{variable.owner}.{variable.name}"] = variable

    def _add_link(self, projection: Projection) -> None:
        projection._check_parts()
        projection._check_synapses()
        projection._check_weight(stored_weight(projection))
        pre, post = self.populations[projection.pre], self.populations[projection.post]
        if projection._sizes != (pre.size, post.size):
            raise ValueError(
                f"a population that {projection.name!r} joins has changed size since it was "
                "connected; build the network again, and resize populations with net.add_neurons "
                "or net.remove_neurons"
            )
        link = Link(projection, pre, post, *distinct_delays(projection, self.dt))
        self.links[projection.name] = link
        if link.learns:
            require_learnable_weight(projection)
        if projection._is_plastic and (mask := projection._buffers.get("weight_mask")) is not None:
            places = list_edges(projection, mask.device).place
            link.kept = (by_source(mask).flatten()[places] != 0).cpu()
            link.delay_index = None if link.delay_index is None else link.delay_index[link.kept]
        if isinstance(synapse := projection.synapse, GradedSynapse):
            self.graded[projection.name], self.history[projection.name] = link, link.delays[-1]
            for name in synapse._at_source:
                self._add(Variable(projection.name, name, (pre.size,)))
        else:
            self.history[pre.name] = max(self.history[pre.name], *link.delays)
        if projection.release is not None:
            link.releases_by_synapse = bool(projection._release_tables()) or self._draws(link)
        self._add(Variable(projection.name, "weight", projection.weight.shape, learned=True))
        for name in projection.synapse._initial:
            self._add(Variable(projection.name, name, (post.size,)))
        axons = (pre.size,) if link.delay_index is None else (len(link.delays), pre.size)
        count = projection.synapse_count if link.kept is None else int(link.kept.sum())
        synapses = (count,) if projection._ties_weights else projection._shape
        shapes = {"pre": axons, "post": (post.size,), "synapse": synapses}
        for name, side in link.sides.items():
            self._add(Variable(projection.name, name, shapes[side]))

    def _draws(self, link: Link) -> bool:
        """Whether its release model draws random numbers."""
        release, zero = link.projection.release, torch.zeros(1, 1, device="cpu")
        assert release is not None
        if not holds_values(self.like):
            return False
        numbers = {k: torch.as_tensor(x).cpu() for k, x in release._constant_values().items()}
        with plainly(), torch.random.fork_rng(devices=[]):
            twin, before = release._evaluated(self.dt, zero.dtype, numbers), torch.get_rng_state()
            twin._arrive(dict.fromkeys(release._initial, zero), zero)
            return not torch.equal(before, torch.get_rng_state())

    def evaluated(self, module: Dynamics, size: int, owner: str) -> Any:
        constants = self.constants(module, size, owner)
        return module._evaluated(self.dt, self.like.dtype, constants, self.like.device)

    def constants(self, module: Dynamics, size: int, owner: str) -> dict[str, Constant]:
        return per_neuron_constants(module, size, owner) | self.replaced.get((module, owner), {})

    def replacing(self, replaced: dict[tuple[Dynamics, str], Updates]) -> Plan:
        """The same plan, in which other values stand in for some constants."""
        twin = copy.copy(self)
        twin.replaced = replaced
        return twin

    def parts(self) -> list[tuple[Dynamics, int, str]]:
        """Each module that holds constants, with how many values one may have, and its owner."""
        parts: list[tuple[Dynamics, int, str]] = []
        for name, population in self.populations.items():
            if isinstance(population.neuron, Neuron):
                parts.append((population.neuron, population.size, name))
        for name, link in self.links.items():
            parts.append((link.projection.synapse, link.post.size, name))
            if (bias := link.projection._bias) is not None:
                parts.append((bias, link.post.size, name))
            if (release := link.projection.release) is not None:
                parts.append((release, 1, f"{name}.release"))
            plastic = link.projection.rule, link.projection.normalize
            parts += [(part, 1, name) for part in plastic if part is not None]
        for name, injection in self.injections.items():
            parts += [(stage, injection.size, name) for stage in injection._stages()]
        return parts

    def resting_state(self, batch: int) -> dict[str, Tensor]:
        self.require_memory(batch)
        values: Updates = {}
        for module, size, owner in self.parts():
            if module._initial:
                initial = self.evaluated(module, size, owner).initial_state()
                values.update({f"{owner}.{name}": value for name, value in initial.items()})
        for owner, population in self.populations.items():
            values.update({f"{owner}.{k}": v for k, v in population._initial_values().items()})
        for owner, link in self.graded.items():
            synapse: Any = link.projection.synapse
            values.update({f"{owner}.{k}": v for k, v in synapse._at_source.items()})
        state = {key: self._spread(values.get(key, 0.0), key, batch) for key in self.transient}
        state |= grading.sent_at_rest(self, state, batch)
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

    def _in_own_steps(self, state: Mapping[str, Tensor], dt: float) -> dict[str, Tensor]:
        """State that was carried at another `dt`."""
        moved = {key: value for key, value in state.items() if not key.endswith(".history")}
        if any(state[key].any() for key in state.keys() - moved.keys()):
            raise ValueError(
                f"the carried state has spikes in flight in steps of {dt:g} ms, but dt is now "
                f"{self.dt:g} ms; call reset(), or let them arrive before changing dt"
            )
        counts = [f"{owner}.{k}" for part, _, owner in self.parts() for k in part._step_counts]
        counts += [f"{name}.{WAITED}" for name in self.links]
        for key in moved.keys() & {CLOCK, *counts, *self._births()}:
            precise = moved[key].to(widest_float(moved[key].device))
            moved[key] = recounted(precise, dt, self.dt).to(moved[key].dtype)
        return moved

    def checked_state(
        self, state: Mapping[str, Tensor], batch: int, dt: float | None = None
    ) -> dict[str, Tensor]:
        """State that was carried or restored, at `dt` if that is known, as this plan needs it."""
        self.require_memory(batch)
        # Graded values are always under way. Under other delays, the oldest stands for older ones.
        sent = {
            key: state[key][torch.arange(self.history[name]).clamp(max=len(state[key]) - 1)]
            for name in self.graded
            if (key := f"{name}.history") in state
        }
        if dt is not None and dt != self.dt:
            state = self._in_own_steps({k: x for k, x in state.items() if k not in sent}, dt)
        state = {**state, **sent}
        expected = {key: (batch, *variable.shape) for key, variable in self.transient.items()}
        for name, population in self.senders.items():
            if f"{name}.history" in state:
                expected[f"{name}.history"] = (self.history[name], batch, population.size)
        births = self._births()
        expected |= {key: tuple(steps.shape) for key, steps in births.items() if key in state}
        for key in (expected.keys() | state.keys()) - {CLOCK, BATCH, DELAYS}:
            found = tuple(state[key].shape) if key in state else None
            if found != expected.get(key):
                raise ValueError(
                    f"the carried state does not fit this network: {key} has shape {found} in the "
                    f"state and {expected.get(key)} in the network; call reset() after changing "
                    "populations, projections or delays"
                )
        if CLOCK not in state or not 0 <= int(state[CLOCK]) < 2**62:
            raise ValueError("the carried state has no valid step count; call reset()")
        if int(state.get(DELAYS, -1)) != self.delays_checksum and any(
            state[key].any() for key in expected.keys() - sent.keys() if key.endswith(".history")
        ):
            raise ValueError(
                "the carried state has spikes in flight that were sent under other delays, so "
                "they would arrive twice or never; call reset() after changing projections or "
                "delays"
            )
        variables = births | {key: state[key].to(births.get(key, self.like)) for key in expected}
        return variables | self.bookkeeping(int(state[CLOCK]), batch)


def _checksum(links: Iterable[Link]) -> int:
    checksum = 0
    for link in links:
        checksum = zlib.crc32(repr(link.delays).encode(), checksum)
        if link.delay_index is not None:
            checksum = zlib.crc32(link.delay_index.contiguous().numpy().data, checksum)
    return checksum


def nan_error(key: str) -> FloatingPointError:
    return FloatingPointError(
        f"{key} became NaN during the run; check the weights and constants that drive it, "
        "or use a smaller dt"
    )
