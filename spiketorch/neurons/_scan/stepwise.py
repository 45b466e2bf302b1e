"""The reference backend of a layer: the modules' own methods in a Python loop, with autograd."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

import torch
from spiketorch_kernels.operators.execute import arithmetic_type, as_step, without_autocast
from torch import Tensor
from torch.nn.functional import linear

from spiketorch._core.dynamics import Dynamics
from spiketorch.neurons._scan.cell import Cell, variables

if TYPE_CHECKING:
    from spiketorch.neurons.base import Neuron


def _cell(neuron: Neuron, like: Tensor) -> Cell:
    dt, dtype, device = neuron.dt, arithmetic_type(like.dtype), like.device
    return Cell(neuron, lambda _, part: part._evaluated(dt, dtype, part._constant_values(), device))


def _rests_at_numbers(part: Any) -> bool:
    """If so, it needs no twin that computes with tensors, which is slow to make."""
    is_declared = type(part).initial_state is Dynamics.initial_state
    return is_declared and all(
        not isinstance(k, str) or type(part.__dict__.get(k)) is float
        for k in part._initial.values()
    )


def resting_state(neuron: Neuron, like: Tensor) -> dict[str, Tensor]:
    """Each variable in the shape of one step of `like`."""
    own = neuron.synapses._modules.values()
    is_plain = all(_rests_at_numbers(part) for part in (neuron, *own))
    initial = (
        Cell(neuron, lambda _, part: part) if is_plain else _cell(neuron, like)
    ).initial_state()
    return {name: as_step(value, like) for name, value in initial.items()}


def run(
    neuron: Neuron,
    inputs: Sequence[Tensor],
    start: dict[str, Tensor],
    recorded: tuple[str, ...],
    matrix: Tensor | None,
    feedback: Tensor | None,
) -> tuple[list[Tensor], dict[str, Tensor]]:
    """The output and the `recorded` variables, and the final state."""
    like, cell = inputs[0], _cell(neuron, inputs[0])
    state = {name: start[name] for name in variables(neuron)}
    if not len(like):
        return [like.clone() for _ in range(1 + len(recorded))], state
    frames, zero = [], like.new_zeros(())
    with nullcontext() if matrix is None else without_autocast(like.device.type):
        for first, *others in zip(*(x.unbind() for x in inputs), strict=True):
            first = first if feedback is None else first + feedback
            new, output = cell.step(state, [first, *others], zero)
            state = {name: as_step(value, like) for name, value in new.items()}
            frames.append([as_step(output, like), *(state[name] for name in recorded)])
            if matrix is not None:
                feedback = linear(frames[-1][0], matrix.to(like.dtype))
    return [torch.stack(series) for series in zip(*frames, strict=True)], state
