"""What a `Plastic` layer refuses or warns of."""

from __future__ import annotations

import math
import warnings
from typing import Any

import torch
from spiketorch_kernels import torch_internals
from spiketorch_kernels.network.description import MOST_SPIKES
from torch import Tensor, nn

from spiketorch._core.constants import as_float_tensor, broadcasts
from spiketorch._core.options import Check
from spiketorch._core.precision import widest_float
from spiketorch._core.tensors import is_hooked
from spiketorch.layers import synaptic
from spiketorch.plasticity.base import Rule
from spiketorch.surrogate import is_transformed

_FORWARDS = [kind.forward for kind in (nn.Linear, nn.Conv2d, synaptic.Linear, synaptic.Conv2d)]
_VALUES_AT_ONCE = 1 << 17
_LONGEST_SILENCE = 1000  # steps


def connection(_: str, module: Any) -> object:
    name = type(module).__name__
    if isinstance(module, nn.modules.lazy.LazyModuleMixin):
        raise TypeError(
            f"st.Plastic cannot take a {name}, whose input size is not yet known; use an "
            "nn.Linear or nn.Conv2d with its sizes given"
        )
    if not isinstance(module, nn.Linear | nn.Conv2d):
        raise TypeError(
            f"a rule cannot act on a {name}: st.Plastic takes an nn.Linear, nn.Conv2d, st.Linear "
            "or st.Conv2d. For other wiring, use st.Network and its connectors"
        )
    if type(module).forward not in _FORWARDS or "forward" in vars(module):
        raise TypeError(
            f"this {name} has a forward of its own, which st.Plastic would skip; give it a plain "
            "nn.Linear or nn.Conv2d, and compute the rest in a layer before or after"
        )
    return module


def part(kind: Any, example: str) -> Check:
    def check(name: str, value: object) -> object:
        if not isinstance(value, kind):
            raise TypeError(f"the {name} of st.Plastic must be like {example}, not {value!r}")
        return value

    return check


def leading_shape(module: nn.Linear | nn.Conv2d, x: object) -> tuple[int, ...]:
    """The steps and the batch of a valid input."""
    if not isinstance(x, Tensor) or x.layout != torch.strided or x.is_complex():
        found = x.type() if isinstance(x, Tensor) else type(x).__name__
        raise TypeError(f"st.Plastic takes a dense tensor of spikes, not {found}")
    if isinstance(module, nn.Linear):
        if x.ndim < 2 or x.shape[-1] != module.in_features:
            raise ValueError(
                f"this st.Plastic takes [T, B, {module.in_features}], not {list(x.shape)}; "
                "put nn.Flatten(2) before it if the input has maps"
            )
    elif x.ndim != 5 or x.shape[2] != module.in_channels:
        raise ValueError(
            f"this st.Plastic takes [T, B, {module.in_channels}, H, W], not {list(x.shape)}"
        )
    if x.is_meta:
        raise ValueError(
            "st.Plastic cannot run on a meta tensor, because it must read the input's spikes; "
            "pass a tensor with values"
        )
    if x.device != module.weight.device:
        raise ValueError(
            f"st.Plastic is on {module.weight.device}, but its input is on {x.device}; "
            "move one with .to()"
        )
    return tuple(x.shape[: -1 if isinstance(module, nn.Linear) else 2])


def circumstances(layer: Any, learns: bool) -> None:
    if len(layer.neuron.synapses) > 1:
        raise ValueError(
            f"st.Plastic has one input, but its neuron has {len(layer.neuron.synapses)} synapses; "
            "give it one or none"
        )
    if is_hooked(layer.connection):
        warnings.warn(
            "the connection of this st.Plastic has hooks, which will not run because st.Plastic "
            "never calls its connection; put them on the st.Plastic itself",
            RuntimeWarning,
            stacklevel=2,
        )
    if is_transformed():
        raise RuntimeError(
            "st.Plastic cannot run under a torch.func transform or forward-mode differentiation; "
            "once it has learned, use its .connection and .neuron as layers"
        )
    if learns and torch_internals.is_in_backward_pass():
        raise RuntimeError(
            "st.Plastic cannot be checkpointed while it learns, since it would learn twice; "
            "leave it out of the checkpoint, or freeze it with eval()"
        )
    if learns and layer.update == "step" and torch_internals.data_parallel() is not None:
        raise RuntimeError(
            "st.Plastic cannot learn at every step under DistributedDataParallel, since each rank "
            "would learn other weights; build it with update='call' or update='grad'"
        )


def spikes(x: Tensor) -> None:
    """A rule counts spikes, and would take any other value for one."""
    if x.dtype == torch.bool or not x.numel():
        return
    # In pieces that stay in the cache, so that the input is read once and never copied whole.
    rows = max(1, _VALUES_AT_ONCE // x[0].numel()) if x.is_cpu else len(x)
    for piece in x.detach().split(rows):
        lowest, highest = map(float, piece.aminmax())
        is_whole = not piece.is_floating_point() or not float(piece.frac().amax())
        if not (is_whole and 0 <= lowest <= highest <= MOST_SPIKES):
            odd = piece[(piece != piece.floor()) | (piece < 0) | (piece > MOST_SPIKES)][0]
            raise ValueError(
                f"st.Plastic learns from spikes, which are 0, 1 or a count, but its input holds "
                f"{float(odd):g}; put a neuron or an encoder such as st.encode.Poisson before it, "
                "and no dropout or average pooling in between"
            )


def reward(given: object, rule: Rule, leading: tuple[int, ...], device: torch.device) -> Tensor:
    """As [steps, batch, 1]."""
    if not rule._followed:
        raise ValueError(
            f"a reward was given, but {type(rule).__name__} has no third factor and would ignore "
            "it; use st.ThreeFactorSTDP, or a rule whose follow method reads state.modulator"
        )
    exact = torch.tensor(given, dtype=widest_float(device)) if isinstance(given, float) else given
    values = as_float_tensor("reward", exact).detach().to(device)
    if not broadcasts(values.shape, leading):
        raise ValueError(
            f"the reward has shape {list(values.shape)}, which does not broadcast to the input's "
            f"steps and samples, {list(leading)}; a reward for each step alone is [T, 1]"
        )
    return values.expand(leading).reshape(leading[0], math.prod(leading[1:]), 1)


class Silence:
    """Warns of a layer that gets spikes and fires none, for then most rules change nothing."""

    def __init__(self) -> None:
        self._steps, self._has_fired, self._has_warned = 0, False, False

    def note(self, counts: Tensor, x: Tensor, is_carried: bool) -> None:
        if counts.any():
            self._steps, self._has_fired, self._has_warned = 0, True, False
            return
        if self._has_warned or not x.any():
            return
        self._steps += len(x)
        # One silent sample means little to a layer that has fired, and so does a first step.
        if self._steps >= _LONGEST_SILENCE or not (self._has_fired or is_carried):
            self._has_warned = True
            warnings.warn(
                f"st.Plastic has had input for {self._steps} steps without firing, so its rule "
                "has little or nothing to learn from; start from larger weights, lower the "
                "neuron's threshold, or give it more spikes",
                RuntimeWarning,
                stacklevel=2,
            )
