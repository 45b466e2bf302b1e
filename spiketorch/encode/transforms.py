"""Encoders as modules, for `nn.Sequential` and torchvision's `Compose`.

They draw from PyTorch's global generator, which a DataLoader seeds afresh in every worker. One of
their own would be copied to the workers, and give the same spikes in each.
"""

from __future__ import annotations

from typing import Any

from torch import Tensor, nn

from spiketorch._slots import Stateful, batch_mismatch, refuse_recomputation
from spiketorch.encode import functions
from spiketorch.encode._checks import (
    check_cutoff,
    count_steps,
    curve_width,
    positive,
    unit_interval,
)


class Encoder(nn.Module):
    """Encodes its first argument. Labels after it pass through, as `v2.Compose` expects."""

    def forward(self, x: Tensor, *labels: Any) -> Any:
        encoded = self._encode(x)
        return (encoded, *labels) if labels else encoded

    def _encode(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def extra_repr(self) -> str:
        shown = (name for name in vars(self) if name[0] != "_" and name != "training")
        return ", ".join(f"{name}={getattr(self, name)}" for name in shown)


class _Lasting(Encoder):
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

    def __init__(self, duration: float, dt: float = 1.0, *, max_rate: float | None = None) -> None:
        super().__init__(duration, dt)
        if max_rate is not None and positive("max_rate", max_rate) > 1000 / dt:
            raise ValueError(
                f"max_rate of {max_rate:g} Hz is above one spike a step, {1000 / dt:g} Hz; "
                "lower it or shorten dt"
            )
        self.max_rate = max_rate

    def _encode(self, x: Tensor) -> Tensor:
        rates = x if self.max_rate is None else self.max_rate * unit_interval("x", x)
        return functions.poisson(rates, self.duration, self.dt)


class Bernoulli(_Lasting):
    """`bernoulli` as a module: [...] to [T, ...]; `duration` and `dt` in ms."""

    def _encode(self, x: Tensor) -> Tensor:
        return functions.bernoulli(x, self.duration, self.dt)


class Latency(_Lasting):
    """`latency` as a module: [...] to [T, ...]; `duration` and `dt` in ms."""

    def __init__(self, duration: float, dt: float = 1.0, *, cutoff: float = 0.0) -> None:
        super().__init__(duration, dt)
        self.cutoff = check_cutoff(cutoff)

    def _encode(self, x: Tensor) -> Tensor:
        return functions.latency(x, self.duration, self.dt, cutoff=self.cutoff)


class Direct(_Lasting):
    """`direct` as a module: [...] to [T, ...]; `duration` and `dt` in ms."""

    def _encode(self, x: Tensor) -> Tensor:
        return functions.direct(x, self.duration, self.dt)


class Delta(Encoder, Stateful):
    """`delta` as a module: [T, ...] to [T, ...]. Its level continues inside `st.carry`."""

    def __init__(self, threshold: float) -> None:
        super().__init__()
        self.threshold = positive("threshold", threshold)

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


class TuningCurves(Encoder):
    """`tuning_curves` as a module: [...] to [..., neurons]."""

    def __init__(
        self, neurons: int, low: float = 0.0, high: float = 1.0, *, width: float | None = None
    ) -> None:
        super().__init__()
        self.neurons, self.low, self.high = neurons, low, high
        self.width = curve_width(neurons, low, high, width)

    def _encode(self, x: Tensor) -> Tensor:
        return functions.tuning_curves(x, self.neurons, self.low, self.high, width=self.width)
