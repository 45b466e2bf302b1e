"""The cpu and triton engines: hands a run to generated kernels, and brings the results back."""

from __future__ import annotations

import importlib
import math
import threading
from contextlib import closing
from types import ModuleType
from typing import TYPE_CHECKING, Any

from spiketorch_kernels.cpu.network import simulation as cpu
from spiketorch_kernels.cpu.network.memory import Memory as CpuMemory
from spiketorch_kernels.network import Run
from spiketorch_kernels.trace import UntraceableError
from torch import Tensor

from spiketorch._constants import holds_values
from spiketorch._memory import require_synapse_memory
from spiketorch._snapshot import Snapshot
from spiketorch.network.lowering import Lowering
from spiketorch.network.plan import BATCH, BORN, CLOCK, Plan, nan_error
from spiketorch.network.recording import EventList
from spiketorch.network.request import Request

if TYPE_CHECKING:
    from spiketorch_kernels.gpu.network import simulation as gpu


def _gpu() -> ModuleType:
    """Imported late, since that imports Triton."""
    return importlib.import_module("spiketorch_kernels.gpu.network.simulation")


class Compiled:
    """A plan's kernels for one backend."""

    def __init__(self, plan: Plan, backend: str) -> None:
        if isinstance(plan.lowering, Exception):
            raise plan.lowering
        self.backend = backend
        self.lowering: Lowering = plan.lowering
        for name, link in plan.links.items():
            if link.tied_to and backend != "cpu":
                raise UntraceableError("two projections that share a learning weight")
            if link.layout == "indexed":
                if link.projection.rule is not None or link.lane is not None:
                    # The back ends sort these synapses into further lists.
                    require_synapse_memory(link.projection.synapse_count, bytes_each=40)
                synapses = link.projection._synapses(link.lane, link.kept)
                self.lowering.projections[name].synapses = synapses
        self.program: cpu.Program | gpu.Program
        if backend == "cpu":
            self.program = cpu.Program(self.lowering.network, plan.like.dtype)
        else:
            self.program = _gpu().Program(self.lowering.network, plan.like.dtype, plan.like.device)
        self.names = {key: self.lowering.kernel_name(key) for key in plan.variables}
        traces = [t for c in self.lowering.projections.values() for t in c.traces.items()]
        self.per_synapse = {name for name, trace in traces if trace.side == "synapse"}
        self.with_learned_state = [(k, p) for k, p in plan.populations.items() if p._learned()]
        self._modules = [part.module for part in self.lowering.parts]
        self._tensors = [
            (module, name)
            for module in self._modules
            for name, value in (module._constant_values() | module._children_tensors()).items()
            if isinstance(value, Tensor)
        ]
        self._known: tuple[list[int], list[Snapshot]] | None = None

    def simulation(self, batch: int) -> cpu.Simulation | gpu.Simulation:
        if isinstance(self.program, cpu.Program):
            return cpu.Simulation(self.program, batch)
        return _gpu().Simulation(self.program, batch)

    def refresh_constants(self) -> None:
        edits = [module._number_edits for module in self._modules]
        # A tensor can change without anyone being told.
        values: list[Any] = [module._value(name) for module, name in self._tensors]
        known = self._known
        if known and edits == known[0] and all(map(Snapshot.matches, known[1], values)):
            return
        for (module, name), value in zip(self._tensors, values, strict=True):
            if holds_values(value) and value.isnan().any():
                raise FloatingPointError(
                    f"{type(module).__name__}'s {name} is NaN; check what last changed it"
                )
        self.program.set_constants(self.lowering.constants())
        self._known = edits, list(map(Snapshot, values))


class FusedState:
    """A batch's transient state in the kernel's own form."""

    def __init__(
        self, plan: Plan, compiled: Compiled, state: dict[str, Tensor], unrounded: dict[str, Tensor]
    ) -> None:
        self.plan, self.batch, self.compiled = plan, int(state[BATCH]), compiled
        self._simulation = compiled.simulation(self.batch)
        self._in_use = threading.RLock()  # Threads may be handed one block's state.
        memory = self._simulation.memory
        memory.clock = int(state[CLOCK])
        for key in plan.transient:
            name, value = compiled.names[key], state[key]
            laid_out = value.movedim(1, -1) if name in compiled.per_synapse else value
            memory.write(name, laid_out.flatten(1))
            if isinstance(memory, CpuMemory) and {f"{key}.stored", f"{key}.scale"} <= {*unrounded}:
                memory.write_factors(name, unrounded[f"{key}.stored"], unrounded[f"{key}.scale"])
        for name, population in compiled.lowering.populations.items():
            if f"{name}.history" in state:
                memory.write_history(population, state[f"{name}.history"])
        growing = {k: c.born for k, c in compiled.lowering.projections.items() if c.grows}
        self._births = {
            f"{name}.{BORN}": memory.arrays[born].copy_(state[f"{name}.{BORN}"])
            for name, born in growing.items()
        }

    def export(self) -> dict[str, Tensor]:
        memory = self._simulation.memory
        state = self.plan.bookkeeping(memory.clock, self.batch) | self._births
        for key in self.plan.transient:
            state[key] = self._in_public_shape(key, memory.read(self.compiled.names[key]))
        for name, population in self.compiled.lowering.populations.items():
            if population.history:
                state[f"{name}.history"] = memory.read_history(population)
        return state

    def unrounded(self) -> dict[str, Tensor]:
        """The CPU kernel keeps a trace as two factors, whose product `export` has to round."""
        memory, factors = self._simulation.memory, {}
        for key in self.plan.transient:
            if isinstance(memory, CpuMemory) and (pair := memory.factors(self.compiled.names[key])):
                factors[f"{key}.stored"], factors[f"{key}.scale"] = pair
        return factors

    def _in_public_shape(self, key: str, flat: Tensor) -> Tensor:
        """Unflatten the last dimension. The kernel keeps weights with their targets last."""
        variable = self.plan.variables[key]
        if variable.shape and (
            variable.name == "weight" or self.compiled.names[key] in self.compiled.per_synapse
        ):
            targets, *others = variable.shape
            return flat.unflatten(-1, (*others, targets)).movedim(-1, flat.ndim - 1)
        return flat.reshape((*flat.shape[:-1], *variable.shape))

    def run(self, request: Request) -> dict[str, Tensor]:
        self.compiled.refresh_constants()
        run = self._inputs(request)
        outputs, events = self._outputs(request, run)
        with self._in_use:
            with closing(self._simulation.play(run)) as chunks:
                for steps in chunks:
                    request.report(steps)
            self._check_for_nan(request)
        outputs.update({key: rows.joined() for key, rows in events.items()})
        return {probe.key: outputs[probe.key] for probe in request.probes}

    def _inputs(self, request: Request) -> Run:
        plan, lowering = self.plan, self.compiled.lowering
        run = Run(request.steps, plan.dt, request.generator, request.every, request.group)
        for name, link in plan.links.items():
            lowered = lowering.projections[name]
            run.weights[lowered.weight] = request.weights[name]
            if every := link.normalize_every(plan.dt):
                run.normalize_every[lowered.name] = every
        for name, population in self.compiled.with_learned_state:
            for variable, values in population._learned_values().items():
                run.learned[self.compiled.names[f"{name}.{variable}"]] = values
        for name, feed in request.feeds.items():
            run.feeds[lowering.feed_name(name)] = feed
        return run

    def _outputs(
        self, request: Request, run: Run
    ) -> tuple[dict[str, Tensor], dict[str, EventList]]:
        like, populations = self.plan.like, self.compiled.lowering.populations
        outputs, events = {}, {}
        for key, owner, kind, shape, window in request.probes:
            if kind == "events":
                events[key] = EventList(key, like.device)
                run.events.append((populations[owner], events[key].append))
            elif kind == "binned":
                outputs[key] = like.new_zeros(shape)
                run.binned.append((populations[owner], window, outputs[key]))
            else:
                variable = self.plan.variables[key]
                samples = 1 if variable.learned else self.batch
                out = like.new_zeros(shape[0], samples, math.prod(variable.shape))
                run.sampled.append((self.compiled.names[key], out))
                outputs[key] = self._in_public_shape(key, out[:, 0] if variable.learned else out)
        return outputs, events

    def _check_for_nan(self, request: Request) -> None:
        spoiled = self._simulation.spoiled_projection()
        if spoiled is not None:
            raise nan_error(f"{list(self.plan.links)[spoiled]}.weight")
        memory = self._simulation.memory
        if memory.may_hold_nan():
            for name, weight in request.weights.items():
                if weight.isnan().any():
                    raise nan_error(f"{name}.weight")
            for key, variable in self.plan.variables.items():
                name = self.compiled.names[key]
                if (
                    name in memory.arrays
                    and memory.read(name, math.prod(variable.shape)).isnan().any()
                ):
                    raise nan_error(key)
            for owner, population in self.compiled.lowering.populations.items():
                name = population.undefined_margin
                if name in memory.arrays and memory.read(name).isnan().any():
                    memory.arrays[name].zero_()
                    raise nan_error(f"the margin of {owner}")
