"""Picks a layer's backend, and traces its step once for each way in which it is called."""

from __future__ import annotations

from typing import Any
from weakref import WeakKeyDictionary

from spiketorch_kernels.trace import UntraceableError

from spiketorch import _backend
from spiketorch.layers.cell import is_refractory, parts, variables
from spiketorch.layers.lowering import Lowered, lower
from spiketorch.neurons.base import Neuron

_BY_DEVICE = {"cpu": "cpu", "cuda": "triton"}
_VARIANTS_KEPT = 16

# Outside the modules, so that copies and pickles of them carry none of it.
_traced: WeakKeyDictionary[Neuron, dict[Any, Lowered | str]] = WeakKeyDictionary()


def structure(neuron: Neuron) -> tuple[Any, ...]:
    """Changes whenever the traced step might."""
    signature: list[Any] = [is_refractory(neuron)]
    for part in parts(neuron):
        signature += part._structure_edits, part.training
        for store in (part._parameters, part._buffers):
            signature += [tensor is not None and tensor.requires_grad for tensor in store.values()]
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
    name = requested or _BY_DEVICE.get(device, "reference")
    key = (signature, carried, feedback_size > 0, recorded, *map(id, parts(neuron)))
    variants = _traced.setdefault(neuron, {})
    if key not in variants:
        _check(neuron, recorded)
        if len(variants) >= _VARIANTS_KEPT:
            variants.clear()
        try:
            variants[key] = lower(neuron, carried, feedback_size > 0, recorded)
        except UntraceableError as error:
            variants[key] = str(error)
    lowered = variants[key]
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
    if name == "cpu":
        return None if device == "cpu" else f"a layer whose input is on {device}"
    try:
        from spiketorch_kernels.gpu import scan
    except Exception as error:  # A broken installation can raise anything.
        return f"at all, since importing Triton raised {type(error).__name__}: {error}"
    if device != "cuda" and not (device == "cpu" and scan.is_interpreted()):
        return (
            f"a layer whose input is on {device}: move it to a GPU, or set TRITON_INTERPRET=1 "
            "before starting Python to test on the CPU"
        )
    if feedback_size > scan.WIDEST_FEEDBACK:
        return f"a recurrent layer of more than {scan.WIDEST_FEEDBACK} neurons"
    return None
