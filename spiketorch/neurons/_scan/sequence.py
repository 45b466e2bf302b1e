"""Runs a neuron as a layer over [steps, ...] tensors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from spiketorch_kernels.operators import scan_operator
from spiketorch_kernels.operators.execute import arithmetic_type, without_autocast
from spiketorch_kernels.scan.layout import Layout
from torch import Tensor
from torch.nn.functional import linear

from spiketorch._core import backend as _backend
from spiketorch._core.constants import broadcasts
from spiketorch._core.dynamics import recounted
from spiketorch._core.memory_guard import require_memory
from spiketorch._core.observers import observers
from spiketorch._core.reuse import note_use
from spiketorch._core.slots import Slot, batch_mismatch, refuse_recomputation
from spiketorch._core.tensors import may_compute
from spiketorch.neurons._scan import stepwise
from spiketorch.neurons._scan.cell import HELD, parts, step_counts, variables

if TYPE_CHECKING:
    from spiketorch.neurons.base import Neuron

SENT = "sent"
"""In carried state, a recurrent layer's latest output."""

_MANY = 1 << 22


def run(
    neuron: Neuron,
    inputs: Sequence[Tensor],
    recorded: tuple[str, ...] = (),
    matrix: Tensor | None = None,
    replay: Slot | None = None,
) -> Sequence[Tensor]:
    """The output, then each `recorded` variable. `matrix` feeds it back into the first input.

    A `replay` goes on from that slot, unobserved. It takes learned variables from there too, and
    any further input as jumps.
    """
    modules = parts(neuron)
    replayed = 0 if replay is None else len(inputs)
    inputs = _checked_inputs(neuron, inputs, replayed or len(modules) - 1 - neuron.spiking)
    like, slot, is_eager = inputs[0], replay or neuron._slot, not torch.compiler.is_compiling()
    _check_constants(modules, like)
    dtype, device = like.dtype, "cpu" if like.is_cpu else like.device.type
    backend, needs_float64, *lowered = neuron._choose_backend(
        None if is_eager else id(neuron),
        _backend.requested(),
        device,
        slot is not None,
        0 if matrix is None else matrix.shape[0],
        recorded,
        replayed,
    )
    wide = torch.float64 if needs_float64 else arithmetic_type(dtype)
    if is_eager and like.numel() > _MANY:
        _require_memory(neuron, like, wide, len(recorded), backend)
    given = inputs
    if dtype != wide and (backend != "triton" or needs_float64):
        inputs = [x.to(wide) for x in inputs]

    state: dict[str, Tensor] = {}
    feedback = None
    kind: Any = None
    if slot is not None and not replayed:
        refuse_recomputation()
        note_use(neuron, slot, like)
        if lowered and is_eager:
            kind = lowered[0], like.shape, device if like.is_cpu else like.device, wide, neuron.dt
            content, left_by = slot.left_by or (None, None)
            state = content if left_by == kind and content is slot.content else state  # type: ignore[assignment]
    if not state and (slot is not None or backend == "reference"):
        state = _starting_state(neuron, slot, inputs[0], has_feedback=matrix is not None)
    if matrix is not None and state:
        with without_autocast(device):
            feedback = linear(state[SENT], matrix.to(wide))

    if backend == "reference":
        results, last = stepwise.run(neuron, inputs, state, recorded, matrix, feedback)
        results = list(map(Layout(like, is_kept=matrix is None).sequence, results))
    else:
        text, states, tensors, numbers = lowered
        arguments = [*inputs, *[state[key] for key in states]] if state else [*inputs]
        if feedback is not None:
            arguments.append(feedback)
        for index, path in tensors:
            arguments.append(value := modules[index]._value(path))
            _check_constant(modules[index], path, value, like)
        if matrix is not None:
            arguments.append(matrix)
        values = [getattr(modules[index], name) for index, name in numbers]
        is_sparse = neuron.spiking and bool(modules[-1].sparse)
        call = text, backend, arguments, values, is_sparse
        if (returned := _backend.attempt(backend, text, scan_operator.scan, *call)) is None:
            return run(neuron, given, recorded, matrix, replay)  # Now the reference is chosen.
        results = list(returned[: 1 + len(recorded)])
        last = dict(zip(states, returned[len(results) :], strict=False)) if state else {}

    if slot is not None:
        if matrix is not None:
            last[SENT] = results[0][-1].to(wide, copy=True) if len(like) else state[SENT]
        slot.content, slot.dt, slot.left_by = last, neuron.dt, kind and (last, kind)
    if results[0].dtype != dtype:
        results = [y.to(dtype) for y in results]
    for observe in () if replayed else observers.active:
        results[0] = observe(neuron, given, results[0])
    return results


def _require_memory(
    neuron: Neuron, like: Tensor, wide: torch.dtype, recorded: int, backend: str
) -> None:
    """An input that was expanded over time takes no memory itself, but its output does."""
    # The reference keeps each step until it stacks them.
    copies = (1 + recorded) * (2 if backend == "reference" else 1) + (like.dtype != wide)
    what = f"{type(neuron).__name__}'s output for an input of {list(like.shape)}"
    remedy = "use a smaller batch, or run in pieces under st.carry"
    require_memory(like.numel() * copies * wide.itemsize, what, remedy, like.device)


def _needs_no_conversion(x: Any, neuron: Neuron) -> bool:
    """The usual case, which is worth a shortcut."""
    if not isinstance(x, Tensor) or x.dtype != torch.float32 or neuron._is_double:
        return False
    return x.layout == torch.strided and x.ndim > 0


def _checked_inputs(neuron: Neuron, inputs: Sequence[Any], expected: int) -> Sequence[Tensor]:
    """The inputs in one float type: float64 if any is, or after `.double()`."""
    if len(inputs) == 1 >= expected and _needs_no_conversion(inputs[0], neuron):
        return inputs
    name = type(neuron).__name__
    if len(inputs) != max(expected, 1):
        raise TypeError(
            f"{name} takes one input for each synapse, so it expected {max(expected, 1)} but got "
            f"{len(inputs)}"
        )
    like = inputs[0]
    for x in inputs:
        if not isinstance(x, Tensor) or x.layout != torch.strided or x.is_complex():
            found = x.type() if isinstance(x, Tensor) else type(x).__name__
            raise TypeError(f"{name} takes dense tensors of real numbers, not {found}")
        if x.ndim == 0:
            raise ValueError(f"{name} takes [steps, ...], not a scalar")
        if x is not like and (x.shape != like.shape or x.device != like.device):
            raise ValueError(
                f"the inputs of {name} must have the same shape and device, but one is "
                f"{list(like.shape)} on {like.device} and another {list(x.shape)} on {x.device}; "
                "use .expand_as() or .to()"
            )
    dtype = torch.float64 if neuron._is_double else like.dtype
    for x in inputs[1:]:
        dtype = torch.promote_types(dtype, x.dtype)
    if not dtype.is_floating_point:
        dtype = torch.get_default_dtype()
    elif dtype.itemsize == 1:
        dtype = torch.float32
    return [x if x.dtype == dtype else x.to(dtype) for x in inputs]


def _check_constants(modules: Sequence[Any], like: Tensor) -> None:
    for module in modules:
        if (module._parameters or module._buffers) and not may_compute(module):
            for name, value in (*module._parameters.items(), *module._buffers.items()):
                _check_constant(module, name, value, like)


def _check_constant(module: Any, name: str, value: Any, like: Tensor) -> None:
    if value is not None and not broadcasts(value.shape, like.shape[1:]):
        raise ValueError(
            f"{type(module).__name__}'s {name} has shape {list(value.shape)}, which does "
            f"not broadcast over one step of the input, {list(like.shape[1:])}; inputs are "
            "[steps, ...], and a constant for each channel of an image is [channels, 1, 1]"
        )
    if value is not None and value.device != like.device and (value.ndim or not value.is_cpu):
        raise ValueError(
            f"{type(module).__name__}'s {name} is on {value.device}, but the input is on "
            f"{like.device}; move one with .to()"
        )


def _starting_state(
    neuron: Neuron, slot: Slot | None, like: Tensor, has_feedback: bool
) -> dict[str, Tensor]:
    wide, shape = arithmetic_type(like.dtype), like.shape[1:]
    carried = {}
    if slot is not None:
        carried = dict(slot.tensors())
        if slot.dt is not None and slot.dt != neuron.dt:
            for key in carried.keys() & step_counts(neuron):
                carried[key] = recounted(carried[key], slot.dt, neuron.dt)
    names = [*variables(neuron), *[SENT] * has_feedback]
    if not carried:
        resting = stepwise.resting_state(neuron, like)
        return {
            key: resting[key] if key != SENT else torch.zeros_like(resting["v"]) for key in names
        }
    if set(carried) - {HELD, SENT} != set(names) - {HELD, SENT}:
        raise ValueError(
            f"the carried state has {sorted(carried)}, but {type(neuron).__name__} needs "
            f"{sorted(names)}; call reset() after changing a layer"
        )
    for value in carried.values():
        if (
            value.shape[1:] == shape[1:]
            and value.shape[:1] != shape[:1]
            and value.ndim == len(shape) > 1
        ):
            raise batch_mismatch(value.shape[0], shape[0])
        if value.shape != shape:
            raise ValueError(
                f"the carried state is for steps of shape {list(value.shape)}, but these are "
                f"{list(shape)}; call reset() first, and use a separate neuron for each layer"
            )
    for key in (HELD, SENT):
        if key in names and key not in carried:
            carried[key] = torch.zeros_like(carried["v"])
    device = like.device
    return {key: _as_type(carried[key], device, wide) for key in names}


def _as_type(x: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    return x if x.dtype == dtype and x.device == device else x.to(device, dtype)
