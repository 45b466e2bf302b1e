"""A data-driven initialisation that makes every spiking layer fire."""

from __future__ import annotations

import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from typing import Any

import torch
from spiketorch_kernels import torch_internals
from torch import Tensor, nn

from spiketorch._core.observers import hooked
from spiketorch._core.precision import widest_float
from spiketorch.analysis.activity import Activity, firing_rates, observe
from spiketorch.analysis.runs import Run, called_modules, spiking_layers, spiking_runs
from spiketorch.analysis.undisturbed import undisturbed
from spiketorch.layers.delay import DelayedLinear
from spiketorch.layers.over_time import EachStep

_CHANNELS_LAST = (nn.Linear, DelayedLinear)
_CHANNELS_SECOND = (torch_internals.Convolution, torch_internals.Norm, nn.GroupNorm)
_WEIGHTED = (*_CHANNELS_LAST, *_CHANNELS_SECOND, nn.LayerNorm, nn.RMSNorm)
_TOLERANCE = 0.02
_DOUBLINGS = 20
_BISECTIONS = 16
_SWEEPS = 8


def calibrate(
    model: nn.Module, *inputs: Any, rate: float = 50.0, center: bool = True
) -> dict[str, float]:
    """Rescale `model`'s weights so that each spiking layer fires at `rate` Hz on `inputs`.

    Layer by layer, it finds the nearest linear, convolutional or normalising modules that feed
    the layer, and searches for one gain on their weights and biases. It follows Mishkin and Matas
    (2016), with the firing rate in place of the variance. A layer that no such module feeds is
    left alone, with a warning if it is far from the rate. If any other layer cannot reach the rate,
    nothing is changed.

    Args:
        inputs: a typical batch of training data, as `model` takes it.
        center: first shift any biases so that each channel's mean input is zero. Fluctuations
            then drive the spikes, and few neurons start out silent (Rossbroich et al. 2022).
            Turn it off where inputs must keep their sign, as conductances must.

    Returns:
        Each spiking layer's rate afterwards, in Hz.
    """
    limit = 1000 / max(layer.dt for layer in spiking_layers(model))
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
            _settle(stages, rate)
        except BaseException:
            for parameter, value in zip(owned, before, strict=True):
                parameter.copy_(value)
            raise
    rates = firing_rates(model, *inputs)
    for name in [name for name, found in rates.items() if not _is_near(found, rate)]:
        cause = "has no linear, convolutional or normalising module of its own before it"
        if any(stage.name == name for stage in stages):
            cause = "depends on weights that later layers changed"
        warnings.warn(
            f"layer {name!r} fires at {rates[name]:.3g} Hz, not {rate:g}, because it {cause}; "
            "change its threshold, or scale its input",
            RuntimeWarning,
            stacklevel=2,
        )
    return rates


def _settle(stages: list[_Stage], target: float) -> None:
    """Scale again while feedback from later layers moves earlier ones."""
    for _ in range(_SWEEPS):
        rates = observe(stages[0].model, *stages[0].inputs).rates()
        if all(abs(rates[s.name] - s.reached) <= _TOLERANCE * target for s in stages):
            return
        for stage in stages:
            stage.scale_to(target)


def _is_near(rate: float, target: float) -> bool:
    return target / 2 <= rate <= target * 2


class _Reached(Exception):
    """Ends a forward pass at the module of interest."""


class _Stage:
    """One use of a spiking layer within the model, and the modules that feed it."""

    def __init__(
        self, model: nn.Module, inputs: Sequence[Any], name: str, feeders: list[nn.Module]
    ) -> None:
        self.model, self.inputs, self.name, self.feeders = model, inputs, name, feeders
        self.reached = math.nan

    def rate(self) -> float:
        activity = Activity()

        def keep(run: Run) -> Tensor:
            if run.name == self.name:
                activity._keep(run)
                if not run.is_carried:  # a time loop has more steps to come
                    raise _Reached
            return run.spikes

        with undisturbed(self.model), spiking_runs(self.model, keep), suppress(_Reached):
            self.model(*self.inputs)
        return activity.rates()[self.name]

    def center(self) -> None:
        outputs: dict[Any, list[Tensor]] = defaultdict(list)

        def keep(module: nn.Module, _: object, y: Tensor) -> Tensor:
            axis = -1 if isinstance(module, _CHANNELS_LAST) else 1 + isinstance(module, EachStep)
            channels = y.movedim(-3 if isinstance(module, nn.Conv2d) else axis, 0)
            outputs[module].append(
                channels.reshape(len(channels), -1).to(widest_float(y.device), copy=True)
            )
            return y

        with ExitStack() as hooks:
            for module in self.feeders:
                if (
                    isinstance(module, _CHANNELS_LAST + _CHANNELS_SECOND)
                    and module.bias is not None
                ):
                    hooks.enter_context(hooked(module, keep))
            self.rate()
        for module, calls in outputs.items():
            y = torch.cat(calls, 1)
            # Centring a constant input would leave nothing to scale.
            if y.std(1, correction=0).mean() > 1e-4 * y.abs().mean():
                module.bias -= y.mean(1)

    def scale_to(self, target: float) -> None:
        parameters = {p: p.clone() for module in self.feeders for p in _affine(module)}

        def rate_at(log_gain: float) -> float:
            for parameter, value in parameters.items():
                parameter.copy_(value * 2.0**log_gain)
            return self.rate()

        self.reached = reached = _search(rate_at, target)
        if not _is_near(reached, target):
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
    fed: dict[nn.Module, str] = {}
    activity = Activity()

    def mark(module: nn.Module, _: object, y: Tensor) -> Tensor:
        return y.detach() + probes.setdefault(module, y.new_zeros((), requires_grad=True))

    def trace(run: Run) -> Tensor:
        sums = [x.sum() for x in run.inputs if x.requires_grad]
        free = {module: probe for module, probe in probes.items() if module not in fed}
        if sums and free:
            found = torch.autograd.grad(
                sums, [*free.values()], retain_graph=True, allow_unused=True
            )
            fed.update({m: run.name for m, g in zip(free, found, strict=True) if g is not None})
        return activity._keep(run._replace(spikes=run.spikes.detach()))

    with spiking_runs(model, trace), undisturbed(model), torch.enable_grad(), ExitStack() as hooks:
        for module in called_modules(model):
            if isinstance(module, _WEIGHTED) and module.weight is not None:
                hooks.enter_context(hooked(module, mark))
        model(*inputs)
    names = activity.rates()  # refuses an empty batch
    feeders = {name: [module for module in fed if fed[module] == name] for name in names}
    stages = [_Stage(model, inputs, name, own) for name, own in feeders.items() if own]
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
