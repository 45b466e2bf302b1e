"""Which neurons learn from an image, and how their filters change."""

from __future__ import annotations

from typing import TYPE_CHECKING, ClassVar

import torch
from torch import Tensor

from spiketorch._core.options import HasOptions
from spiketorch.encode.checks import finite, whole_from
from spiketorch.once import operators
from spiketorch.once.checks import learning, spike_times

if TYPE_CHECKING:
    from spiketorch.once.layers import Conv2d


class Winners(HasOptions):
    """Picks the neurons that learn from each image, given their spike times and potentials.

    One neuron beats another if it fires earlier, or as early with a higher potential. At each
    position only the best map competes. Winners are then taken in turn, and each excludes the rest
    of its map and every position within `radius` rows and columns (Kheradpisheh et al. 2018). Exact
    ties go to the first map, and then to the first position.

    The result is each winner's map, row and column, [batch, count, 3]. If an image has fewer
    winners, its remaining entries are −1.

    Args:
        count: the most winners in an image.
        radius: how far around a winner no other can lie, in rows and columns.
    """

    last_backend: str | None = None
    _option_checks: ClassVar = {"count": whole_from(1), "radius": whole_from(0)}

    def __init__(self, count: int = 5, radius: int = 3) -> None:
        super().__init__()
        self.count, self.radius = count, radius

    def forward(self, times: Tensor, potentials: Tensor) -> Tensor:
        times = spike_times("Winners", times)
        if not isinstance(potentials, Tensor) or potentials.shape != times.shape:
            raise ValueError(
                "Winners takes times and potentials of one shape; pass both results of layer.fire"
            )
        maps = times.movedim(1, 3), potentials.detach().movedim(1, 3)
        name = operators.chosen(self, times.device)
        return operators.winners(name, *maps, self.count, self.radius)

    def extra_repr(self) -> str:
        return f"count={self.count}, radius={self.radius}"


class OrderSTDP(HasOptions):
    """STDP in which only the order of two spikes counts (Masquelier and Thorpe 2007).

    Δw = a·w·(1 − w)

    for each weight of a winner's filter, within [0, 1]. The rate a is `a_plus` if the input fired
    no later than the winner, and otherwise `a_minus`, for silent inputs and the padding too. The
    winners of a batch change their filters one after another, in the order of the images.

    A `Conv2d` calls it. To choose winners in your own way, call `rule(layer, inputs, times,
    winners)` with the layer's input and output. In `eval()` it changes nothing.

    Args:
        a_plus: the rate for early inputs.
        a_minus: the rate for the other inputs. A negative rate weakens them.
    """

    last_backend: str | None = None
    _option_checks: ClassVar = {"a_plus": finite, "a_minus": finite}

    def __init__(self, a_plus: float = 0.004, a_minus: float = -0.003) -> None:
        super().__init__()
        self.a_plus, self.a_minus = a_plus, a_minus

    def forward(self, layer: Conv2d, inputs: Tensor, times: Tensor, winners: Tensor) -> None:
        if not self.training:
            return
        if not isinstance(winners, Tensor) or winners.is_floating_point():
            raise TypeError(
                "winners must be a tensor of indices [batch, count, 3], as Winners gives"
            )
        before, after = (spike_times("OrderSTDP", each).movedim(1, 3) for each in (inputs, times))
        name, window = operators.chosen(self, inputs.device), (layer.stride, layer.padding)
        with learning(layer):
            weight = layer.weight.detach().movedim(1, 3)
            # As a tensor, so that a compiled model need not compile again for each new rate.
            wide = torch.promote_types(weight.dtype, torch.float32)
            one = torch.ones((), dtype=wide, device=weight.device)
            rates = torch.stack([one * self.a_plus, one * self.a_minus])
            weight.copy_(operators.learn(name, before, weight, after, winners, rates, *window))

    def extra_repr(self) -> str:
        return f"a_plus={self.a_plus}, a_minus={self.a_minus}"
