"""Encoders as modules, for `nn.Sequential` and torchvision's `Compose`.

They draw from PyTorch's global generator, which a DataLoader seeds afresh in every worker. One of
their own would be copied to the workers, and give the same spikes in each.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

from torch import Tensor

from spiketorch._core.options import Check, HasOptions
from spiketorch._core.slots import Slot, Stateful, batch_mismatch, refuse_recomputation
from spiketorch._core.time import check_duration
from spiketorch.encode import functions
from spiketorch.encode.checks import (
    check_cutoff,
    count_steps,
    curve_width,
    finite,
    or_none,
    positive,
    unit_interval,
    whole_from,
)


class Encoder(HasOptions):
    """Encodes its first argument. Labels after it pass through, as `v2.Compose` expects.

    An option is checked when it is assigned. Whether several agree is checked at the next call, so
    that they may be changed in any order.
    """

    def forward(self, x: Tensor, *labels: Any) -> Any:
        encoded = self._encode(x)
        return (encoded, *labels) if labels else encoded

    def _encode(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def extra_repr(self) -> str:
        shown = (name for name in vars(self) if name[0] != "_" and name != "training")
        return ", ".join(f"{name}={getattr(self, name)}" for name in shown)


class _Lasting(Encoder):
    _option_checks: ClassVar[Mapping[str, Check]] = {
        "duration": check_duration,
        "dt": check_duration,
    }

    def __init__(self, duration: float, dt: float = 1.0) -> None:
        super().__init__()
        count_steps(duration, dt)
        self.duration, self.dt = duration, dt


class Poisson(_Lasting):
    """`poisson` as a module: [...] to [T, ...]; `duration` and `dt` in ms.

    Args:
        max_rate: if given, the input is in [0, 1], and 1 fires at this many Hz. If None, the input
            is in Hz.
    """

    _option_checks: ClassVar = {"max_rate": or_none(positive)}

    def __init__(self, duration: float, dt: float = 1.0, *, max_rate: float | None = None) -> None:
        super().__init__(duration, dt)
        self.max_rate = max_rate
        self._check_max_rate()

    def _check_max_rate(self) -> None:
        if self.max_rate is not None and self.max_rate > 1000 / self.dt:
            raise ValueError(
                f"max_rate of {self.max_rate:g} Hz is above one spike a step, "
                f"{1000 / self.dt:g} Hz; lower it or shorten dt"
            )

    def _encode(self, x: Tensor) -> Tensor:
        self._check_max_rate()
        rates = x if self.max_rate is None else self.max_rate * unit_interval("x", x)
        return functions.poisson(rates, self.duration, self.dt)


class Bernoulli(_Lasting):
    """`bernoulli` as a module: [...] to [T, ...]; `duration` and `dt` in ms."""

    def _encode(self, x: Tensor) -> Tensor:
        return functions.bernoulli(x, self.duration, self.dt)


class Latency(_Lasting):
    """`latency` as a module: [...] to [T, ...]; `duration` and `dt` in ms."""

    _option_checks: ClassVar = {"cutoff": check_cutoff}

    def __init__(self, duration: float, dt: float = 1.0, *, cutoff: float = 0.0) -> None:
        super().__init__(duration, dt)
        self.cutoff = cutoff

    def _encode(self, x: Tensor) -> Tensor:
        return functions.latency(x, self.duration, self.dt, cutoff=self.cutoff)


class Direct(_Lasting):
    """`direct` as a module: [...] to [T, ...]; `duration` and `dt` in ms."""

    def _encode(self, x: Tensor) -> Tensor:
        return functions.direct(x, self.duration, self.dt)


class Delta(Encoder, Stateful):
    """`delta` as a module: [T, ...] to [T, ...]. Its level continues inside `st.carry`."""

    _option_checks: ClassVar = {"threshold": positive}

    def __init__(self, threshold: float) -> None:
        super().__init__()
        self.threshold = threshold

    def _encode(self, x: Tensor) -> Tensor:
        if self._slot is None:
            return functions.delta(x, self.threshold)
        refuse_recomputation()
        state = self._slot.tensors()
        if state and state["level"].shape != x.shape[1:]:
            raise batch_mismatch(list(state["level"].shape), list(x.shape[1:]))
        spikes, state = functions.follow(x, self.threshold, state)
        self._slot.content = state or None
        return spikes

    def _sample_rest(self, slot: Slot) -> dict[str, tuple[Tensor | float, int]]:
        return {"origin": (float("nan"), 0), "level": (0.0, 0)}


class TuningCurves(Encoder):
    """`tuning_curves` as a module: [...] to [..., neurons]."""

    _option_checks: ClassVar = {
        "neurons": whole_from(2),
        "low": finite,
        "high": finite,
        "width": or_none(positive),
    }

    def __init__(
        self, neurons: int, low: float = 0.0, high: float = 1.0, *, width: float | None = None
    ) -> None:
        super().__init__()
        curve_width(neurons, low, high, width)
        self.neurons, self.low, self.high, self.width = neurons, low, high, width

    @property
    def width(self) -> float:
        """σ. Unless one was given, it follows the spacing of the centres."""
        given = self._width
        return (self.high - self.low) / (self.neurons - 1) if given is None else given

    @width.setter
    def width(self, value: float | None) -> None:
        self._width = value

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "width" in vars(self):  # as earlier releases saved it
            self._width = vars(self).pop("width")

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, width={self.width}"

    def _encode(self, x: Tensor) -> Tensor:
        return functions.tuning_curves(x, self.neurons, self.low, self.high, width=self.width)
