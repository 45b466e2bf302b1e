"""Layers that deliver their input later: a delay for each channel, or for each synapse."""

from __future__ import annotations

import math
from typing import Any, ClassVar, Literal

import numpy as np
import torch
from spiketorch_kernels.operators import lag_operator
from torch import Tensor, nn

from spiketorch._core import backend
from spiketorch._core.constants import Constant, HasConstants, broadcasts
from spiketorch._core.dynamics import recounted
from spiketorch._core.memory_guard import require_memory
from spiketorch._core.options import one_of
from spiketorch._core.reuse import note_use
from spiketorch._core.sequences import as_sequence
from spiketorch._core.slots import Slot, Stateful, batch_mismatch, refuse_recomputation
from spiketorch._core.tensors import computed, may_compute
from spiketorch._core.time import check_duration, whole_steps
from spiketorch.layers import synaptic

# In steps. It leaves a delay on a whole step a gradient, and is that of Hammouamri et al.'s layer.
_LEAST_DEVIATION = 0.27
_GAUSSIAN_CUT = 5.0


class _Delaying(HasConstants, Stateful):
    """Holds the delays, and the input that has not yet been delivered."""

    delay: Constant
    dt: float

    def _declare_delay(self, delay: Constant, max_delay: float | None, dt: float) -> None:
        self.constant("dt", check_duration("dt", dt), above=0, single=True)
        self._max_delay = limit = None if max_delay is None else _check_max_delay(max_delay)
        if limit is not None:  # float32 may round it up, and a delay at the limit must still load
            limit = max(limit, float(np.float32(limit)))
        self.constant("delay", delay, at_least=0, at_most=limit)

    @property
    def max_delay(self) -> float | None:
        """The limit on every delay, in ms."""
        return self._max_delay

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "delay" and _is_learned(value) and self._max_delay is None:
            raise ValueError("learned delays need a limit; pass max_delay, in ms")
        super().__setattr__(name, value)
        if name == "delay":
            self._measure()

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        self._measure()

    def _measure(self) -> None:
        """Keep the longest delay as a number, since compiled code cannot size tensors by data."""
        delay = self._checked("delay", self.delay) if not self._learns() else self._max_delay
        if isinstance(delay, Tensor):
            delay = 0.0 if delay.is_meta else float(delay.max())
        self._longest = delay or 0.0

    def _learns(self) -> bool:
        if may_compute(self) and "delay" in computed(self):
            return self._max_delay is not None
        return "delay" in self._parameters or _is_learned(self.delay)

    def _steps(self, device: torch.device) -> tuple[Tensor | int, int]:
        """The delays in steps, whole unless they are learned, and a bound on them."""
        delay = self.delay
        if not isinstance(delay, Tensor):
            reach = whole_steps(delay, self.dt)
            return reach, reach
        self._check_device(delay, device)
        if not torch.compiler.is_compiling():
            self._measure()  # the buffer may have been edited in place
        reach = math.ceil(self._longest / self.dt - 1e-6)
        if self._learns():
            steps = delay.to(torch.promote_types(delay.dtype, torch.float32)) / self.dt
            reach = max(reach, 1)
            # clamp passes no gradient at its limits, so a delay that reached one would stay there.
            return steps.detach().clamp(0, reach) + (steps - steps.detach()), reach
        return whole_steps(delay, self.dt).long().clamp(0, reach), reach

    def _check_device(self, own: Tensor, device: torch.device) -> None:
        if own.device != device:
            raise ValueError(
                f"{type(self).__name__} is on {own.device}, but its input is on {device}; "
                "move one of them with .to()"
            )

    def _sample_rest(self, slot: Slot) -> dict[str, tuple[Tensor | float, int]]:
        return {"past": (0.0, 1)}

    def _after_past(self, x: Tensor, reach: int) -> Tensor:
        """`x` preceded by the `reach` steps before it, which are silent at rest."""
        past, slot = x[:0], self._slot
        size = (2 * reach + x.shape[0]) * math.prod(x.shape[1:]) * x.element_size()
        what = f"the input that {type(self).__name__} holds back"
        require_memory(size, what, "shorten the delays or use a smaller batch", x.device)
        if slot is not None:
            refuse_recomputation()
            note_use(self, slot, x)
            past = slot.tensors().get("past", past).to(x)
            if past.shape[1:2] != x.shape[1:2]:
                raise batch_mismatch(past.shape[1], x.shape[1])
            if past.shape[1:] != x.shape[1:]:
                raise batch_mismatch(list(past.shape[1:]), list(x.shape[1:]))
            if slot.dt is not None and slot.dt != self.dt:
                past = _resampled(past, slot.dt, self.dt, reach)
            past = past[max(len(past) - reach, 0) :]
        whole = torch.cat([x.new_zeros(reach - len(past), *x.shape[1:]), past, x])
        if slot is not None:
            slot.content, slot.dt = {"past": whole[len(x) :].clone()}, self.dt
        return whole


def _resampled(past: Tensor, old_dt: float, dt: float, reach: int) -> Tensor:
    """Each input keeps its age in ms, and so still arrives once."""
    ages = recounted(torch.arange(len(past), 0, -1, device=past.device), old_dt, dt).long()
    moved = past.new_zeros(reach + 1, *past.shape[1:])
    return moved.index_add(0, (reach + 1 - ages).clamp(min=0), past)[1:]


class Delay(_Delaying):
    """Delays each channel: y[n] = x[n − d], with d = delay/dt. Both are [T, B, ...].

    A fixed delay is rounded to the nearest step, so a spike of step n arrives once, in step n + d.
    A learned one shares each spike linearly between the steps on either side of n + d. Whatever
    is due after the last step is lost, unless the state is carried.

    Args:
        delay: in ms, zero or more. A number, a tensor that broadcasts over the channels, or an
            `nn.Parameter` to learn it.
        max_delay: the limit in ms, which learned delays need and stay within.
        dt: the time step in ms.
    """

    def __init__(self, delay: Constant, *, max_delay: float | None = None, dt: float = 1.0) -> None:
        super().__init__()
        self._declare_delay(delay, max_delay, dt)

    def forward(self, x: Tensor) -> Tensor:
        x = as_sequence(self, x, "[T, B, ...]", 2)
        steps, reach = self._steps(x.device)
        if not isinstance(steps, Tensor):
            return self._after_past(x, reach)[: x.shape[0]]
        if not broadcasts(steps.shape, x.shape[1:]):
            raise ValueError(
                f"Delay's delay has shape {list(steps.shape)}, which does not broadcast over a "
                f"step of the input, {list(x.shape[1:])}; give one number, or one for each channel"
            )
        whole = self._after_past(x, reach)
        now = torch.arange(reach, whole.shape[0], device=x.device).view(-1, *[1] * (x.ndim - 1))
        if not steps.is_floating_point():
            return whole.gather(0, (now - steps).expand(x.shape))
        below = _step_below(steps, reach)
        source = now - below.long()
        early, late = (whole.gather(0, index.expand(x.shape)) for index in (source, source - 1))
        return torch.lerp(early, late, (steps - below).to(x.dtype))


class DelayedLinear(_Delaying):
    """`nn.Linear` with a delay on each synapse: yᵢ[n] = bᵢ + Σⱼ wᵢⱼ xⱼ[n − dᵢⱼ], d = delay/dt.

    It maps [T, B, ..., in_features] to [T, B, ..., out_features]. On the CPU it costs about one
    `nn.Linear` for each step over which a synapse spreads a spike, however long the delays.
    Elsewhere it is a convolution over time, whose cost follows the longest delay.

    A fixed delay is rounded to the nearest step, so a spike of step n arrives once, in step n + d.
    A learned one shares each spike among the steps n + k, 0 ≤ k ≤ max_delay/dt, in proportion to
    max(0, 1 − |k − d| / (1 + width/dt)). At zero width that is linear interpolation. Shrinking the
    width during training lets delays find distant spikes first (Hammouamri et al. 2024).
    The Gaussian shape has exp(−(k − d)²/2σ²) instead, out to 5σ, with σ = 0.27 + width/dt.
    `layer.delay = layer.delay.detach()` fixes learned delays at whole steps.

    Args:
        delay: in ms, zero or more. A number, a tensor that broadcasts to [out_features,
            in_features], or an `nn.Parameter`. None: learned, from uniform on [0, max_delay].
        max_delay: the limit in ms, which learned delays need and stay within.
        width: in ms; assign to `layer.width` to anneal it. Fixed delays ignore it.
        shape: "triangle" or "gaussian".
        bias: whether to learn b, which is not delayed.
        dt: the time step in ms.
    """

    width: float
    shape: Literal["triangle", "gaussian"] = "triangle"
    _option_checks: ClassVar = {"shape": one_of("triangle", "gaussian")}

    def __init__(
        self,
        in_features: int,
        out_features: int,
        delay: Constant | None = None,
        *,
        max_delay: float | None = None,
        width: float = 0.0,
        shape: Literal["triangle", "gaussian"] = "triangle",
        bias: bool = True,
        dt: float = 1.0,
    ) -> None:
        super().__init__()
        if min(in_features, out_features) < 1:
            raise ValueError(
                f"in_features and out_features must be positive, not {in_features}, {out_features}"
            )
        self.in_features, self.out_features = in_features, out_features
        what = f"{in_features * out_features:,} delayed synapses"
        require_memory(12 * in_features * out_features, what, "use fewer features")
        plain = nn.Linear(in_features, out_features, bias)
        self.weight = plain.weight
        self.bias = plain.bias
        if delay is None:
            if max_delay is None:
                raise ValueError(
                    "DelayedLinear needs delays; pass delay= for given ones, or max_delay= to "
                    "learn them, both in ms"
                )
            delay = nn.Parameter(_check_max_delay(max_delay) * torch.rand_like(self.weight))
        self._declare_delay(delay, max_delay, dt)
        self.constant("width", width, at_least=0, single=True)
        self.shape = shape

    def _checked(self, name: str, value: object) -> Constant:
        checked = super()._checked(name, value)
        shape = (self.out_features, self.in_features)
        if isinstance(checked, Tensor) and not broadcasts(checked.shape, shape):
            raise ValueError(
                f"DelayedLinear's {name} has shape {list(checked.shape)}; it must broadcast to "
                f"[out_features, in_features], which is {list(shape)}"
            )
        return checked

    def forward(self, x: Tensor) -> Tensor:
        x = self._checked_input(x)
        steps, reach = self._steps(x.device)
        if not isinstance(steps, Tensor) or reach == 0:
            delayed = self._after_past(x, reach)[: x.shape[0]]
            return synaptic.linear(delayed, self.weight, self.bias)
        count = self._tap_count(steps, reach)
        # A tap costs a little more than a lag of torch's convolution.
        by_taps = 3 * count <= 2 * (reach + 1) and x.numel() > 0 and synaptic.may_use_cpu_kernels()
        by_taps = by_taps and lag_operator.can_run(x, self.weight)
        size = (6 * count + (0 if by_taps else 2 * (reach + 1))) * self.weight.numel()
        what, remedy = "DelayedLinear's weights at every lag", "shorten the delays or the width"
        require_memory(size * self.weight.element_size(), what, remedy, x.device)

        whole = x if by_taps and self._slot is None else self._after_past(x, reach)
        lags, shares = self._taps(steps.expand(self.weight.shape), reach, count)
        taps, held = self.weight * shares.to(self.weight.dtype), whole.shape[0] - x.shape[0]
        operands = whole.flatten(1, -2), taps, lags, held, reach
        y = backend.attempt("cpu", "lags", lag_operator.lagged, *operands) if by_taps else None
        y = lag_operator.dense(*operands) if y is None else y
        y = y.view(*x.shape[:-1], self.out_features)
        return y if self.bias is None else y + self.bias.to(y.dtype)

    def _tap_count(self, steps: Tensor, reach: int) -> int:
        """Over how many consecutive steps a synapse may spread a spike."""
        if not steps.is_floating_point():
            return 1
        if torch.compiler.is_compiling() and self.width > 0:
            return reach + 1  # Otherwise annealing would compile again and again.
        half = _GAUSSIAN_CUT * self._deviation() if self.shape == "gaussian" else self._half_base()
        return min(2 * math.ceil(half), reach + 1)

    def _half_base(self) -> float:
        return 1 + self.width / self.dt

    def _deviation(self) -> float:
        return _LEAST_DEVIATION + self.width / self.dt

    def _taps(self, steps: Tensor, reach: int, count: int) -> tuple[Tensor, Tensor]:
        """Each synapse's shortest lag, and [count, ...] how much arrives at that and the next."""
        if not steps.is_floating_point():
            return steps, torch.ones_like(steps[None])
        below = _step_below(steps, reach)
        first = (below + 1 - count // 2).clamp(0, reach + 1 - count)
        lags = first + torch.arange(count, device=steps.device).view(-1, *[1] * steps.ndim)
        if count == 2 and self.shape == "triangle" and self.width == 0:
            later = steps - first  # The same as below, in a fraction of the time.
            return first.long(), torch.stack([1 - later, later])
        if self.shape == "gaussian":
            distance = (lags - steps) / self._deviation()
            height = torch.exp(-0.5 * distance**2) * (distance.abs() < _GAUSSIAN_CUT)
        else:
            # abs and relu would give a delay that sits on a whole step, such as zero, no gradient.
            height = 1 - torch.where(lags > below, lags - steps, steps - lags) / self._half_base()
            height = height * ((height > 0) | (lags == below) | (lags == below + 1))
        return first.long(), height / height.sum(0)

    def _checked_input(self, x: Tensor) -> Tensor:
        layout = f"[T, B, ..., {self.in_features}]"
        x = as_sequence(self, x, layout, 3, self.weight.dtype)
        if x.shape[-1] != self.in_features:
            raise ValueError(f"DelayedLinear takes {layout}, not {list(x.shape)}")
        self._check_device(self.weight, x.device)
        if x.dtype != self.weight.dtype and not torch.is_autocast_enabled(x.device.type):
            raise TypeError(
                f"DelayedLinear is {self.weight.dtype}, but its input is {x.dtype}; "
                "convert one of them with .to()"
            )
        return x

    def extra_repr(self) -> str:
        return f"{self.in_features}, {self.out_features}, {super().extra_repr()}"


def _is_learned(delay: object) -> bool:
    return isinstance(delay, nn.Parameter) or (isinstance(delay, Tensor) and delay.requires_grad)


def _check_max_delay(max_delay: float) -> float:
    return check_duration("max_delay", max_delay, may_be_zero=True)


def _step_below(steps: Tensor, reach: int) -> Tensor:
    """The earlier of the two steps around each delay; a NaN delay gets a valid one too."""
    return steps.detach().nan_to_num().floor().clamp(max=reach - 1)
