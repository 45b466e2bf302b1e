"""Reading and writing a projection's weight: a buffer, a Parameter, pruned or parametrized."""

from __future__ import annotations

import math
import threading
import warnings
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import torch
from spiketorch_kernels import torch_internals
from spiketorch_kernels.cpu import pages
from torch import Tensor

from spiketorch._core.tensors import computed, may_compute, present

if TYPE_CHECKING:
    from spiketorch.network.projection import Projection

laying_out = threading.Lock()

_SAMPLED = 64
_GOLDEN_RATIO = (5**0.5 - 1) / 2


def by_source(weight: Tensor) -> Tensor:
    """A view with the targets' dimension last, which is the order in which spikes read weights."""
    return weight.movedim(0, -1)


def by_target(weight: Tensor) -> Tensor:
    """The inverse of `by_source`."""
    return weight.movedim(-1, 0)


def laid_out(link: Projection, values: Tensor) -> Tensor:
    """As the present weight lies in memory: a buffer by source, a Parameter contiguous."""
    if "weight" in link._parameters:
        return values.contiguous()
    return by_target(by_source(values).contiguous()).detach()


def stored_weight(link: Projection) -> Tensor:
    """`link.weight`, up to date and by a quicker way."""
    weight = link._buffers.get("weight")
    return present(link, "weight") if weight is None else weight


def typical_size(link: Projection) -> float:
    """The mean of a fixed sample of the weights, rounded towards zero to four binary digits.

    It is asked before every run that learns, so it must be quick and seldom change.
    """
    weight = stored_weight(link).detach()
    sample = weight.take(_scattered(weight.numel(), weight.device)).tolist()
    fraction, exponent = math.frexp(sum(sample) / len(sample))
    return math.ldexp(int(16 * fraction) / 16, exponent) if math.isfinite(fraction) else 0.0


@lru_cache(maxsize=256)
def _scattered(count: int, device: torch.device) -> Tensor:
    """Places that fall in step with no row or column."""
    places = (int(k * _GOLDEN_RATIO % 1 * count) for k in range(_SAMPLED))
    return torch.tensor(list(places if count > _SAMPLED else range(count)), device=device)


def weight_holders(link: Projection) -> list[Tensor]:
    """The weight, or what it is computed from."""
    if "weight" in link._buffers or not computes_weight(link):
        return [stored_weight(link)]
    tensors = (*link.named_parameters(), *link.named_buffers())
    starts = ("weight_", "parametrizations.weight.original")
    return [x for name, x in tensors if name.startswith(starts) and name != "weight_mask"]


def computes_weight(link: Projection) -> bool:
    return may_compute(link) and "weight" in computed(link)


def pinned_weight(link: Projection) -> Tensor:
    """The weight for a run. While this view of it lives, its memory stays where it is."""
    if (weight := stored_weight(link)).ndim < 2:
        return weight
    with laying_out:
        if link._lies_as_saved and torch_internals.is_sole_view(weight):
            with torch.inference_mode(weight.is_inference()):
                weight.data = by_target(by_source(weight).contiguous())
            link._lies_as_saved = False
            if weight.is_cpu:
                pages.enlarge(weight)
        return weight if weight.requires_grad else weight.detach()


def _name(link: Any) -> str:
    """A `Plastic` layer's connection is kept like a projection's weight, but has no name."""
    return repr(link.name) if hasattr(link, "name") else f"this {type(link).__name__}"


def require_learnable_weight(link: Projection) -> None:
    formulas: Any = getattr(link._modules.get("parametrizations"), "weight", None)
    is_invertible = formulas and all(hasattr(each, "right_inverse") for each in formulas)
    if computes_weight(link) and not (is_invertible or "weight_mask" in link._buffers):
        raise ValueError(
            f"the weight of {_name(link)} is computed from other tensors, so what it learns "
            "would be lost; use torch.nn.utils.parametrize with a right_inverse, or freeze "
            "it with eval()"
        )


def keep_weight(link: Projection, learned: Tensor) -> None:
    """Make `learned` the weight, wherever that is kept. Gradients must be off."""
    if learned is link._buffers.get("weight"):
        torch.autograd.graph.increment_version(learned)  # Kernels write past torch.
    elif not computes_weight(link):
        link.weight.copy_(learned)
    elif (mask := link._buffers.get("weight_mask")) is not None:
        original: Any = link.weight_orig
        original.copy_(torch.where(mask != 0, learned, original))
        with torch.enable_grad():
            link.weight = present(link, "weight")
    else:
        require_learnable_weight(link)
        with torch.inference_mode(False):
            link.weight = learned.to(link.weight.dtype).clone(memory_format=torch.contiguous_format)
        if not torch.allclose(link.weight, learned.to(link.weight), rtol=1e-4, atol=1e-6):
            warnings.warn(
                f"the parametrization of {_name(link)} cannot hold the weights that were learned, "
                "so it changed them at the end of the run; use shorter runs to apply it more often",
                RuntimeWarning,
                stacklevel=2,
            )
