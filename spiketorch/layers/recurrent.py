"""A layer of neurons that feed back on each other."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from typing import ClassVar

import torch
from spiketorch_kernels.operators.execute import arithmetic_type, without_autocast
from torch import Tensor, nn
from torch.nn.functional import linear

from spiketorch._core.carry import carry
from spiketorch._core.memory_guard import require_memory
from spiketorch._core.options import HasOptions
from spiketorch._core.tensors import is_hooked, present
from spiketorch.neurons._scan import sequence
from spiketorch.neurons.base import Neuron


def _check_cell(name: str, cell: object) -> object:
    if not isinstance(cell, Neuron):
        raise TypeError(f"{name} must be a neuron such as st.LIF(), not {cell!r}")
    return cell


class Recurrent(HasOptions):
    """A layer of neurons whose spikes are fed back to all of them, through learned weights.

    In each step, `weight` @ (the previous step's output) is added to the first input of `cell`.
    The time loop, products included, is one kernel forward and one backward. On a GPU, a layer of
    more than 256 neurons takes a kernel and one of torch's matrix products for each step instead.

    Args:
        cell: any neuron, with any synapses.
        size: the number of neurons: the last dimension of the inputs, [steps, batch, size].

    Attributes:
        weight: [size, size], as [post, pre]. It starts uniform within ±1/√size.
    """

    _option_checks: ClassVar = {"cell": _check_cell}
    _holds_other_numbers = False

    def __init__(self, cell: Neuron, size: int) -> None:
        super().__init__()
        if isinstance(size, bool) or not isinstance(size, int) or size < 1:
            raise ValueError(f"size must be a positive integer, not {size!r}")
        self.cell, self.size = cell, size
        require_memory(
            4 * size**2, f"the feedback weights of {size:,} neurons", "use fewer neurons"
        )
        self.weight = nn.Parameter(torch.empty(size, size))
        self.reset_parameters()

    def _settable(self) -> list[str]:
        return [*super()._settable(), *(f"cell.{name}" for name in self.cell._settable())]

    def reset_parameters(self) -> None:
        nn.init.uniform_(self.weight, -1 / math.sqrt(self.size), 1 / math.sqrt(self.size))

    def forward(self, x: Tensor, *others: Tensor) -> Tensor:
        """Takes and returns what `cell` does."""
        weight, cell = self._checked_weight(x), self.cell
        if (
            type(cell).forward is Neuron.forward
            and "forward" not in cell.__dict__
            and not is_hooked(cell)
        ):
            return sequence.run(cell, (x, *others), matrix=weight)[0]
        if not torch.compiler.is_compiling():
            warnings.warn(
                f"this {type(cell).__name__} has a forward or a hook of its own, so Recurrent "
                "calls it once a step, which is much slower; put that on the Recurrent instead",
                RuntimeWarning,
                stacklevel=2,
            )
        with carry(cell, inherit=True):
            return self._step_by_step((x, *others), weight)

    def record(
        self, x: Tensor, *others: Tensor, variables: Sequence[str] = ("v",)
    ) -> dict[str, Tensor]:
        """As `Neuron.record`, with the feedback."""
        cell, names = self.cell, (variables,) if isinstance(variables, str) else tuple(variables)
        if type(cell).forward is not Neuron.forward or "forward" in cell.__dict__:
            raise TypeError(
                f"this {type(cell).__name__} has a forward of its own, which recording would skip; "
                "put what it computes into methods such as integrate or on_jump"
            )
        results = sequence.run(cell, (x, *others), names, self._checked_weight(x))
        return dict(zip(("spikes" if cell.spiking else "v", *names), results, strict=True))

    def _checked_weight(self, x: Tensor) -> Tensor:
        weight = present(self, "weight")
        if weight.shape != (self.size, self.size):
            raise ValueError(f"weight must be {[self.size] * 2}, but is {list(weight.shape)}")
        if isinstance(x, Tensor):
            if x.ndim < 2 or x.shape[-1] != self.size:
                raise ValueError(
                    f"this layer takes [steps, batch, {self.size}], not {list(x.shape)}; "
                    f"put nn.Linear(..., {self.size}) before it"
                )
            if x.device != weight.device:
                raise ValueError(
                    f"the layer is on {weight.device}, but the input is on {x.device}; "
                    "move one with .to()"
                )
        return weight

    def _step_by_step(self, inputs: Sequence[Tensor], weight: Tensor) -> Tensor:
        slot, outputs = self.cell._slot, []
        assert slot is not None
        if not len(inputs[0]):
            return self.cell(*inputs)
        sent = slot.tensors().get(sequence.SENT)
        for first, *others in zip(*(x.split(1) for x in inputs), strict=True):
            if sent is not None and sent.shape == first.shape[1:]:  # Otherwise the cell refuses.
                with without_autocast(first.device.type):
                    first = first + linear(sent, weight.to(sent))
            outputs.append(self.cell(first, *others))
            sent = outputs[-1][0].to(arithmetic_type(outputs[-1].dtype))
        slot.content = {**slot.tensors(), sequence.SENT: sent}  # type: ignore[dict-item]
        return torch.cat(outputs)

    def extra_repr(self) -> str:
        return f"size={self.size}"
