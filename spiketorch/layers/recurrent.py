"""A layer of neurons that feed back on each other."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn

from spiketorch.layers import sequence
from spiketorch.neurons.base import Neuron


class Recurrent(nn.Module):
    """Adds `weight` @ (the last step's output) to the first input of `cell`.

    The time loop, products included, is one kernel forward and one backward.

    Args:
        cell: any neuron, with any synapses.
        size: the number of neurons: the last dimension of the inputs, [steps, batch, size].

    Attributes:
        weight: [size, size], as [post, pre]. It starts uniform within ±1/√size.
    """

    def __init__(self, cell: Neuron, size: int) -> None:
        super().__init__()
        if not isinstance(cell, Neuron):
            raise TypeError(f"cell must be a neuron such as st.LIF(), not {cell!r}")
        if isinstance(size, bool) or not isinstance(size, int) or size < 1:
            raise ValueError(f"size must be a positive integer, not {size!r}")
        self.cell, self.size = cell, size
        self.weight = nn.Parameter(torch.empty(size, size))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        nn.init.uniform_(self.weight, -1 / math.sqrt(self.size), 1 / math.sqrt(self.size))

    def forward(self, x: Tensor, *others: Tensor) -> Tensor:
        """Takes and returns what `cell` does."""
        weight = self.weight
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
        return sequence.run(self.cell, (x, *others), matrix=weight)[0]

    def extra_repr(self) -> str:
        return f"size={self.size}"
