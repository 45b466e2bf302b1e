"""Picks a layer's backend, and keeps its traced step for as long as that is true to the layer."""

from __future__ import annotations

import weakref
from operator import methodcaller
from typing import TYPE_CHECKING, Any

import torch
from spiketorch_kernels import torch_internals
from spiketorch_kernels.expr.trace import UntraceableError

from spiketorch._core import backend as _backend
from spiketorch._core import toolchain
from spiketorch._core.constants import holds_values
from spiketorch._core.guard import Guard
from spiketorch._core.tracing import plainly
from spiketorch.neurons._scan.cell import is_refractory, parts, variables
from spiketorch.neurons._scan.to_recurrence import Lowered, is_too_slow_for_float32, lower
from spiketorch.surrogate import is_transformed

if TYPE_CHECKING:
    from spiketorch.neurons.base import Neuron

_VARIANTS_KEPT = 16
_EDITS = methodcaller("_edition")


_Call = tuple[bool, bool, tuple[str, ...], int]
"""Whether state is carried, whether there is feedback, the variables to record, and the number of
inputs if a `Plastic` layer replays the neuron."""


class _Trace:
    def __init__(self, neuron: Neuron, call: _Call) -> None:
        _check(neuron, *call[2:])
        self.lowered: Lowered | str
        try:
            self.lowered = lower(neuron, *call)
        except UntraceableError as error:
            self.lowered = str(error)
        self.guard = Guard(parts(neuron))
        self.guard.watch_entries(neuron.synapses._modules)
        self.guard.seal()
        self.edits: list[object] | None = None
        self.needs_float64 = False
        self.dynamics = [neuron, *neuron.synapses]

    def check_constants(self, neuron: Neuron) -> None:
        """What depends on their values, unless a compiler or a transform hides those."""
        if all(map(holds_values, (*neuron.parameters(), *neuron.buffers()))):
            with plainly(), torch.no_grad():
                for part in self.dynamics:
                    part._check_buffers()
                neuron._check_step(neuron.dt)
                if isinstance(self.lowered, Lowered):
                    self.needs_float64 = is_too_slow_for_float32(neuron, self.lowered)
            self.edits = list(map(_EDITS, self.dynamics))


class _Traces(dict[tuple[Any, ...], _Trace]):
    """They lie in the neuron, and stay out of its copies and pickles."""

    owner: Neuron

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()


def _current(neuron: Neuron, call: _Call) -> tuple[Lowered | str, bool]:
    """The step, or why it cannot be traced; and whether it needs float64."""
    own = neuron.__dict__
    traces = own.get("_traces")
    if traces is None or traces.owner is not neuron:
        traces = own["_traces"] = _Traces()
        traces.owner = neuron
        own.setdefault("last_backend", None)
    key = (call, neuron.training, is_refractory(neuron))
    trace = traces.get(key)
    if trace is None or not (trace.guard.is_complete and trace.guard.holds()):
        if len(traces) >= _VARIANTS_KEPT:
            traces.clear()
        trace = traces[key] = _Trace(neuron, call)
    if list(map(_EDITS, trace.dynamics)) != trace.edits:
        trace.check_constants(neuron)
    return trace.lowered, trace.needs_float64


def choose(
    neuron: Neuron,
    is_compiled: bool,
    requested: str | None,
    device: str,
    carried: bool,
    feedback_size: int,
    recorded: tuple[str, ...],
    replayed: int,
) -> tuple[Any, ...]:
    """The backend, whether to compute in float64, and for a fused backend `Lowered`'s fields."""
    name = requested or _backend.for_device(device)
    call = carried, feedback_size > 0, recorded, replayed
    lowered, needs_float64 = outcome = _current(neuron, call)
    if is_compiled or torch.jit.is_tracing():
        _recompile_on_change(neuron, call, outcome)
        if torch.onnx.is_in_onnx_export():
            name = "reference"  # ONNX has no operator for a kernel, and takes steps one by one.
    if name != "reference":
        problem = lowered if isinstance(lowered, str) else _obstacle(name, device)
        if problem:
            _backend.fall_back(name, problem)
        if problem or _backend.has_failed(name, lowered[0]):
            name = "reference"
    neuron.__dict__["last_backend"] = name
    needs_float64 = needs_float64 and device != "mps"
    return (name, needs_float64) if name == "reference" else (name, needs_float64, *lowered)


def _recompile_on_change(neuron: Neuron, call: _Call, outcome: object) -> None:
    """`torch.compile` does not look inside `choose`, so it needs a guard on the result."""
    reference = weakref.ref(neuron)

    def is_unchanged() -> bool:
        return (neuron := reference()) is not None and _current(neuron, call) == outcome

    torch_internals.recompile_unless(is_unchanged, f"{type(neuron).__name__} computes what it did")


def _check(neuron: Neuron, recorded: tuple[str, ...], replayed: int) -> None:
    neuron._check_definition()
    if neuron._decay_times and not replayed:
        raise TypeError(
            f"{type(neuron).__name__} has learned state, which a plain layer does not keep; "
            "put it in an st.Plastic, or in an st.Network(input=..., output=...)"
        )
    known = variables(neuron)
    for name in recorded:
        if name not in known:
            raise ValueError(
                f"{type(neuron).__name__} has no variable {name!r}; it has: {', '.join(known)}"
            )


def _obstacle(name: str, device: str) -> str | None:
    if is_transformed():
        return "a layer under a torch.func transform or forward-mode differentiation"
    problem = _backend.device_obstacle(name, device, "a layer whose input is")
    if not problem and torch.compiler.is_compiling():
        problem = toolchain.failure_to_start(name)  # A compiled graph cannot change course later.
    return problem
