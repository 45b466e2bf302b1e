"""A data-driven initialisation that makes every spiking layer fire."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _NormBase
from torch.nn.modules.conv import _ConvNd

from spiketorch.layers.activity import firing_rates, spiking_layers, undisturbed, watch
from spiketorch.layers.delay import DelayedLinear

_CHANNELS_LAST = (nn.Linear, DelayedLinear)
_CHANNELS_SECOND = (_ConvNd, _NormBase, nn.GroupNorm)
_WEIGHTED = (*_CHANNELS_LAST, *_CHANNELS_SECOND, nn.LayerNorm, nn.RMSNorm)
_TOLERANCE = 0.02
_DOUBLINGS = 20
_BISECTIONS = 16


def calibrate(
    model: nn.Module, *inputs: Any, rate: float = 50.0, center: bool = True
) -> dict[str, float]:
    """Rescale `model`'s weights so that each spiking layer fires at `rate` Hz on `inputs`.

    Layer by layer, it finds the nearest linear, convolutional or normalising modules that feed
    the layer, and searches for one gain on their weights and biases. It follows Mishkin and Matas
    (2016), with the firing rate in place of the variance. A layer that no such module feeds is
    left alone. If a layer cannot reach the rate, nothing is changed.

    Args:
        inputs: a typical batch of training data, as `model` takes it.
        center: first shift any biases so that each channel's mean input is zero. Fluctuations
            then drive the spikes, and few neurons start out silent (Rossbroich et al. 2022).
            Turn it off where inputs must keep their sign, as conductances must.

    Returns:
        Each spiking layer's rate afterwards, in Hz.
    """
    layers = spiking_layers(model)
    limit = min(1000 / dt for _, dt in layers.values())
    if not 0 < rate < limit:
        raise ValueError(f"rate must be above 0 and below {limit:g} Hz, but is {rate}")
    stages = _stages(model, inputs)
    owned = [p for stage in stages for module in stage.feeders for p in _affine(module)]
    before = [p.detach().clone() for p in owned]
    with torch.no_grad():
        try:
            for stage in stages:
                if center:
                    stage.center()
                stage.scale_to(rate)
        except BaseException:
            for parameter, value in zip(owned, before, strict=True):
                parameter.copy_(value)
            raise
    return firing_rates(model, *inputs)


class _Reached(Exception):
    """Ends a forward pass at the module of interest."""


class _Stage:
    """One run of a spiking layer within the model, and the modules that feed it."""

    def __init__(
        self, model: nn.Module, inputs: Sequence[Any], name: str, feeders: list[nn.Module]
    ) -> None:
        self.model, self.inputs, self.name, self.feeders = model, inputs, name, feeders

    def rate(self) -> float:
        def stop(*_: object) -> None:
            if self.name in activity.dt:
                raise _Reached

        with undisturbed(self.model), watch(self.model) as activity, ExitStack() as hooks:
            for layer in spiking_layers(self.model):
                hooks.enter_context(layer.register_forward_hook(stop))
            with suppress(_Reached):
                self.model(*self.inputs)
        return activity.rates()[self.name]

    def center(self) -> None:
        outputs: dict[Any, Tensor] = {}

        def keep(module: nn.Module, _: object, y: Tensor) -> None:
            axis = -1 if isinstance(module, _CHANNELS_LAST) else 1
            outputs.setdefault(module, y.movedim(axis, 0).flatten(1).double().clone())

        with ExitStack() as hooks:
            for module in self.feeders:
                if (
                    isinstance(module, _CHANNELS_LAST + _CHANNELS_SECOND)
                    and module.bias is not None
                ):
                    hooks.enter_context(module.register_forward_hook(keep))
            self.rate()
        for module, y in outputs.items():
            # Centring a constant input would leave nothing to scale.
            if y.std(1, correction=0).mean() > 1e-4 * y.abs().mean():
                module.bias -= y.mean(1)

    def scale_to(self, target: float) -> None:
        parameters = {p: p.clone() for module in self.feeders for p in _affine(module)}

        def rate_at(log_gain: float) -> float:
            for parameter, value in parameters.items():
                parameter.copy_(value * 2.0**log_gain)
            return self.rate()

        reached = _search(rate_at, target)
        if not target / 2 <= reached <= target * 2:
            raise ValueError(
                f"no scale of its weights makes layer {self.name!r} fire at {target:g} Hz; it "
                f"stays at {reached:g} Hz. Check that the input is neither silent nor NaN and that "
                "nothing normalises the weights' scale away, or ask for another rate"
            )


def _search(rate_at: Callable[[float], float], target: float) -> float:
    """Bracket the target by doubling, then bisect. The last call is at the rate returned."""
    low, high, at = -math.inf, math.inf, 0.0
    for _ in range(_DOUBLINGS + _BISECTIONS):
        rate = rate_at(at)
        if math.isnan(rate) or abs(rate - target) <= _TOLERANCE * target:
            return rate
        low, high = (at, high) if rate < target else (low, at)
        at = low + 1 if high == math.inf else high - 1 if low == -math.inf else (low + high) / 2
        if abs(at) > _DOUBLINGS:
            return rate
    return rate_at(high if high < math.inf else low)  # few spikes: take the side that fires


def _stages(model: nn.Module, inputs: Sequence[Any]) -> list[_Stage]:
    """Ask autograd which modules feed each layer, so that branches and skips are followed."""
    probes: dict[nn.Module, Tensor] = {}
    stages: list[_Stage] = []
    seen: set[str] = set()

    def mark(module: nn.Module, _: object, y: Tensor) -> Tensor:
        return y.detach() + probes.setdefault(module, y.new_zeros((), requires_grad=True))

    def trace(_: nn.Module, args: tuple[Any, ...], spikes: Tensor) -> Tensor:
        sums = [x.sum() for x in args if isinstance(x, Tensor) and x.requires_grad]
        names = activity.dt.keys() - seen
        seen.update(names)
        if names and sums and probes:
            found = torch.autograd.grad(
                sums, list(probes.values()), retain_graph=True, allow_unused=True
            )
            taken = {module for stage in stages for module in stage.feeders}
            fed = [
                m for m, g in zip(probes, found, strict=True) if g is not None and m not in taken
            ]
            if fed:
                stages.append(_Stage(model, inputs, names.pop(), fed))
        return spikes.detach()

    with undisturbed(model), torch.enable_grad(), watch(model) as activity, ExitStack() as hooks:
        for module in model.modules():
            if isinstance(module, _WEIGHTED) and module.weight is not None:
                hooks.enter_context(module.register_forward_hook(mark))
        for layer in spiking_layers(model):
            hooks.enter_context(layer.register_forward_hook(trace))
        model(*inputs)
    activity.rates()  # refuses an empty batch
    if not stages:
        raise ValueError(
            "no linear, convolutional or normalising module feeds a spiking layer of this model, "
            "so there is nothing to calibrate"
        )
    return stages


def _affine(module: nn.Module) -> list[Tensor]:
    tensors = [t for t in (module.weight, getattr(module, "bias", None)) if isinstance(t, Tensor)]
    if not all(isinstance(t, nn.Parameter) for t in tensors):
        raise ValueError(
            f"{type(module).__name__}'s weight is computed from other parameters; "
            "calibrate before pruning or parametrising it"
        )
    return tensors
