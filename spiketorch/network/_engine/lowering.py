"""Traces a network's modules into the compiler's description of it."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, Literal, NamedTuple

import torch
from spiketorch_kernels.expr import graph, resolution
from spiketorch_kernels.expr.trace import Symbol, UntraceableError
from spiketorch_kernels.network import description as compiler
from torch import Tensor

from spiketorch._core.constants import broadcasts
from spiketorch._core.dynamics import Dynamics, Updates
from spiketorch._core.tracing import (
    ZERO,
    D,
    arguments,
    blaming,
    nodes,
    real_node,
    repeatably,
    symbol_name,
    symbolic,
    variables,
)
from spiketorch.network._engine import rewriting
from spiketorch.network._engine.link import WAITED, Link
from spiketorch.network._engine.plan import Plan
from spiketorch.network.connectors.convolution import Convolution
from spiketorch.network.injection import step_stages
from spiketorch.network.population import Population, per_neuron_constants, shape_of
from spiketorch.network.scheduling import ScheduledConstant
from spiketorch.network.weight_store import stored_weight, typical_size
from spiketorch.neurons.base import Neuron
from spiketorch.neurons.sources import Input
from spiketorch.plasticity.base import Rule, Side
from spiketorch.plasticity.normalize import Normalize
from spiketorch.surrogate import with_slope
from spiketorch.synapses.base import Drive
from spiketorch.synapses.graded import GradedSynapse
from spiketorch.synapses.modulator import Modulator
from spiketorch.synapses.release import Release


class _Part(NamedTuple):
    prefix: str
    module: Dynamics
    size: int
    owner: str


class Variant(NamedTuple):
    """What a run needs of its kernels, beyond the plan."""

    differentiable: bool = False
    scheduled: tuple[ScheduledConstant, ...] = ()


PLAIN = Variant()


class Lowering:
    """Kernel names are made from positions, so networks of one structure share a kernel."""

    def __init__(
        self, plan: Plan, pools: Sequence[Sequence[str]] = (), variant: Variant = PLAIN
    ) -> None:
        """Each of the `pools` names projections that share an inbox and their synapses' state."""
        self._plan, self._differentiable = plan, variant.differentiable
        self._rest: dict[graph.Node, graph.Node] = {}
        self.parts: list[_Part] = []
        self.populations = {
            name: self._population(f"p{index}", population)
            for index, (name, population) in enumerate(plan.populations.items())
        }
        self.senders = self.populations | {
            name: self._graded_sources(f"p{index}", name, link)
            for index, (name, link) in enumerate(plan.graded.items(), start=len(self.populations))
        }
        """All that have a history."""
        self.projections = {
            name: self._projection(f"c{index}", link)
            for index, (name, link) in enumerate(plan.links.items())
        }
        for index, pool in enumerate(pools):
            for name in pool:
                self.projections[name].pool = f"g{index}"
        self.injections = {name: f"s{index}" for index, name in enumerate(plan.injections)}
        for name, population in plan.populations.items():
            if isinstance(population.neuron, Neuron):
                self._trace_neuron(name, population.neuron)
        for name, link in plan.links.items():
            self._trace_plasticity(name, link)
            if link.projection.release is not None:
                self._trace_release(name, link, link.projection.release)
        self._fed = dict(self.injections)
        for constant in variant.scheduled:
            self._schedule(constant)
        self.network = compiler.Network(
            list(self.senders.values()), list(self.projections.values()), set()
        )
        self._used = set(graph.names([*self.network.nodes, *self._rest.values()], "constant"))
        self.network.tensor_constants = {
            k for k, x in self._values().items() if getattr(x, "ndim", 0)
        }

    @classmethod
    def of(
        cls, plan: Plan, pools: Sequence[Sequence[str]] = (), variant: Variant = PLAIN
    ) -> Lowering:
        parts = [part for part, _, _ in plan.parts()]
        return repeatably(lambda: cls(plan, pools, variant), parts)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Lowering) and self.network == other.network

    def is_too_slow_for_float32(self) -> bool:
        constants = self._values() | self.weight_sizes()
        return any(probe.needs_float64(constants) for probe in self._probes)

    def weight_sizes(self) -> dict[str, float]:
        """Each learning weight's typical size as it is now, which the probes take as a constant."""
        links = self._plan.links
        return {c.weight: typical_size(links[k].projection) for k, c in self._learning.items()}

    @cached_property
    def _learning(self) -> dict[str, compiler.Projection]:
        return {name: c for name, c in self.projections.items() if c.rule_learns and c.weights}

    @cached_property
    def _probes(self) -> list[resolution.Probe]:
        rest = tuple(self._rest.items())
        probes = [
            resolution.flow(graph.variable(name), new, rest)
            for population in self.network.populations
            for name, new in population.advance.items()
            if name in population.state
        ]
        for c in self._learning.values():
            old = graph.variable(c.weight)
            point = ((old, graph.constant(c.weight)),)
            news = [updates[c.weight] for updates in (c.on_pre, c.on_post) if c.weight in updates]
            if c.drift is not None:
                news.append(graph.apply("add", old, c.drift))
                probes.append(resolution.flow(old, news[-1], point))
            probes.append(resolution.jumps(old, tuple(news), point))
        return probes

    def kernel_name(self, key: str) -> str:
        owner, name, _, _ = self._plan.variables[key]
        if owner in self.populations:
            return f"{self.populations[owner].name}_{name}"
        if owner in self.injections:
            return f"{self.injections[owner]}_{name}"
        projection = self.projections[owner]
        if f"{projection.pre.name}_{name}" in projection.pre.state and owner in self._plan.graded:
            return f"{projection.pre.name}_{name}"
        special = {"weight": projection.weight, WAITED: projection.waited}
        return special.get(name) or symbol_name(projection.name, name)

    def feed_name(self, name: str) -> str:
        """What the kernel calls the input of a source, an injection or a constant."""
        return self._fed.get(name) or self.populations[name].name

    def constants(self, keeps_graph: bool = False) -> dict[str, Tensor]:
        """The present value of every constant that the kernels read, in float64."""
        values = {
            name: torch.as_tensor(value, dtype=torch.float64, device="cpu")
            for name, value in self._values().items()
            if name in self._used
        }
        return values if keeps_graph else {name: x.detach() for name, x in values.items()}

    def by_module(self, constants: dict[str, Tensor]) -> dict[tuple[Dynamics, str], Updates]:
        """Values by the kernel's names, as `Plan.replaced` takes them."""
        replaced: dict[tuple[Dynamics, str], Updates] = {}
        for prefix, module, _, owner in self.parts:
            names = {path: symbol_name(prefix, path) for path in arguments(module)}
            own = {path: constants[name] for path, name in names.items() if name in constants}
            # A graded synapse is traced twice, and both uses of a constant have their share.
            for path, value in replaced.get((module, owner), {}).items():
                own[path] = (own[path] + value) / 2 if path in own else value
            replaced[module, owner] = own
        return replaced

    def _values(self) -> dict[str, Any]:
        values: dict[str, Any] = {"dt": self._plan.dt}
        for prefix, module, size, owner in self.parts:
            is_shared = isinstance(module, Rule | Normalize | Release)
            for name, value in per_neuron_constants(module, size, owner).items():
                # A population that shrinks to one neuron keeps its kernel.
                if size == 1 and isinstance(value, Tensor) and not is_shared:
                    value = value.reshape(getattr(module, name).shape[:1])
                values[f"{prefix}_{name}"] = value
            for path, tensor in module._children_tensors().items():
                if (name := symbol_name(prefix, path)) not in self._used:
                    continue
                if not broadcasts(tensor.shape, (size,)):
                    raise ValueError(
                        f"{type(module).__name__}'s {path} in {owner!r} has shape "
                        f"{list(tensor.shape)}, which does not broadcast to [{size}]"
                    )
                values[name] = tensor.reshape(()) if tensor.numel() == 1 else tensor
        return values

    def _symbolic(self, module: D, prefix: str, size: int, owner: str) -> D:
        self.parts.append(_Part(prefix, module, size, owner))
        twin = symbolic(module, prefix)
        if isinstance(module, Neuron):
            with blaming(module), suppress(UntraceableError):  # A run works it out with tensors.
                rest = nodes(prefix, twin.initial_state())
                self._rest.update({graph.variable(name): node for name, node in rest.items()})
        return twin

    def _population(self, name: str, population: Population) -> compiler.Population:
        kind: Literal["neuron", "poisson", "given"] = "neuron"
        if not isinstance(population.neuron, Neuron):
            kind = "given" if isinstance(population.neuron, Input) else "poisson"
        history, (channels, *maps) = self._plan.history[population.name], shape_of(population.size)
        return compiler.Population(name, kind, population.size, history, channels if maps else 1)

    def _graded_sources(self, p: str, name: str, link: Link) -> compiler.Population:
        origin, module = self.populations[link.pre.name], link.projection.synapse
        assert isinstance(module, GradedSynapse)
        lowered = compiler.Population(p, "graded", origin.size, self._plan.history[name])
        synapse = self._symbolic(module, f"{p}s", link.post.size, name)
        own, pre = variables(p, module._at_source), variables(origin.name, link.pre._transient())
        with blaming(synapse):
            updates, sent = synapse._send(own, pre, Symbol(graph.variable(lowered.origin_fired)))
            lowered.advance, lowered.sent = nodes(p, updates), real_node(sent)
        lowered.origin, lowered.state = origin, [symbol.node.name for symbol in own.values()]
        if self._differentiable:
            spike = {graph.variable(lowered.origin_fired): graph.variable(origin.sent_name)}
            lowered.smooth_state = list(lowered.state)
            lowered.smooth_step = {
                k: graph.substitute(x, spike) for k, x in lowered.advance.items()
            }
            lowered.smooth_sent = graph.substitute(lowered.sent, spike)
        return lowered

    def _trace_release(self, name: str, link: Link, module: Release) -> None:
        """To a kernel, it is one more presynaptic part of a rule."""
        if self._differentiable:
            raise UntraceableError("a release model whose gradients are needed")
        lowered, prefix = self.projections[name], f"{self.projections[name].name}_release_"
        release = self._symbolic(module, f"{lowered.name}e", 1, name)
        tables = {k: symbol_name(f"{lowered.name}e", k) for k in link.projection._release_tables()}
        vars(release).update({k: Symbol(graph.variable(table)) for k, table in tables.items()})
        waited, step = graph.variable(lowered.waited), graph.variable(compiler.CHUNK_STEP)
        elapsed: Any = Symbol(graph.apply("add", waited, step))
        with blaming(release):
            state = variables(prefix, module._initial)
            updates, factor = release._arrive(state, elapsed * release.dt)
            released = graph.apply("add", graph.variable(lowered.released), real_node(factor))
            lowered.on_pre |= nodes(prefix, updates) | {lowered.released: released}
        lowered.on_pre[lowered.waited] = graph.apply("neg", step)
        lowered.traces[lowered.waited] = compiler.Trace("pre", graph.ONE)
        side: Side = "synapse" if link.releases_by_synapse else "pre"
        lowered.traces |= {x.node.name: compiler.Trace(side, graph.ONE) for x in state.values()}
        lowered.tables, lowered.releases_by_synapse = [*tables.values()], link.releases_by_synapse

    def _projection(self, name: str, link: Link) -> compiler.Projection:
        projection = link.projection
        weight, window = stored_weight(projection), None
        weight = weight.expand(projection._shape) if link.releases_by_synapse else weight
        if link.layout == "convolution":
            assert isinstance(projection.connector, Convolution)
            window = projection.connector._window(*(span.start for span in projection._spans))
        return compiler.Projection(
            name,
            self.senders.get(projection.name) or self.populations[projection.pre],
            self.populations[projection.post],
            link.layout,
            link.delays,
            weights=weight.numel(),
            shares_weight=weight.ndim == 0,
            filters=projection._shape[0] if projection._ties_weights else None,
            grows=projection._grows,
            is_matrix=projection._layout == "dense" and link.kept is None,
            is_tied=link.tied_to is not None,
            window=window,
            holds=projection._holds,
        )

    def _trace_neuron(self, name: str, module: Neuron) -> None:
        lowered = self.populations[name]
        p = lowered.name
        neuron = self._symbolic(module, p, lowered.size, name)
        state = variables(p, [*neuron._initial, *neuron._decay_times])
        lowered.state = [f"{p}_{variable}" for variable in neuron._initial]
        lowered.learned = {
            f"{p}_{k}": real_node(neuron._decay_factor(k)) for k in neuron._decay_times
        }
        holds = self._plan.populations[name]._holds
        lowered.learning = neuron.training and bool(lowered.learned) and not holds
        lowered.sums_batch = neuron.reduction == "sum"

        drives: dict[str, Drive] = {}
        for link_name, projection in self.projections.items():
            if projection.post is not lowered:
                continue
            if (owner := projection.pool or projection.name) not in drives:
                updates, drives[owner] = self._trace_synapse(link_name, owner, state["v"])
                lowered.advance.update(updates)
                kept = self._plan.links[link_name].projection.synapse._initial
                lowered.state += [f"{owner}_{variable}" for variable in kept]
            if projection.pool:
                projection.tracked = self._trace_synapse(link_name, projection.name, state["v"])[0]
        for injection_name, injection in self._plan.injections.items():
            if injection.post == name:
                drives[self.injections[injection_name]] = self._trace_injection(
                    injection_name, lowered, state["v"]
                )

        with blaming(neuron):
            updates, margin = neuron._advance(state, list(drives.values()), ZERO)
            lowered.advance.update(nodes(p, updates))
            if self._differentiable:
                self._trace_smooth_step(name, neuron, state | updates, margin)
            if margin is not None:
                if neuron.surrogate.smooth:
                    raise UntraceableError("its spike function is smooth, so it has no events")
                lowered.margin = real_node(margin)
                lowered.on_spike = nodes(p, neuron._after_spike(state))
                rewriting.keep_undefined_margin(lowered)
        if not lowered.learning:
            for frozen in lowered.learned:
                rewriting.freeze(lowered, frozen, sums_changes=holds and neuron.training)

    def _schedule(self, constant: ScheduledConstant) -> None:
        own = (k for k in self.parts if (k.module, k.owner) == (constant.module, constant.owner))
        name, fed = f"{next(own).prefix}_{constant.constant}", f"s{len(self._fed)}"
        rewriting.feed_constant(self.populations[constant.population], name, fed)
        self._fed[constant.name] = fed

    def _trace_smooth_step(self, name: str, neuron: Neuron, state: Updates, margin: Any) -> None:
        """The reset is mixed in by the spike, which has the surrogate's slope."""
        lowered, p = self.populations[name], self.populations[name].name
        step = dict(lowered.advance)
        if lowered.learning and step.keys() & lowered.learned.keys():
            raise UntraceableError("its gradients are needed while it learns between spikes")
        if margin is not None:
            surrogate = self._symbolic(neuron.surrogate, f"{p}u", lowered.size, name)
            fired: Any = Symbol(graph.variable(lowered.sent_name))
            spike = with_slope(fired, margin, surrogate.derivative(surrogate._lent(margin)))
            after = nodes(p, neuron._after_spike(state))
            drawn = {node for node in graph.walk(after.values()) if node.op in graph.RANDOM_OPS}
            if drawn - set(graph.walk(step.values())):
                raise UntraceableError("its gradients are needed, and its reset is random")
            step |= nodes(p, neuron._reset(state, spike, margin))
            lowered.smooth_sent = real_node(spike)
        lowered.smooth_state = list(lowered.state)
        lowered.smooth_step = {k: node for k, node in step.items() if k in lowered.state}

    def _trace_synapse(self, name: str, owner: str, v: Any) -> tuple[compiler.Updates, Drive]:
        """`owner` is the kernel's name for the projection, or for its pool."""
        link = self._plan.links[name]
        synapse = self._symbolic(link.projection.synapse, f"{owner}s", link.post.size, name)
        arriving: Any = Symbol(graph.variable(f"inbox_{owner}"))
        if (bias := link.projection._bias) is not None:
            arriving = arriving + self._symbolic(bias, f"{owner}b", link.post.size, name).value
        with blaming(synapse):
            updates, drive = synapse._step(variables(owner, synapse._initial), arriving, v)
            return nodes(owner, updates), drive

    def _trace_injection(self, name: str, lowered: compiler.Population, v: Any) -> Drive:
        injection, s = self._plan.injections[name], self.injections[name]
        stages = [
            self._symbolic(stage, f"{s}x{index}", lowered.size, name)
            for index, stage in enumerate(injection._stages())
        ]
        given: Any = ZERO
        if injection.stimulus._takes_input:
            lowered.inputs.append(s)
            given = Symbol(graph.variable(s))
        with blaming(stages[-1]):
            updates, drive = step_stages(stages, variables(s, injection._transient()), given, v)
            lowered.advance.update(nodes(s, updates))
        lowered.state += [f"{s}_{variable}" for variable in injection._transient()]
        return drive

    def _trace_plasticity(self, name: str, link: Link) -> None:
        lowered = self.projections[name]
        c = lowered.name
        weight: Any = Symbol(graph.variable(lowered.weight))
        if link.projection.rule is not None:
            rule = self._symbolic(link.projection.rule, f"{c}r", 1, name)
            lowered.sums_batch = rule.reduction == "sum"
            lowered.traces = {
                f"{c}_{trace}": compiler.Trace(side, real_node(rule._decay_factor(trace)))
                for trace, side in rule._sides.items()
            }
            with blaming(rule):
                lowered.on_pre = self._trace_rule_part(lowered, link, rule, "pre")
                lowered.on_post = self._trace_rule_part(lowered, link, rule, "post")
                lowered.bound = real_node(rule.bound(rule._lent(weight)))
                if rule._followed:
                    self._trace_following(lowered, link, rule)
                drift = rule.drift(rule._shown({**variables(c, rule._initial), "w": weight}))
                if drift is not None and rule.training:
                    lowered.drift = real_node(drift)
        if link.projection.normalize is not None and link.projection.normalize.training:
            normalize = self._symbolic(link.projection.normalize, f"{c}n", 1, name)
            total: Any = Symbol(graph.variable(lowered.total))
            with blaming(normalize):
                lowered.norm_term = real_node(normalize.term(weight))
                lowered.norm_factor = real_node(normalize.factor(total))

    def _trace_following(self, lowered: compiler.Projection, link: Link, rule: Rule) -> None:
        """To a kernel, what a rule follows is more state of the target."""
        post = lowered.post
        integrated = {
            name: Symbol(post.advance.get(old.node.name, old.node))
            for name, old in variables(post.name, link.post._transient()).items()
        }
        fired = Symbol(graph.apply("le", graph.ZERO, post.margin or graph.literal(-1)))
        modulator = ZERO
        for name, other in self.projections.items():
            synapse = self._plan.links[name].projection.synapse
            if other.post is post and isinstance(synapse, Modulator):
                modulator = modulator + Symbol(graph.variable(other.inbox))
        own = variables(lowered.name, rule._followed)
        post.advance.update(nodes(lowered.name, rule._follow(own, integrated, fired, modulator)))
        post.state += [symbol.node.name for symbol in own.values()]

    @staticmethod
    def _trace_rule_part(
        lowered: compiler.Projection, link: Link, rule: Rule, side: Side
    ) -> compiler.Updates:
        traces = variables(lowered.name, rule._initial)
        post = variables(lowered.post.name, [*link.post._transient(), *link.post._learned()])
        updates = rule._respond(side, {**traces, "w": Symbol(graph.variable(lowered.weight))}, post)
        weight = updates.pop("w", None)

        own = [name for name, trace_side in rule._sides.items() if trace_side == side]
        visible = [traces[name] for name in own]
        if side == "post":
            visible += [*post.values(), *(traces[name] for name in rule._followed)]
        for name in updates.keys() & own:
            read = graph.names([real_node(updates[name])], "variable")
            if set(read) - {symbol.node.name for symbol in visible}:
                raise rule._mixed_sides(name)

        result = nodes(lowered.name, updates)
        if weight is not None and rule.training:
            result[lowered.weight] = real_node(weight)
        return result
