"""Picks a layer's backend, and traces its step once for each way in which it is called."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

from spiketorch_kernels.trace import UntraceableError

from spiketorch import _backend
from spiketorch._dynamics import Dynamics
from spiketorch.layers.cell import is_refractory, parts, variables
from spiketorch.layers.lowering import Lowered, lower
from spiketorch.neurons.base import Neuron
from spiketorch.surrogate import is_transformed

_VARIANTS_KEPT = 16

# Outside the modules, so that copies and pickles of them carry none of it.
_traced: WeakKeyDictionary[Neuron, dict[Any, Lowered | str]] = WeakKeyDictionary()


def structure(neuron: Neuron, modules: Sequence[Dynamics]) -> tuple[Any, ...]:
    """Changes whenever the traced step might. `modules` are the neuron's `parts`."""
    signature: list[Any] = [is_refractory(neuron)]
    for part in modules:
        signature += part._structure_edits, part.training
        if part._parameters or part._buffers:
            for tensor in (*part._parameters.values(), *part._buffers.values()):
                signature.append(tensor is not None and tensor.requires_grad)
    return tuple(signature)


def choose(
    neuron: Neuron,
    signature: tuple[Any, ...],
    requested: str | None,
    device: str,
    carried: bool,
    feedback_size: int,
    recorded: tuple[str, ...],
) -> tuple[Any, ...]:
    """The backend's name and then, unless it is the reference, the fields of `Lowered`."""
    name = requested or _backend.for_device(device)
    key = (signature, carried, feedback_size > 0, recorded, *map(id, parts(neuron)))
    variants = _traced.get(neuron) or _traced.setdefault(neuron, {})
    lowered = variants.get(key)
    if lowered is None:
        _check(neuron, recorded)
        if len(variants) >= _VARIANTS_KEPT:
            variants.clear()
        try:
            lowered = lower(neuron, carried, feedback_size > 0, recorded)
        except UntraceableError as error:
            lowered = str(error)
        variants[key] = lowered
    if name != "reference":
        problem = lowered if isinstance(lowered, str) else _obstacle(name, device, feedback_size)
        if problem:
            _backend.fall_back(name, problem)
            name = "reference"
    vars(neuron)["last_backend"] = name
    return (name,) if name == "reference" else (name, *lowered)


# As `torch.compiler.assume_constant_result` does, but without seconds spent importing Dynamo.
choose._dynamo_marked_constant = True  # type: ignore[attr-defined]


def _check(neuron: Neuron, recorded: tuple[str, ...]) -> None:
    neuron._check_definition()
    if neuron._decay_times:
        raise TypeError(
            f"{type(neuron).__name__} has learned state, which only a network keeps; "
            "add it to an st.Network(input=..., output=...), and call that as a layer"
        )
    known = variables(neuron)
    for name in recorded:
        if name not in known:
            raise ValueError(
                f"{type(neuron).__name__} has no variable {name!r}; it has: {', '.join(known)}"
            )


def _obstacle(name: str, device: str, feedback_size: int) -> str | None:
    if is_transformed():
        return "a layer under a torch.func transform or forward-mode differentiation"
    problem = _backend.device_obstacle(name, device, "a layer whose input is")
    if problem or name == "cpu":
        return problem
    from spiketorch_kernels.gpu import scan

    if feedback_size > scan.WIDEST_FEEDBACK:
        return f"a recurrent layer of more than {scan.WIDEST_FEEDBACK} neurons"
    return None
