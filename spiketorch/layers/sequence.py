"""Runs a neuron as a layer over [steps, ...] tensors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from spiketorch_kernels import operators
from spiketorch_kernels.execute import arithmetic_type, without_autocast
from torch import Tensor
from torch.nn.functional import linear

from spiketorch import _backend
from spiketorch._constants import broadcasts
from spiketorch._observers import observers
from spiketorch._slots import batch_mismatch, refuse_recomputation
from spiketorch.layers import choice, reference
from spiketorch.layers.cell import parts, variables
from spiketorch.neurons.base import HELD, Neuron

_SENT = "sent"
"""In carried state, a recurrent layer's latest output."""


def run(
    neuron: Neuron,
    inputs: Sequence[Tensor],
    recorded: tuple[str, ...] = (),
    matrix: Tensor | None = None,
) -> Sequence[Tensor]:
    """The output, then each `recorded` variable. `matrix` feeds it back into the first input."""
    modules = parts(neuron)
    inputs = _checked_inputs(neuron, inputs, expected=len(modules) - 1 - neuron.spiking)
    like, slot = inputs[0], neuron._slot
    _check_constants(modules, like)
    device = "cpu" if like.is_cpu else like.device.type
    backend, *lowered = choice.choose(
        neuron,
        choice.structure(neuron, modules),
        _backend.requested(),
        device,
        slot is not None,
        0 if matrix is None else matrix.shape[0],
        recorded,
    )
    wide = arithmetic_type(like.dtype)
    if backend != "triton" and like.dtype != wide:
        inputs = [x.to(wide) for x in inputs]

    state: dict[str, Tensor] = {}
    feedback = None
    if slot is not None or backend == "reference":
        state = _starting_state(neuron, like, has_feedback=matrix is not None)
    if matrix is not None and state:
        with without_autocast(device):
            feedback = linear(state[_SENT], matrix.to(wide))

    if backend == "reference":
        results, last = reference.run(neuron, inputs, state, recorded, matrix, feedback)
    else:
        text, states, tensors, numbers = lowered
        arguments = [*inputs, *(state[key] for key in states)] if state else [*inputs]
        if feedback is not None:
            arguments.append(feedback)
        for index, name in tensors:
            arguments.append(modules[index]._value(name))
        if matrix is not None:
            arguments.append(matrix)
        values = [getattr(modules[index], name) for index, name in numbers]
        returned = operators.scan(text, backend, arguments, values)
        results = list(returned[: 1 + len(recorded)])
        last = dict(zip(states, returned[len(results) :], strict=False)) if state else {}

    if slot is not None:
        if matrix is not None:
            last[_SENT] = results[0][-1].to(wide, copy=True) if len(like) else state[_SENT]
        slot.content = last
    if results[0].dtype != like.dtype:
        results = [y.to(like.dtype) for y in results]
    for observe in observers.active:
        results[0] = observe(neuron, inputs, results[0])
    return results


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
            f"{name} takes one input for each synapse, so {max(expected, 1)}, not {len(inputs)}"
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
                f"the inputs of {name} must agree, but one is {list(like.shape)} on {like.device} "
                f"and another {list(x.shape)} on {x.device}; use .expand_as() or .to()"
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
        if not (module._parameters or module._buffers):
            continue
        for name, value in (*module._parameters.items(), *module._buffers.items()):
            if value is not None and not broadcasts(value.shape, like.shape[1:]):
                raise ValueError(
                    f"{type(module).__name__}'s {name} has shape {list(value.shape)}, which does "
                    f"not broadcast over one step of the input, {list(like.shape[1:])}; inputs are "
                    "[steps, ...], and a constant for each channel of an image is [channels, 1, 1]"
                )
            if value is not None and value.device != like.device:
                raise ValueError(
                    f"{type(module).__name__}'s {name} is on {value.device}, but the input is on "
                    f"{like.device}; move one with .to()"
                )


def _starting_state(neuron: Neuron, like: Tensor, has_feedback: bool) -> dict[str, Tensor]:
    wide, shape = arithmetic_type(like.dtype), like.shape[1:]
    carried = {}
    if neuron._slot is not None:
        refuse_recomputation()
        carried = neuron._slot.tensors()
    names = [*variables(neuron), *[_SENT] * has_feedback]
    if not carried:
        resting = reference.resting_state(neuron, like)
        return {
            key: resting[key] if key != _SENT else torch.zeros_like(resting["v"]) for key in names
        }
    if set(carried) - {HELD} != set(names) - {HELD}:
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
    if HELD in names and HELD not in carried:
        carried = {**carried, HELD: torch.zeros_like(carried["v"])}
    return {key: carried[key].to(like.device, wide) for key in names}


Neuron._run_as_layer = run
