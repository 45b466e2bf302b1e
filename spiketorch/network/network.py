"""Building a network and running it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from typing import Any

import torch
from spiketorch_kernels import torch_internals
from spiketorch_kernels.network.ticks import TICKS
from torch import Tensor
from torch.distributions import Distribution

from spiketorch._core.constants import Constant, as_float_tensor
from spiketorch._core.reuse import note_use
from spiketorch._core.slots import Slot, refuse_recomputation
from spiketorch._core.tensors import default_device
from spiketorch._core.time import to_steps, to_ticks
from spiketorch._core.tracing import unsaved
from spiketorch.network import scheduling
from spiketorch.network._engine import runner
from spiketorch.network._engine.plan import Plan
from spiketorch.network._engine.plan_cache import Plans
from spiketorch.network.connecting import wire
from spiketorch.network.connectors.base import Connector, SparseConnector
from spiketorch.network.growth.methods import Growing
from spiketorch.network.injection import Injection
from spiketorch.network.inputs import Receiver, Schedule
from spiketorch.network.listing import distinct_delays
from spiketorch.network.population import Population, Slice
from spiketorch.network.projection import Projection
from spiketorch.network.recording import Recording
from spiketorch.network.spike_times import SpikeTimes
from spiketorch.neurons.base import Neuron
from spiketorch.neurons.sources import Source
from spiketorch.plasticity.base import Rule
from spiketorch.plasticity.normalize import Normalize
from spiketorch.synapses.base import Synapse
from spiketorch.synapses.exponential import Jump
from spiketorch.synapses.graded import GradedSynapse
from spiketorch.synapses.release import Release
from spiketorch.synapses.stimuli import Stimulus


class Network(Growing):
    """Populations joined by projections, simulated in steps of `dt` ms.

    Rules and homeostasis learn in `train()` mode and are frozen in `eval()`.

    Args:
        input: the source that receives `x` when the network is called as a layer.
        output: the population whose spikes that call returns, or its `v` if it never fires.

    Attributes:
        populations: by name.
        projections: by name.
        injections: by name.
    """

    # Users reach any constant through these, which a type checker cannot know.
    populations: Any
    projections: Any
    injections: Any

    def __init__(
        self, dt: float = 1.0, *, input: str | None = None, output: str | None = None
    ) -> None:
        super().__init__(dt)
        self.input, self.output = input, output
        self._plans = Plans()

    def add(
        self,
        name: str,
        neuron: Neuron | Source,
        size: int,
        *,
        initial: Mapping[str, Constant] | None = None,
    ) -> Population:
        """Add a population of `size` neurons or sources.

        Args:
            initial: values for its variables at rest, such as {"v": torch.rand(size)}.
        """
        self._check_new_name(name)
        learns = isinstance(neuron, Neuron) and neuron._decay_times
        if learns and any(other.neuron is neuron for other in self.populations.values()):
            raise ValueError(
                f"this {type(neuron).__name__} holds another population's learned state; "
                f"make a new one for {name!r}"
            )
        self.populations[name] = population = Population(name, neuron, size, initial or {})
        self._settle(population)
        return population

    def connect(
        self,
        pre: str | Population | Slice,
        post: str | Population | Slice,
        *,
        weight: Constant | Distribution,
        delay: Constant | Distribution | None = None,
        synapse: Synapse | None = None,
        rule: Rule | None = None,
        normalize: Normalize | None = None,
        release: Release | None = None,
        connector: Connector | SparseConnector | None = None,
        name: str | None = None,
    ) -> Projection:
        """Add a projection from `pre` to `post`: populations, their names, or slices of them.

        Args:
            weight: one number for all; a tensor in the connector's shape, by default [post, pre]
                as in `nn.Linear`; a `torch.distributions` object to draw from; or a torch or
                SciPy sparse matrix [post, pre], whose stored entries become the synapses.
                A tensor is copied into a buffer; an `nn.Parameter` is used as it is.
            delay: in ms, at least one step, which is the default; in any form that weights take.
                A distribution is drawn from again wherever it gives half a step or less.
            synapse: `Jump()` if None.
            rule: the plasticity rule, if any.
            normalize: the normalisation of each target's weights, if any.
            release: the short-term plasticity or the failures of transmission, if any.
            connector: `Dense()` if None.
            name: `"<pre>-><post>"` if None, with "#2" and so on added if that is taken.
        """
        source, target = self._slice(pre), self._slice(post)
        self._require_neurons(target.population)
        is_graded = isinstance(synapse, GradedSynapse)
        if not (is_graded or getattr(source.population.neuron, "spiking", True)):
            raise ValueError(
                f"'{source}' never fires, so only a graded synapse can be connected from it"
            )
        name = self._new_name(name, default=f"{source}->{target}")
        if isinstance(weight, float | list | tuple):
            weight = as_float_tensor(f"the weight of {name!r}", weight, self._like.dtype)
        wiring = wire(name, source, target, connector, weight, delay, self.dt)
        if isinstance(wiring.delay, Tensor) and wiring.delay.shape == (0,):
            wiring = wiring._replace(delay=self.dt)  # No synapse was drawn.
        synapse = Jump() if synapse is None else synapse
        parts: Any = {"synapse": synapse, "rule": rule, "normalize": normalize, "release": release}
        projection = Projection(name, source, target, wiring, **parts)
        distinct_delays(projection, self.dt)
        self.projections[name] = projection
        self._settle(projection)
        return projection

    def inject(
        self,
        post: str | Population,
        stimulus: Stimulus,
        *,
        synapse: Synapse | None = None,
        name: str | None = None,
    ) -> Injection:
        """Drive a population with an `InjectedCurrent`, `NoisyCurrent` or `PoissonBackground`.

        Args:
            synapse: the synapse that a `PoissonBackground`'s spikes arrive at; `Jump()` if None.
            name: `"-><post>"` if None, with "#2" and so on added if that is taken.
        """
        target = self._slice(post)
        self._require_neurons(target.population)
        if not target.is_whole:
            raise ValueError(
                "a stimulus drives a whole population, not a slice; to drive only some neurons, "
                "give its constants one value for each neuron, with zeros for the others"
            )
        name = self._new_name(name, default=f"->{target}")
        injection = Injection(name, target.population, stimulus, synapse)
        stimulus._check_step(self.dt)
        self.injections[name] = injection
        self._settle(injection)
        return injection

    def run(
        self,
        duration: float,
        inputs: Mapping[str, Constant | Schedule | SpikeTimes] | None = None,
        *,
        record: Iterable[str] = (),
        every: float | None = None,
        initial: Mapping[str, Constant] | None = None,
        batch: int | None = None,
        generator: torch.Generator | None = None,
        group: int | None = None,
        progress: bool = False,
    ) -> Recording:
        """Simulate `duration` ms, from rest unless inside `st.carry`.

        Args:
            inputs: rates or spikes by the name of their source, and currents by their injection's.
                A name like "exc.threshold" makes that constant follow the given values in this
                run; they take the same forms as rates.
            record: names like "exc.v". A population offers "spikes" [steps, batch, size],
                "count" [batch, size], "binned" [windows, batch, size], "events" (rows of step,
                sample and neuron) and its variables. A projection offers "weight" and the
                variables of its synapse and rule, and its release model's as
                "release.x". Variables are read as a step ends. A name like "exc[:100].v"
                records a slice of the neurons.
            every: the window of "binned", and the interval at which variables and weights are
                read, in ms; one step if None. Window k starts in the step nearest to k·`every`.
            initial: values to start from, by names like "exc.v".
            batch: the number of samples, if no input has a batch dimension.
            generator: the source of randomness; torch's default if None.
            group: the steps that neurons advance between two exchanges of spikes, at most the
                shortest delay from a neuron. It changes no result. Chosen for speed if None.
            progress: whether to show a progress bar.
        """
        if not isinstance(inputs, Mapping | None):
            raise TypeError("inputs must be a dict by population name, such as {'pixels': rates}")
        with unsaved():
            plan = self._plans.current(self)
        with self._plans.learning if plan.learns else nullcontext():
            return runner.run(
                plan,
                self._slot,
                steps=to_steps("duration", duration, self.dt, may_be_zero=True),
                inputs=[
                    (self._receiver(plan, name), given) for name, given in (inputs or {}).items()
                ],
                record=record,
                every=TICKS if every is None else to_ticks("every", every, self.dt),
                initial=initial or {},
                batch=batch,
                generator=generator,
                group=group,
                progress=progress,
            )

    def forward(self, x: Tensor) -> Tensor:
        """Feed `x`, [steps, batch, size], to `input`, and return the same steps of `output`."""
        if self.input is None or self.output is None:
            raise ValueError(
                "to call a network as a layer, build it as st.Network(input=..., output=...); "
                "otherwise use net.run"
            )
        if x.ndim != 3:
            raise ValueError(f"a network takes [steps, batch, size], not {list(x.shape)}")
        if torch_internals.is_exporting():
            raise RuntimeError(
                "an st.Network cannot pass torch.export, since its run is not a graph of tensor "
                "operators; save it with torch.save, or convert it with st.nir.export"
            )
        fires = getattr(self._population(self.output).neuron, "spiking", True)
        key = f"{self.output}.{'spikes' if fires else 'v'}"
        run = torch.compiler.disable(self.run) if torch.compiler.is_compiling() else self.run
        if (slot := self._slot) is not None:
            refuse_recomputation()
            note_use(self, slot, x)
        return run(len(x) * self.dt, {self.input: x}, record=[key])[key]

    def _sample_rest(self, slot: Slot) -> dict[str, tuple[Tensor | float, int]]:
        plan, state = self._plans.current(self), slot.tensors()
        rest = plan.resting_state(1)
        in_flight = {key: (rest.get(key, 0.0), 1) for key in state if key.endswith(".history")}
        return {**{key: (rest[key], 0) for key in plan.transient if key in state}, **in_flight}

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        if self._like.is_meta and args[0].get("assign_to_params_buffers"):
            # The one tensor that no `state_dict` holds follows the others off the meta device.
            own = [x for key, x in state_dict.items() if key.startswith(prefix) and x.ndim]
            device = own[0].device if own else default_device()
            self._like = torch.empty_like(self._like, device=device)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _settle(self, part: Population | Projection | Injection) -> None:
        """Bring a new part to the network's mode and device; float64 in either wins."""
        if not self.training:
            part.eval()
        if self._like.device.type != "cpu":
            part.to(self._like.device)
        if self._like.dtype == torch.float64:
            part.double()
        elif isinstance(part, Projection) and part.weight.dtype == torch.float64:
            self.double()

    def _population(self, name: str) -> Population:
        if name not in self.populations:
            known = ", ".join(self.populations) or "none yet; use net.add"
            raise ValueError(f"there is no population {name!r}; there are: {known}")
        return self.populations[name]

    def _receiver(self, plan: Plan, name: str) -> Receiver:
        if "." in str(name):
            return scheduling.find(self, name)
        return plan.injections.get(name) or plan.populations.get(name) or self._population(name)

    def _slice(self, neurons: str | Population | Slice) -> Slice:
        if not isinstance(neurons, Population | Slice):
            return self._population(neurons)[:]
        part = neurons if isinstance(neurons, Slice) else neurons[:]
        if self._population(part.population.name) is not part.population:
            raise ValueError(f"'{part}' belongs to another network; take it from net.populations")
        return part

    @staticmethod
    def _require_neurons(population: Population) -> None:
        if not isinstance(population.neuron, Neuron):
            raise ValueError(
                f"{population.name!r} is a source and takes no synapses; connect from it instead"
            )

    def _new_name(self, name: str | None, default: str) -> str:
        if name is None:
            name, repeats = default, 1
            while name in self.projections or name in self.injections:
                repeats += 1
                name = f"{default}#{repeats}"
        self._check_new_name(name)
        return name

    def _check_new_name(self, name: str) -> None:
        if not isinstance(name, str) or not name or "." in name:
            raise ValueError(f"a name must be a non-empty string without a dot, not {name!r}")
        if name in self.projections or name in self.injections or hasattr(self.populations, name):
            raise ValueError(f"the name {name!r} is taken; choose another")
