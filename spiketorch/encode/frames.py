"""What the encoders of video share: the checks on frames, the clock and the reference image."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import ClassVar

import torch
from torch import Tensor

from spiketorch._core.memory_guard import require_memory
from spiketorch._core.options import Check
from spiketorch._core.slots import Stateful, batch_mismatch, refuse_recomputation
from spiketorch._core.time import check_duration, to_steps, whole_steps
from spiketorch.encode.checks import positive, share, unit_interval, whole
from spiketorch.encode.transforms import Encoder
from spiketorch.network.spike_times import SpikeTimes


class Camera(Encoder, Stateful):
    """Sends how frames [frames, batch, height, width] differ from a reference that it carries."""

    _option_checks: ClassVar[Mapping[str, Check]] = {
        "frame_rate": positive,
        "dt": check_duration,
        "retention": share,
    }

    def __init__(self, frame_rate: float, dt: float, retention: float) -> None:
        super().__init__()
        self.frame_rate, self.dt = check_rate("frame_rate", frame_rate, dt), float(dt)
        self.retention = retention

    def reference(self) -> Tensor:
        """Return a copy of the reference image [batch, height, width], inside `st.carry`."""
        if not self._state():
            raise RuntimeError(
                "the camera has no reference image yet; inside st.carry(camera), pass it a frame "
                "and then call reference()"
            )
        return self._state()["reference"].clone()

    def spike_times(self, frames: Tensor) -> tuple[SpikeTimes, float]:
        """Encode `frames` for an `st.Input()` population. Return the spikes and their duration.

        Neurons are numbered as in the raster's `flatten(2)`. Times are in ms, and count from this
        call's start.
        """
        frames = self._checked(frames)
        edges = self._edges(frames)
        step, sample, neuron = self._events(frames, edges)
        spikes = SpikeTimes(step.double() * self.dt, neuron, sample, batch=frames.shape[1])
        spikes._layout = self._shape(frames)
        return spikes, int(edges[-1]) * self.dt

    def _encode(self, x: Tensor) -> Tensor:
        frames = self._checked(x)
        edges, shape = self._edges(frames), self._shape(frames)
        size = int(edges[-1]), frames.shape[1], math.prod(shape)
        what, remedy = f"a raster of {size[0]:,} steps", "pass fewer frames, or use spike_times"
        require_memory(math.prod(size) * frames.element_size(), what, remedy, frames.device)
        raster = frames.new_zeros(size)
        raster[self._events(frames, edges)] = 1
        return raster.unflatten(2, shape)

    def _shape(self, frames: Tensor) -> tuple[int, ...]:
        """How the neurons are laid out."""
        raise NotImplementedError

    def _events(self, frames: Tensor, edges: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The step, sample and neuron of each spike. This moves the carried state on."""
        raise NotImplementedError

    def _difference(self, frame: Tensor, reference: Tensor) -> Tensor:
        return frame - reference

    def _check_options(self) -> None:
        """Refuse options that do not agree with each other."""
        check_rate("frame_rate", self.frame_rate, self.dt)

    def _checked(self, frames: Tensor) -> Tensor:
        self._check_options()
        frames = check_frames(frames)
        if self._slot is not None:
            refuse_recomputation()
        if state := self._state():
            check_continues(state["reference"].shape, frames)
        return frames

    def _edges(self, frames: Tensor) -> Tensor:
        first = int(self._state().get("frames", 0))
        end = (first + len(frames)) * 1000 / self.frame_rate
        to_steps("a video", end, self.dt, may_be_zero=True)  # refuses more than can be counted
        edges = period_edges(first, len(frames), self.frame_rate, self.dt)
        return (edges - edges[0]).to(frames.device)

    def _state(self) -> dict[str, Tensor]:
        return {} if self._slot is None else self._slot.tensors()

    def _advance(self, frames: int, **state: Tensor) -> None:
        if self._slot is not None:
            count = torch.tensor(int(self._state().get("frames", 0)) + frames)
            self._slot.content = {"frames": count, **state}


def period_edges(first: int, count: int, rate: float, dt: float) -> Tensor:
    """The steps [count + 1] in which periods start. Each is rounded alone, so none drifts."""
    index = torch.arange(first, first + count + 1, dtype=torch.float64)
    return whole_steps(index * 1000 / rate, dt).long()


def check_rate(name: str, rate: float, dt: float) -> float:
    if positive(name, rate) * check_duration("dt", dt) > 1000 * (1 + 1e-12):
        raise ValueError(
            f"{name} is {rate:g} Hz, so one period would be under one step of {dt:g} ms; "
            f"lower {name} or dt"
        )
    return float(rate)


def check_frames(frames: Tensor) -> Tensor:
    if isinstance(frames, list | tuple) and frames and all(map(torch.is_tensor, frames)):
        if len(sizes := {tuple(frame.shape) for frame in frames}) > 1:
            raise ValueError(f"the frames differ in size, {sorted(sizes)}; resize them to one")
        frames = torch.stack(frames)
    frames = unit_interval("frames", frames).detach()
    if frames.ndim != 4 or 0 in frames.shape[1:]:
        raise ValueError(
            f"frames must be grey, [frames, batch, height, width], not {list(frames.shape)}; "
            "for a single video, add the batch with frames[:, None]; average any colour channels"
        )
    return frames


def check_continues(carried: Sequence[int], frames: Tensor) -> None:
    """Refuse `frames` unless each is of the `carried` (batch, height, width)."""
    (batch, *size), (new_batch, *new_size) = carried, frames.shape[1:]
    if size != new_size:
        raise ValueError(
            f"these frames are {new_size[0]}×{new_size[1]}, but the earlier ones were "
            f"{size[0]}×{size[1]}; resize them, or call reset() on the carried state"
        )
    if batch != new_batch:
        raise batch_mismatch(batch, new_batch)


def check_size(size: Sequence[int]) -> tuple[int, int]:
    if not isinstance(size, tuple | list) or len(size) != 2:
        raise ValueError(f"size must be (height, width), but is {size!r}")
    return whole("size", size[0], 1), whole("size", size[1], 1)
