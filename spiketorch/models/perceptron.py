"""The non-spiking baseline of Mitchell (2022)."""

from itertools import pairwise

from torch import Tensor, nn

from spiketorch.models.model import Model, require_synapses


class Perceptron(Model):
    """Linear layers with ReLU between them: features [..., sizes[0]] to logits [..., sizes[-1]].

    Args:
        sizes: the width of each layer, from the inputs to the classes.
    """

    def __init__(self, sizes: tuple[int, ...] = (784, 100, 100, 10)) -> None:
        super().__init__()
        if len(sizes) < 2 or min(sizes) < 1:
            raise ValueError(f"sizes must be two or more positive widths, got {sizes}")
        self.sizes = tuple(sizes)
        require_synapses(sum(a * b for a, b in pairwise(sizes)), bytes_each=4)
        self.layers = nn.ModuleList(nn.Linear(*pair) for pair in pairwise(sizes))

    def forward(self, x: Tensor) -> Tensor:
        *hidden, output = self.layers
        for layer in hidden:
            x = layer(x).relu()
        return output(x)
