"""The layer itself: its checks, and the order of a call."""

from __future__ import annotations

import math
import threading
import warnings
from typing import Any, ClassVar, Literal

import torch
from spiketorch_kernels import torch_internals
from spiketorch_kernels.network.ticks import repeat_at
from torch import Tensor, nn

from spiketorch._core.constants import HasConstants
from spiketorch._core.observers import observers
from spiketorch._core.options import one_of
from spiketorch._core.precision import widest_float
from spiketorch._core.reuse import note_use
from spiketorch._core.slots import Slot, Stateful, refuse_recomputation
from spiketorch._core.tensors import present
from spiketorch._core.time import to_ticks
from spiketorch.layers import synaptic
from spiketorch.layers.plastic import checks, gradient, updates
from spiketorch.layers.plastic.circuit import LINK, NEURON, Circuit, Design
from spiketorch.network._engine.fused import FusedState
from spiketorch.network._engine.plan import CLOCK
from spiketorch.network.weight_store import keep_weight, require_learnable_weight
from spiketorch.neurons.base import Neuron
from spiketorch.plasticity.base import Rule
from spiketorch.plasticity.normalize import Normalize

_CIRCUITS_KEPT = 4


class _Workshop:
    """What a layer builds as it runs. Copies and pickles start without it."""

    def __init__(self) -> None:
        self.circuits: list[Circuit] = []
        self.turn = threading.RLock()
        self.silence = checks.Silence()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Workshop, ()

    def circuit(self, design: Design, weight: Tensor) -> Circuit:
        for circuit in self.circuits:
            if circuit.design == design:
                return circuit
        with torch.inference_mode(False):
            built = Circuit(design, weight.detach().clone())
        self.circuits = [built, *self.circuits][:_CIRCUITS_KEPT]
        return built


class Plastic(HasConstants, Stateful):
    """A linear or convolutional layer with its neurons, whose weights learn by a local rule.

    It maps spikes [T, B, in_features] or [T, B, C, H, W] to the neurons' spikes, with no delay. It
    learns in `train()` mode. Each call starts from rest, unless it is inside `st.carry`.

        layer = st.Plastic(nn.Linear(784, 400, bias=False), st.LIF(20.0), rule=st.PairSTDP())
        spikes = layer(x)

    Args:
        connection: an `nn.Linear` or `nn.Conv2d`, or spiketorch's own. Its `weight` is what the
            rule changes, and backpropagation never does. A bias arrives in every step.
        neuron: any neuron, with one synapse or none. A learned variable, such as the threshold of
            `HomeostaticLIF`, has a value for each neuron of the output.
        rule: any plasticity rule.
        normalize: the normalisation of each neuron's or filter's weights, if any.
        inhibition: by how much a spike lowers the voltage of its rivals, one step later. These are
            all other neurons, or in a convolution the other maps at the same position.
        update: when the weights change. With "step" they change at every spike, and no gradient
            passes while they learn. With "call" the updates are summed, and applied when the call
            ends. With "grad" that sum is subtracted from `weight.grad`, for an optimiser to apply.
            The last two run samples on all threads, pass gradients on to the input, and work under
            `DistributedDataParallel`.

    Attributes:
        last_backend: the backend that ran the latest call.
    """

    inhibition: float
    last_backend: str | None = None
    _option_checks: ClassVar = {
        "connection": checks.connection,
        "neuron": checks.part(Neuron, "st.LIF()"),
        "rule": checks.part(Rule, "st.PairSTDP()"),
        "normalize": checks.part(Normalize | None, "st.Normalize(1.0, every=100.0)"),
        "update": one_of("step", "call", "grad"),
    }

    def __init__(
        self,
        connection: nn.Linear | nn.Conv2d,
        neuron: Neuron,
        *,
        rule: Rule,
        normalize: Normalize | None = None,
        inhibition: float = 0.0,
        update: Literal["step", "call", "grad"] = "step",
    ) -> None:
        super().__init__()
        self.connection, self.neuron, self.rule = connection, neuron, rule
        self.normalize, self.update = normalize, update
        self.constant("inhibition", inhibition, at_least=0, single=True)
        self._workshop, self._graph = _Workshop(), gradient.CarriedGraph()
        if isinstance(connection, nn.Linear):
            neuron._allocate((connection.out_features,))

    def forward(self, x: Tensor, reward: Tensor | float | None = None) -> Tensor:
        """Returns the spikes, or `v` if the neuron never fires.

        Args:
            x: spikes. While the rule learns they must be 0, 1 or a count; otherwise any value
                scales the weights that it meets.
            reward: the reward in each step, for a rule that learns from one, such as
                `ThreeFactorSTDP`. It broadcasts to [T, B].
        """
        if torch_internals.is_exporting():
            raise RuntimeError(
                "st.Plastic cannot pass torch.export, since its run is not a graph of tensor "
                "operators; once it has learned, export its .connection and .neuron as layers"
            )
        call = torch.compiler.disable(self._call) if torch.compiler.is_compiling() else self._call
        return call(x, reward)

    def _call(self, x: Tensor, reward: Tensor | float | None) -> Tensor:
        connection, slot = self.connection, self._slot
        leading = checks.leading_shape(connection, x)
        checks.circumstances(self, self._learns())
        if self.rule.training:
            checks.spikes(x)
        if slot is not None:
            refuse_recomputation()
            note_use(self, slot, x)
        rewards = None if reward is None else checks.reward(reward, self.rule, leading, x.device)
        batched = x.reshape(len(x), math.prod(leading[1:]), *x.shape[len(leading) :])
        with self._workshop.turn:
            output = self._run(batched, rewards, slot)
        if batched.shape != x.shape:
            output = output.view(*leading, output.shape[-1])
        for observe in observers.active:
            output = observe(self.neuron, (x,), output)
        return output

    def _rescales(self) -> bool:
        return self.normalize is not None and self.normalize.training

    def _learns(self) -> bool:
        adapts = self.neuron.training and bool(self.neuron._decay_times)
        return self.rule.training or self._rescales() or adapts

    def _run(self, x: Tensor, reward: Tensor | None, slot: Slot | None) -> Tensor:
        connection: Any = self.connection
        window: tuple[int, ...] = ()
        if isinstance(connection, nn.Conv2d):
            padded, window = synaptic.windowed(connection, x.flatten(0, 1))
            x = padded.unflatten(0, x.shape[:2])
        holds, graph = self.update != "step", self._graph._slot
        with torch.no_grad():
            rescales = self._rescales()
            if rescales or (self.rule.training and self.update != "grad"):
                require_learnable_weight(connection)
            if rescales and holds:
                self._normalize_if_due(len(x), slot)
            weight = present(connection, "weight")
            circuit = self._workshop.circuit(self._design(x, weight, window), weight)
            circuit.load(connection, weight, self.inhibition)
        replay = gradient.Replay(circuit, slot, graph) if self._passes_gradient(x, graph) else None
        with torch.no_grad():
            try:
                recording = circuit.run(x.detach().flatten(2), reward, slot)
            finally:  # An interrupted run keeps what it has learned, as a network does.
                if not holds:
                    self._keep_learned(circuit, self.rule.training or rescales)
            deposits = self._apply_sums(circuit, recording._changes, *x.shape[:2])
            flat, *counts = recording.values()
            output = flat.unflatten(2, circuit.shape) if counts else circuit.shaped(flat)
            output = output.to(weight.dtype).contiguous()
            self.__dict__["last_backend"] = recording.backend
            if counts and self.rule.training:
                self._workshop.silence.note(counts[0], x, is_carried=slot is not None)
        replayed = None
        if replay is not None:
            replayed = replay.run(x, present(connection, "bias"), self.inhibition, output)
        elif graph is not None and len(x):
            graph.content = None
        if not deposits and torch_internals.data_parallel() is not None:
            # The wrapper waits for the backward pass to reach every Parameter.
            parameters = updates.trained_parameters(connection)
            deposits = [updates.Deposit(each, None) for each in parameters]
        return gradient.joined(output, replayed, deposits if torch.is_grad_enabled() else [])

    def _design(self, x: Tensor, weight: Tensor, window: tuple[int, ...]) -> Design:
        holds = self.update != "step"
        return Design(
            self.neuron,
            next(iter(self.neuron.synapses), None),  # type: ignore[arg-type]
            self.rule,
            None if holds else self.normalize,
            holds,
            self.inhibition > 0 and self.neuron.spiking,
            self.connection.bias is not None,
            "weight_mask" in self.connection._buffers,
            self.neuron.dt,
            tuple(x.shape[2:]),
            tuple(weight.shape),
            window,
            weight.dtype,
            weight.device,
        )

    def _passes_gradient(self, x: Tensor, graph: Slot | None) -> bool:
        if not (torch.is_grad_enabled() and x.numel()):
            return False
        asked = [x, *self.neuron.parameters(), *self.neuron.buffers()]
        is_wanted = any(each.requires_grad for each in asked)
        if self.update == "step" and self._learns():
            if is_wanted:
                warnings.warn(
                    "no gradient passes through st.Plastic while it learns at every step, so its "
                    "neuron and the layers before it get none; build it with update='call', freeze "
                    "it with eval(), or detach its input if that is what you want",
                    RuntimeWarning,
                    stacklevel=2,
                )
            return False
        others = [self.connection.bias, *(graph.tensors().values() if graph else ())]
        return is_wanted or any(each is not None and each.requires_grad for each in others)

    def _evaluated(self, part: Any, like: Tensor) -> Any:
        return part._evaluated(self.neuron.dt, like.dtype, part._constant_values(), like.device)

    def _normalize_if_due(self, steps: int, slot: Slot | None) -> None:
        """Held weights are normalised as a call begins, if that is due in any of its steps."""
        assert self.normalize is not None
        state: Any = slot.content if slot else None
        clock = state.clock if isinstance(state, FusedState) else int(state[CLOCK]) if state else 0
        every = to_ticks("Normalize's every", self.normalize.every, self.neuron.dt)
        if repeat_at(clock + steps - 1, every) > repeat_at(clock - 1, every):
            connection: Any = self.connection
            weight = present(connection, "weight")
            normalize = self._evaluated(self.normalize, weight)
            summed = normalize.term(weight.clone()).sum(tuple(range(1, weight.ndim)), keepdim=True)
            keep_weight(connection, weight * normalize.factor(summed))

    def _keep_learned(self, circuit: Circuit, weights_learn: bool) -> None:
        if weights_learn:
            keep_weight(self.connection, circuit.weight)  # type: ignore[arg-type]
        if self.neuron.training:
            for name, values in circuit.learned().items():
                getattr(self.neuron, name).copy_(values)

    def _apply_sums(
        self, circuit: Circuit, sums: dict[str, Tensor], steps: int, batch: int
    ) -> list[updates.Deposit]:
        neuron, key = self.neuron, f"{LINK}.weight"
        reductions = dict.fromkeys(sums, neuron.reduction) | {key: self.rule.reduction}
        changes = updates.reduced(dict(sorted(sums.items())), batch, reductions)
        for name, old in circuit.learned().items():
            if (change := changes.get(f"{NEURON}.{name}")) is not None:
                precise = old.to(widest_float(old.device))
                decay = self._evaluated(neuron, precise)._decay_factor(name) ** steps
                getattr(neuron, name).copy_(old.copy_(old * decay + circuit.shaped(change)))
        if (change := changes.get(key)) is None:
            return []
        rule, connection = self._evaluated(self.rule, change), self.connection
        if self.update == "grad":
            return updates.deposit(connection, updates.within_bounds(circuit.weight, change, rule))
        keep_weight(connection, updates.move(circuit.weight, change, rule))  # type: ignore[arg-type]
        return []

    def _sample_rest(self, slot: Slot) -> dict[str, tuple[Tensor | float, int]]:
        size = slot.tensors()[f"{NEURON}.v"].shape[1]
        for circuit in self._workshop.circuits:
            if math.prod(circuit.shape) == size:
                return circuit.network._sample_rest(slot)
        raise ValueError(
            "this st.Plastic has not run yet, so it cannot reset single samples; call it once "
            "first, or call reset() with no samples"
        )

    def _load_from_state_dict(self, saved: Any, prefix: str, *args: Any) -> None:
        """A convolution's learned variables have no shape until it has seen an input."""
        for name in self.neuron._decay_times if isinstance(self.connection, nn.Conv2d) else ():
            value, own = saved.get(f"{prefix}neuron.{name}"), getattr(self.neuron, name)
            if isinstance(value, Tensor) and value.shape != own.shape:
                self.neuron._buffers[name] = own.new_zeros(value.shape)
        super()._load_from_state_dict(saved, prefix, *args)

    def extra_repr(self) -> str:
        return f"update={self.update!r}, {super().extra_repr()}"
