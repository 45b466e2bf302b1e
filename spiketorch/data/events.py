"""Turning recorded events into input for layers and networks."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import default_collate

from spiketorch._core.memory_guard import require_memory
from spiketorch._core.time import check_duration, to_steps
from spiketorch.data.event_fields import read_fields
from spiketorch.encode.frames import whole
from spiketorch.network.spike_times import SpikeTimes

_PER_MS = {"s": 1e-3, "ms": 1.0, "us": 1e3, "ns": 1e6}
_LONGEST = 2**40  # steps
_CHECK_TIMES = "check time_unit, and give a duration, or start='first' if the clock starts late"

Stream = np.ndarray | Mapping[str, Any]
Streams = Stream | Sequence[Stream]
Start = float | Literal["first"]


@dataclass(frozen=True)
class EventBins:
    """Sorts events (x, y, t, p) into time steps.

    A call takes one stream or a list of them, and returns the counts [steps, batch, polarities,
    height, width]. Step n holds the events from start + n·dt up to start + (n + 1)·dt. Events may
    come in any order, and an empty stream is silent.

    A stream is a structured array, a dict, a data frame or an HDF5 group. Its fields may have the
    names that event readers give them, in any letter case and with any punctuation:

    - t may be `ts`, `time`, `times`, `timestamp` or `timestamps`. A unit may follow, as in `t_us`,
      and must then be `time_unit`.
    - x may be `xs`, `x_addr`, `x_pos` or `x_coord`, and y likewise. With a height of 1, x may also
      be `unit`, `neuron`, `channel`, `address` or their plurals. Fractions are rounded down.
    - p may be `ps`, `pol`, `polarity`, `polarities`, `on` or `is_increase`.

    Times may be integers, floats, `timedelta64` or `datetime64`. A float32 or float64 time that is
    the nearest value to a step's edge, such as 0.007 s, counts as that edge, unless the type's
    values lie a fifth of a step apart or more there. A float16 time counts at its stored value.
    If the values lie more than a step apart, a warning says that some steps can get no event.

    Args:
        sensor_size: (width, height, polarities), in Tonic's order. With two polarities, p of 0 or
            −1 is channel 0 (OFF) and 1 is channel 1 (ON). With one, p is not read. With a height
            of 1, y may be absent.
        time_unit: the unit of t. Tonic's data sets use "us".
        dt: the step, in ms.
        duration: the length of the output, in ms. Later events are dropped, with a warning if
            that empties a stream. If None, the output ends with the batch's last event, and has
            one step if there is none.
        start: the t at which step 0 begins, in `time_unit`. "first" starts each stream at its
            earliest event.
        binary: count at most one event for each neuron and step.
        drop_outside: drop events outside the sensor or before `start`, instead of refusing them.
    """

    sensor_size: tuple[int, int, int]
    _: KW_ONLY
    time_unit: Literal["s", "ms", "us", "ns"]
    dt: float = 1.0
    duration: float | None = None
    start: Start = 0
    binary: bool = False
    drop_outside: bool = False

    def __post_init__(self) -> None:
        size = self.sensor_size
        if not isinstance(size, tuple | list) or len(size) != 3 or size[2] not in (1, 2):
            raise ValueError(
                f"sensor_size must be (width, height, 1 or 2 polarities), but is {size!r}"
            )
        object.__setattr__(self, "sensor_size", tuple(whole("sensor_size", n, 1) for n in size))
        if self.time_unit not in _PER_MS:
            raise ValueError(f"time_unit must be one of {list(_PER_MS)}, not {self.time_unit!r}")
        check_duration("dt", self.dt)
        if self.duration is not None:
            to_steps("duration", self.duration, self.dt)
        if self.start != "first" and not (
            isinstance(self.start, Real) and math.isfinite(self.start)
        ):
            raise ValueError(f"start must be a time or 'first', but is {self.start!r}")

    def __call__(self, events: Streams) -> Tensor:
        index, steps, batch = self._binned(events)
        shape = steps, batch, math.prod(self.sensor_size)
        size = math.prod(shape) * torch.get_default_dtype().itemsize
        require_memory(size, f"a raster of {steps:,} steps", f"{_CHECK_TIMES}; or use spike_times")
        raster = torch.zeros(shape).index_put_(tuple(index), torch.ones(()), accumulate=True)
        return raster.unflatten(2, self.sensor_size[::-1])

    def spike_times(self, events: Streams) -> tuple[SpikeTimes, float]:
        """Bin `events` for an `st.Input()` population. Return the spikes and their duration in ms.

        Neurons are numbered as in the raster's `flatten(2)`.
        """
        (step, sample, neuron), steps, batch = self._binned(events)
        spikes = SpikeTimes(step.double() * self.dt, neuron, sample, batch=batch)
        spikes._layout = tuple(self.sensor_size[::-1])
        return spikes, steps * self.dt

    def collate(self, samples: Sequence[tuple[Stream, Any]]) -> tuple[Tensor, Any]:
        """Turn (events, label) pairs into a raster and labels, as a DataLoader's `collate_fn`."""
        streams, labels = zip(*samples, strict=True)
        return self(streams), default_collate(list(labels))

    def _binned(self, events: Streams) -> tuple[Tensor, int, int]:
        """The rows step, sample and neuron, [3, events]; the number of steps; the batch size."""
        streams = events if isinstance(events, list | tuple) else [events]
        if not streams:
            raise ValueError("a batch needs at least one stream of events")
        parts = [self._stream(stream, sample) for sample, stream in enumerate(streams)]
        index = torch.from_numpy(np.concatenate(parts, 1))
        if self.duration is not None:
            return index, to_steps("duration", self.duration, self.dt), len(streams)
        return index, int(index[0].max()) + 1 if index.numel() else 1, len(streams)

    def _stream(self, events: Any, sample: int) -> np.ndarray:
        width, height, polarities = self.sensor_size
        t, x, y, p = read_fields(events, sample, self.sensor_size, self.time_unit)
        step, inside = self._steps(t), np.ones(len(t), bool)
        for name, values, valid, expected in (
            ("x", x, (x >= 0) & (x < width), f"from 0 to {width - 1}"),
            ("y", y, (y >= 0) & (y < height), f"from 0 to {height - 1}"),
            ("p", p, (p == 1) | (p == 0) | (p == -1), "-1, 0 or 1"),
            ("t", t, step >= 0, f"at least start, {self.start}"),
        ):
            if not (self.drop_outside or valid.all()):
                first = int(valid.argmin())
                raise ValueError(
                    f"event {first} of stream {sample} has {name} = {values[first]}, which must be "
                    f"{expected}; check start and sensor_size, which is (width, height, "
                    "polarities), or pass drop_outside=True"
                )
            inside &= valid
        if self.duration is not None:
            in_time = inside & (step < to_steps("duration", self.duration, self.dt))
            if inside.any() and not in_time.any():
                warnings.warn(
                    f"a stream's events all come after the duration of {self.duration:g} ms; "
                    "check time_unit, or pass start='first'",
                    stacklevel=2,
                )
            inside = in_time
        if (step[inside] >= _LONGEST).any():
            raise ValueError(
                f"stream {sample} lasts {step.max():.3g} steps, which is too long; {_CHECK_TIMES}"
            )
        step, x, y, on = (each[inside].astype(np.int64) for each in (step, x, y, p > 0))
        neuron = (on * height + y) * width + x
        if self.binary:
            size = polarities * height * width
            step, neuron = np.divmod(np.unique(step * size + neuron), size)
        return np.stack([step, np.full_like(step, sample), neuron])

    def _steps(self, t: np.ndarray) -> np.ndarray:
        """Each time's step, as a float."""
        if not len(t):
            return np.zeros(0)
        start = np.asarray(t.min() if isinstance(self.start, str) else self.start)
        step = self.dt * _PER_MS[self.time_unit]
        latest = np.abs(t).max()
        if t.dtype.kind == "f" and (gap := float(latest - np.nextafter(latest, -latest))) > step:
            warnings.warn(
                f"the times are stored as {t.dtype}, which at their size resolves only {gap:g} "
                f"{self.time_unit}, so some steps of {self.dt:g} ms can get no event; read the "
                "times as integers or float64, or raise dt",
                stacklevel=2,
            )
        # Whole numbers are subtracted as such: float64 cannot hold nanoseconds since 1970.
        exact = t.dtype.kind != "f" and float(start).is_integer() and abs(float(start)) < 2**63
        elapsed = t.astype(np.int64) - int(start) if exact else t.astype(np.float64) - float(start)
        # These two keep an event on a step's edge from rounding into the step before. Where the
        # rounding is no longer small, it would move many events that were never on an edge.
        rounding = _rounding(t) + _rounding(start)
        return np.floor((elapsed + rounding * (rounding < step / 10)) / step * (1 + 1e-14))


def _rounding(times: np.ndarray) -> np.ndarray:
    """How far each stored time may lie from the one that was meant."""
    if times.dtype.kind != "f":
        return np.zeros(())
    # With float16's three digits, a large share of all values would pass for an edge.
    times = times if times.dtype.itemsize == 4 else times.astype(np.float64)
    gap = np.spacing(np.abs(times)).astype(np.float64)
    return np.where((times == np.floor(times)) & (gap <= 1), 0, gap / 2)
