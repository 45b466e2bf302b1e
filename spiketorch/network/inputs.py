"""What a run feeds to its sources and injections."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, Literal

import torch
from spiketorch_kernels.network import Events, Feed
from torch import Tensor

from spiketorch._constants import as_float_tensor, as_tensor
from spiketorch._time import check_duration, to_steps
from spiketorch.network.injection import Injection
from spiketorch.network.population import Population
from spiketorch.network.spike_times import SpikeTimes
from spiketorch.neurons.sources import Input, Source


class Schedule:
    """Many stimuli for a Poisson population, played in one run without returning to Python.

    Args:
        rates: in Hz, or currents for an `InjectedCurrent()`;
            [stimuli, batch, size], or [stimuli, size] if all samples see the same.
        hold: how long each stimulus lasts, in ms.
        rest: the silence after each, in ms.
    """

    def __init__(self, rates: Tensor, *, hold: float, rest: float = 0.0) -> None:
        self.rates = as_float_tensor("rates", rates)
        if self.rates.ndim not in (2, 3):
            raise ValueError(
                "a schedule's rates must be [stimuli, batch, size] or [stimuli, size], "
                f"not {list(self.rates.shape)}"
            )
        self.hold = check_duration("hold", hold)
        self.rest = check_duration("rest", rest, may_be_zero=True)

    @property
    def duration(self) -> float:
        """The whole length in ms, if `hold` and `rest` are whole numbers of steps."""
        return len(self.rates) * (self.hold + self.rest)


_Quantity = Literal["spikes", "rates", "currents"]


def _quantity(receiver: Population | Injection) -> _Quantity:
    if isinstance(receiver, Injection):
        if not receiver.stimulus._takes_input:
            raise ValueError(
                f"{receiver.name!r} takes no input; only an st.InjectedCurrent() without an "
                "amplitude does"
            )
        return "currents"
    if not isinstance(receiver.neuron, Source):
        raise ValueError(
            f"{receiver.name!r} takes no input, since it is no source; add an st.Input() or "
            "st.Poisson() population and connect it, or inject an st.InjectedCurrent()"
        )
    return "spikes" if isinstance(receiver.neuron, Input) else "rates"


def make_feed(
    receiver: Population | Injection, given: object, steps: int, dt: float, like: Tensor
) -> Feed | Events:
    """Check an input, and convert it to the float type of `like`."""
    name, size, quantity = receiver.name, receiver.size, _quantity(receiver)
    takes_spikes = quantity == "spikes"
    if isinstance(given, SpikeTimes):
        if not takes_spikes:
            raise TypeError(f"{name!r} takes {quantity}; SpikeTimes needs st.Input()")
        return given._events(name, size, steps, dt, like)
    if isinstance(given, Schedule):
        if takes_spikes:
            raise TypeError(f"{name!r} takes spikes; a Schedule of rates needs st.Poisson()")
        values, hold, period = _scheduled(name, given, steps, dt)
        shape = given.rates.shape
    else:
        values = as_float_tensor(f"the input of {name!r}", given, like.dtype)
        shape, hold, period = values.shape, 1, 1
        if values.ndim < 3 and not takes_spikes:
            hold = period = max(steps, 1)
            values = (
                values.expand(1, 1, size) if values.ndim == 0 else torch.atleast_2d(values)[None]
            )
        elif values.ndim != 3 or len(values) != steps:
            raise ValueError(
                f"the input of {name!r} has shape {list(shape)}; for {steps} steps of {dt:g} ms "
                f"it must be [{steps}, batch, {size}]"
                + ("" if takes_spikes else f", or [batch, {size}] if the {quantity} hold still")
            )
    if values.shape[2] != size:
        raise ValueError(
            f"the input of {name!r} has shape {list(shape)}, but its last dimension must be "
            f"the population's size, {size}"
        )
    if values.device != like.device and shape:
        raise ValueError(
            f"the input of {name!r} is on {values.device}, but the network is on {like.device}; "
            "move one with .to()"
        )
    if values.dtype != like.dtype or not shape or not values.is_contiguous():
        values = values.to(like).contiguous()
    if values.numel():
        _check_values(name, values, quantity, dt)
    return Feed(values, hold, period)


def _scheduled(name: str, schedule: Schedule, steps: int, dt: float) -> Feed:
    rates = schedule.rates if schedule.rates.ndim == 3 else schedule.rates[:, None]
    hold = to_steps("hold", schedule.hold, dt)
    period = hold + to_steps("rest", schedule.rest, dt, may_be_zero=True)
    if steps > len(rates) * period:
        raise ValueError(
            f"the schedule of {name!r} lasts {len(rates) * period * dt:g} ms, but the run lasts "
            f"{steps * dt:g} ms; shorten the run or add stimuli"
        )
    return Feed(rates, hold, period)


def _check_values(name: str, values: Tensor, quantity: _Quantity, dt: float) -> None:
    lowest, highest = (extreme.item() for extreme in values.aminmax())
    if not (math.isfinite(lowest) and math.isfinite(highest)):
        raise ValueError(f"the {quantity} of {name!r} contain NaN or infinity; they must be finite")
    if quantity != "rates":
        return
    if lowest < 0:
        raise ValueError(f"the rates of {name!r} must not be negative, but one is {lowest:g} Hz")
    if highest * dt / 1000 > 1 + 1e-6:
        raise ValueError(
            f"a rate of {name!r} is {highest:g} Hz, above the {1000 / dt:g} Hz of one spike in "
            f"every step of {dt:g} ms; lower the rates or dt"
        )


def has_batch(given: Any) -> bool:
    """Whether a valid input has a dimension for the batch. Without one, it suits any."""
    if isinstance(given, SpikeTimes):
        return given.batch is not None
    if isinstance(given, Schedule):
        return given.rates.ndim == 3
    return as_tensor(given).ndim > 1


def samples_of(given: Any) -> int:
    """The batch size of an input; 1 if it suits any."""
    if isinstance(given, SpikeTimes):
        return 1 if given.batch is None else given.batch
    values = given.rates if isinstance(given, Schedule) else given
    return as_tensor(values).shape[-2] if has_batch(given) else 1


def batch_size(sizes: Mapping[str, int]) -> int | None:
    """The batch size on which the named inputs agree; a size of 1 goes with any."""
    wider = set(sizes.values()) - {1}
    if len(wider) > 1:
        listing = ", ".join(f"{name} has {size}" for name, size in sizes.items())
        raise ValueError(f"the batch sizes differ: {listing}; make them equal, or 1")
    return wider.pop() if wider else (1 if sizes else None)
