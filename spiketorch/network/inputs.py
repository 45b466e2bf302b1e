"""What a run feeds to its sources and injections."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, Literal

import torch
from spiketorch_kernels.network.description import MOST_SPIKES, Events, Feed
from spiketorch_kernels.network.ticks import TICKS, middle, repeat_at, ticks_in
from torch import Tensor

from spiketorch._core.constants import as_float_tensor, as_tensor
from spiketorch._core.time import check_duration, to_ticks, whole_steps
from spiketorch.network.injection import Injection
from spiketorch.network.population import Population
from spiketorch.network.scheduling import ScheduledConstant
from spiketorch.network.spike_times import SpikeTimes
from spiketorch.neurons.sources import Input, Source


class Schedule:
    """Many stimuli for a Poisson population, played in one run without returning to Python.

    Stimulus k starts in the step nearest to k·(`hold` + `rest`), so a period that is no whole
    number of steps adds up no error.

    Args:
        rates: in Hz, or currents for an `InjectedCurrent()`;
            [stimuli, batch, size], or [stimuli, size] if all samples see the same.
        hold: how long each stimulus lasts, in ms.
        rest: the silence after each, in ms.
    """

    def __init__(self, rates: Tensor, *, hold: float, rest: float = 0.0) -> None:
        self.rates, self.hold, self.rest = rates, hold, rest

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("hold", "rest"):
            value = check_duration(name, value, may_be_zero=name == "rest")
        elif name == "rates" and (value := as_float_tensor(name, value)).ndim not in (2, 3):
            raise ValueError(
                "a schedule's rates must be [stimuli, batch, size] or [stimuli, size], "
                f"not {list(value.shape)}"
            )
        super().__setattr__(name, value)

    @property
    def duration(self) -> float:
        """The whole length in ms."""
        return len(self.rates) * (self.hold + self.rest)


Receiver = Population | Injection | ScheduledConstant
_Quantity = Literal["spikes", "rates", "currents", "values"]


def _quantity(receiver: Receiver) -> _Quantity:
    if isinstance(receiver, ScheduledConstant):
        return "values"
    if isinstance(receiver, Injection):
        if not receiver.stimulus._takes_input:
            raise ValueError(
                f"{receiver.name!r} takes no input; only an st.InjectedCurrent() without an "
                "amplitude does"
            )
        return "currents"
    if not isinstance(receiver.neuron, Source):
        raise ValueError(
            f"{receiver.name!r} takes no input, since it is not a source; add an st.Input() or "
            "st.Poisson() population and connect it, or inject an st.InjectedCurrent()"
        )
    return "spikes" if isinstance(receiver.neuron, Input) else "rates"


def make_feed(
    receiver: Receiver, given: object, steps: int, dt: float, like: Tensor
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
        shape, hold, period = values.shape, TICKS, TICKS
        if values.ndim < 3 and not takes_spikes:
            hold = period = ticks_in(max(steps, 1))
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
        if isinstance(receiver, ScheduledConstant):
            receiver.module._checked(receiver.constant, values.detach())
    if isinstance(receiver, ScheduledConstant) and hold < period:
        raise ValueError(f"{name!r} needs a value in every step, so its Schedule can have no rest")
    return Feed(values, hold, period)


def _scheduled(name: str, schedule: Schedule, steps: int, dt: float) -> Feed:
    rates = schedule.rates if schedule.rates.ndim == 3 else schedule.rates[:, None]
    stimuli = rates.shape[0]
    hold, length = to_ticks("hold", schedule.hold, dt), schedule.hold + schedule.rest
    period = to_ticks("hold and rest", length, dt)
    if steps > whole_steps(stimuli * length, dt):
        raise ValueError(
            f"the schedule of {name!r} lasts {schedule.duration:g} ms, but the run lasts "
            f"{steps * dt:g} ms; shorten the run or add stimuli"
        )
    if length / dt < 1 - 1e-6:
        raise ValueError(
            f"the schedule of {name!r} has a stimulus every {length:g} ms, so steps of {dt:g} ms "
            "would skip some; hold them longer or shorten dt"
        )
    if repeat_at(steps - 1, period) >= stimuli:  # The last step lies on a tie.
        period = middle(steps - 1) // stimuli + 1
    return Feed(rates, hold if schedule.rest else period, period)


def spike_counts(values: Tensor) -> Tensor:
    """How many spikes each given value is to a rule."""
    are_several = (values == values.floor()) & (values >= 2) & (values <= MOST_SPIKES)
    return torch.where(are_several, values, values != 0).long()


def with_every_spike(rows: Tensor, feed: Feed | Events | None) -> Tensor:
    """The recorded events of an `Input`, with a row for each of several spikes in one step."""
    if feed is None or not len(rows) or not (feed.values >= 2).any():
        return rows
    step, sample, neuron = rows.unbind(1)
    sample = sample % feed.samples
    if isinstance(feed, Feed):
        values = feed.values[step, sample, neuron]
    else:
        size = int(feed.neurons.max()) + 1
        wanted = (step * feed.samples + sample) * size + neuron
        values = feed.values[torch.searchsorted(feed.rows * size + feed.neurons, wanted)]
    return rows.repeat_interleave(spike_counts(values), dim=0)


def _check_values(name: str, values: Tensor, quantity: _Quantity, dt: float) -> None:
    lowest, highest = map(Tensor.item, values.aminmax())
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
