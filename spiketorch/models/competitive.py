"""The rate-coded competitive layer of Ahmad et al. (2016), Front. Comput. Neurosci. 10:24."""

from numbers import Integral

import torch
from spiketorch_kernels import torch_internals
from torch import Tensor

from spiketorch._core.constants import Constant, HasConstants
from spiketorch.encode.checks import checked
from spiketorch.models.model import Model, require_synapses

_LARGEST = 1e9  # far beyond any use, and safe to square in float32


class CompetitiveLayer(Model, HasConstants):
    """Rate neurons that compete for their input and learn it by Hebb's rule: no spikes, no labels.

    For an input x, h = W·x and r = sigmoid(2β(h − θ)), where θ is the `winners`-th largest h. That
    neuron answers exactly 0.5, so one fewer than `winners` exceed it. In `train()` mode each input
    in turn then adds k·r·xᵀ to W, and each neuron's weights are scaled back to unit length.

    Maps [..., inputs] to rates [..., neurons] from 0 to 1, in the weights' float type. Inputs
    should have unit length, since β has a meaning only on a fixed scale. In `eval()` nothing
    learns, and the rates are differentiable in the input. A half-precision layer computes in
    float32. The layer cannot learn under `DistributedDataParallel`.

    Args:
        inputs: the length of an input.
        neurons: the number of outputs.
        winners: the rank of the neuron that sets θ; a tenth of the neurons if None.
        slope: the sigmoid's slope β.
        lr: the learning rate k.

    Attributes:
        weight: W, a buffer [neurons, inputs]. It starts uniform, scaled to unit length.
    """

    weight: Tensor
    winners: float
    slope: float
    lr: float

    def __init__(
        self,
        inputs: int,
        neurons: int = 200,
        *,
        winners: int | None = None,
        slope: float = 17.45,
        lr: float = 0.25,
    ) -> None:
        super().__init__()
        for name, size in {"inputs": inputs, "neurons": neurons, "winners": winners}.items():
            if size is not None and (not isinstance(size, Integral) or size < 1):
                raise ValueError(f"{name} must be a whole number of at least 1, got {size!r}")
        winners = winners or max(round(neurons / 10), 1)
        self.constant("winners", winners, at_least=1, at_most=neurons, single=True)
        self.constant("slope", slope, above=0, at_most=_LARGEST, single=True)
        self.constant("lr", lr, at_least=0, at_most=_LARGEST, single=True)
        require_synapses(neurons, inputs)
        weight = 1 - torch.rand(neurons, inputs)  # never 0, so every row has a length
        self.register_buffer("weight", weight / weight.norm(dim=1, keepdim=True))

    def _checked(self, name: str, value: object) -> Constant:
        number = super()._checked(name, value)
        if name == "winners" and isinstance(number, float) and not number.is_integer():
            raise ValueError(f"winners must be a whole number of at least 1, got {number:g}")
        return number

    def forward(self, x: Tensor) -> Tensor:
        x, (neurons, inputs) = checked("CompetitiveLayer's input", x), self.weight.shape
        if x.shape[-1:] != (inputs,):
            raise ValueError(f"CompetitiveLayer takes [..., {inputs}], not {list(x.shape)}")
        # The sigmoid is so steep that half precision would blur the ranking.
        weight = self.weight.to(torch.promote_types(self.weight.dtype, torch.float32))
        with torch.autocast(x.device.type, enabled=False):
            x = x.to(weight.dtype)
            if self.training:
                rates = self._learn(weight, x.reshape(-1, inputs)).view(*x.shape[:-1], neurons)
            else:
                rates = self._compete(x @ weight.T)
        return rates.to(self.weight.dtype)

    def _compete(self, h: Tensor) -> Tensor:
        threshold = h.topk(round(self.winners)).values[..., -1:]
        return torch.sigmoid(2 * self.slope * (h - threshold))

    @torch.no_grad()
    def _learn(self, weight: Tensor, samples: Tensor) -> Tensor:
        if torch_internals.data_parallel() is not None:
            raise RuntimeError(
                "CompetitiveLayer cannot learn under DistributedDataParallel, since each rank "
                "would learn other weights; train it in one process, or call its eval()"
            )
        rates = samples.new_empty(len(samples), len(weight))
        for index, x in enumerate(samples):
            rates[index] = self._compete(weight @ x)
            weight.addr_(rates[index], x, alpha=self.lr)
            weight /= weight.norm(dim=1, keepdim=True).clamp(min=1e-12)
        self.weight.copy_(weight)
        return rates

    def extra_repr(self) -> str:
        return f"{self.weight.shape[1]}, {len(self.weight)}, {super().extra_repr()}"
