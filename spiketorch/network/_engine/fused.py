"""The cpu and triton engines: hands a run to generated kernels, and brings the results back."""

from __future__ import annotations

import math
import threading
from contextlib import closing
from functools import partial
from typing import Any

from spiketorch_kernels.cpu import pages
from spiketorch_kernels.cpu.network import simulation as cpu
from spiketorch_kernels.cpu.network import taping
from spiketorch_kernels.expr.trace import UntraceableError
from spiketorch_kernels.network.backend import Program
from spiketorch_kernels.network.description import Binned, Run, Sampled
from torch import Tensor

from spiketorch._core.constants import holds_values
from spiketorch._core.memory_guard import require_synapse_memory
from spiketorch._core.snapshot import Snapshot
from spiketorch.network._engine import pools
from spiketorch.network._engine.lowering import PLAIN, Lowering, Variant
from spiketorch.network._engine.plan import BATCH, BORN, CLOCK, Plan, nan_error
from spiketorch.network._engine.probing import EventList
from spiketorch.network._engine.request import Request
from spiketorch.network._engine.rewriting import changes_of
from spiketorch.network.listing import list_for_compiler
from spiketorch.network.weight_store import by_source


class Compiled:
    """A plan's kernels for one backend."""

    def __init__(self, plan: Plan, backend: str, variant: Variant = PLAIN) -> None:
        if isinstance(plan.lowering, Exception):
            raise plan.lowering
        self.backend = backend
        self.identity = object()
        """Stands for this where a reference would keep the network alive."""
        self._plan = plan
        self._pools = pools.find(plan) if backend == "cpu" and variant == PLAIN else []
        self.lowering: Lowering = plan.lowering
        if self._pools or variant != PLAIN:
            self.lowering = Lowering.of(plan, self._pools, variant)
        for name, link in plan.links.items():
            if link.tied_to and backend != "cpu":
                raise UntraceableError("two projections that share a learning weight")
            if link.layout == "indexed":
                if link.sides or link.projection.rule or link.delay_index is not None:
                    # The back ends sort these synapses into further lists.
                    require_synapse_memory(link.projection.synapse_count, bytes_each=40)
                synapses = list_for_compiler(link.projection, link.delay_index, link.kept)
                self.lowering.projections[name].synapses = synapses
        self.program: Program
        if variant.differentiable:
            self.program = taped = taping.Program(self.lowering.network, plan.like.dtype)
            # Whatever cannot be differentiated shows now, while the reference can still step in.
            constants = self.lowering.constants(keeps_graph=True)
            taped.reverse(frozenset(k for k, value in constants.items() if value.requires_grad))
        elif backend == "cpu":
            self.program = cpu.Program(self.lowering.network, plan.like.dtype)
        else:
            from spiketorch_kernels.gpu.network import simulation as gpu  # It imports Triton.

            self.program = gpu.Program(self.lowering.network, plan.like.dtype, plan.like.device)
        self.names = {key: self.lowering.kernel_name(key) for key in plan.variables}
        traces = [t for c in self.lowering.projections.values() for t in c.traces.items()]
        self.per_synapse = {name for name, trace in traces if trace.side == "synapse"}
        self.with_learned_state = [(k, p) for k, p in plan.populations.items() if p._learned()]
        owners = {**plan.populations, **{k: link.projection for k, link in plan.links.items()}}
        learned = ((key, v.owner) for key, v in plan.variables.items() if v.learned)
        self.held = [(key, self.names[key]) for key, owner in learned if owners[owner]._holds]
        self._modules = [part.module for part in self.lowering.parts]
        self._tensors = [
            (module, name)
            for module in self._modules
            for name, value in (module._constant_values() | module._children_tensors()).items()
            if isinstance(value, Tensor)
        ]
        self._known: tuple[list[int], list[Snapshot]] | None = None

    def is_current(self) -> bool:
        """An edit of a constant may part projections that were alike."""
        if not self._pools or (self._known and self._edits() == self._known[0]):
            return True
        return pools.still_hold(self._plan, self._pools)

    def _edits(self) -> list[int]:
        return [module._number_edits for module in self._modules]

    def refresh_constants(self) -> None:
        edits = self._edits()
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


def _tell_all(listeners: list[EventList], rows: Tensor) -> None:
    for listener in listeners:
        listener.append(rows)


class FusedState:
    """A batch's transient state in the kernel's own form."""

    def __init__(
        self, plan: Plan, compiled: Compiled, state: dict[str, Tensor], unrounded: dict[str, Tensor]
    ) -> None:
        self.plan, self.batch, self.compiled = plan, int(state[BATCH]), compiled
        self.simulation = compiled.program.simulation(self.batch)
        self._in_use = threading.RLock()  # Threads may be handed one block's state.
        memory = self.simulation.memory
        memory.clock = int(state[CLOCK])
        for key in plan.transient:
            name, value = compiled.names[key], state[key]
            laid_out = value.movedim(1, -1) if name in compiled.per_synapse else value
            own = (k for k in unrounded if k.startswith(f"{key}."))
            memory.write(name, laid_out.flatten(1), {k[len(key) + 1 :]: unrounded[k] for k in own})
        for name, population in compiled.lowering.senders.items():
            if f"{name}.history" in state:
                memory.write_history(population, state[f"{name}.history"])
        growing = {k: c.born for k, c in compiled.lowering.projections.items() if c.grows}
        self._births = {
            f"{name}.{BORN}": memory.arrays[born].copy_(state[f"{name}.{BORN}"])
            for name, born in growing.items()
        }

    @property
    def clock(self) -> int:
        return self.simulation.memory.clock

    def export(self) -> dict[str, Tensor]:
        memory = self.simulation.memory
        state = self.plan.bookkeeping(memory.clock, self.batch) | self._births
        for key in self.plan.transient:
            state[key] = self._in_public_shape(key, memory.read(self.compiled.names[key]))
        for name, population in self.compiled.lowering.senders.items():
            if population.history:
                state[f"{name}.history"] = memory.read_history(population)
        return state

    def unrounded(self) -> dict[str, Tensor]:
        exact = self.simulation.memory.unrounded
        parts = ((key, exact(self.compiled.names[key])) for key in self.plan.transient)
        return {f"{key}.{name}": value for key, each in parts for name, value in each.items()}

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
            with closing(self.simulation.play(run)) as chunks:
                for steps in chunks:
                    request.report(steps)
            self._check_for_nan(request)
            self._hand_over_changes(request, run)
        outputs.update({key: rows.joined() for key, rows in events.items()})
        return {probe.key: outputs[probe.key] for probe in request.probes}

    def _hand_over_changes(self, request: Request, run: Run) -> None:
        memory = self.simulation.memory
        for key, name in self.compiled.held:
            if name in run.changes:
                request.changes[key] = self._in_public_shape(key, run.changes[name])
            elif (summed := changes_of(name)) in memory.arrays:
                request.changes[key] = memory.read(summed).sum(0)
                memory.arrays[summed].zero_()

    def _inputs(self, request: Request) -> Run:
        plan, lowering = self.plan, self.compiled.lowering
        run = Run(request.steps, plan.dt, request.generator, request.every, request.group)
        run.keeps_state = request.keeps_state
        for name, link in plan.links.items():
            lowered = lowering.projections[name]
            run.weights[lowered.weight] = request.weights[name]
            if lowered.tables:
                for table, x in zip(
                    lowered.tables, link.projection._release_tables().values(), strict=True
                ):
                    run.weights[table] = by_source(x.detach()).to(plan.like).contiguous()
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
        listeners: dict[str, list[EventList]] = {}
        for probe in request.probes:
            key, owner, kind, shape, window = probe[:5]
            if kind == "events":
                events[key] = EventList(probe, like.device)
                listeners.setdefault(owner, []).append(events[key])
            elif kind == "binned":
                outputs[key] = pages.fresh(like.new_empty(shape)).zero_()
                run.binned.append(Binned(populations[owner], window, outputs[key], probe.first))
            else:
                variable = self.plan.variables[probe.variable]
                samples = 1 if variable.learned else self.batch
                size = shape[-1] if probe.neurons else math.prod(variable.shape)
                out = like.new_zeros(shape[0], samples, size)
                run.sampled.append(Sampled(self.compiled.names[probe.variable], out, probe.first))
                out = out[:, 0] if variable.learned else out
                outputs[key] = out if probe.neurons else self._in_public_shape(key, out)
        run.events += [(populations[k], partial(_tell_all, each)) for k, each in listeners.items()]
        return outputs, events

    def _check_for_nan(self, request: Request) -> None:
        spoiled = self.simulation.spoiled_projection()
        if spoiled is not None:
            raise nan_error(f"{list(self.plan.links)[spoiled]}.weight")
        memory = self.simulation.memory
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
