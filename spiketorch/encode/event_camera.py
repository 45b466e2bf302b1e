"""An emulated event camera: frames in, ON and OFF change events out."""

from __future__ import annotations

import torch
from torch import Tensor

from spiketorch._time import check_duration
from spiketorch.encode._checks import positive
from spiketorch.encode._frames import FrameEncoder, check_retention
from spiketorch.encode.functions import _widened
from spiketorch.network.spike_times import SpikeTimes

# 8-bit pixels divided by 255 differ by exactly one threshold only up to rounding.
_SLACK = 1 + 1e-4


class EventCamera(FrameEncoder):
    """Frames [frames, batch, height, width] in [0, 1] to spikes [steps, batch, 2, height, width].

    Channel 0 is OFF and channel 1 is ON, as Tonic's polarity. Each pixel has a reference R, which
    starts at 0, and a threshold H. In each frame I (Pineda García 2019):

        D = I − R;  an event, ON or OFF by the sign of D, if |D| ≥ H
        R ← retention·R + (D after an event, else 0)

    The event comes ⌊|D|/H⌋ ms before the frame's end, but not before its start, so that larger
    changes come first. Frame k starts in the step nearest to k/frame_rate: at 90 frames a second
    frames last 11 or 12 ms, and the clock never drifts. Inside `st.carry` the references, the
    thresholds and the clock continue. No gradient passes, and intensity is linear, where a real
    camera's is logarithmic.

    Args:
        frame_rate: frames a second.
        dt: the step in ms, at most one frame.
        threshold: H, in the frames' unit.
        retention: what a frame leaves of R. Below 1 a still image is sent again and again, so
            that a receiver recovers from lost events; 1 never forgets.
        adaptive: multiply a pixel's H by `rise` after an event and by `fall` after a frame
            without one, within `bounds`.
        timed: if False, every event comes in its frame's first step.
        primed: start R at the first frame instead of at 0, so that this frame sends nothing.
    """

    def __init__(
        self,
        frame_rate: float = 100.0,
        dt: float = 1.0,
        *,
        threshold: float = 12 / 255,
        retention: float = 0.99,
        adaptive: bool = False,
        rise: float = 1.5,
        fall: float = 0.99,
        bounds: tuple[float, float] = (6 / 255, 168 / 255),
        timed: bool = True,
        primed: bool = False,
    ) -> None:
        super().__init__()
        self.frame_rate, self.dt = positive("frame_rate", frame_rate), check_duration("dt", dt)
        if self.frame_rate * self.dt > 1000 * (1 + 1e-9):
            raise ValueError(
                f"at {frame_rate:g} frames a second a frame is under one step of {dt:g} ms; "
                "lower frame_rate or dt"
            )
        self.threshold = positive("threshold", threshold)
        if self.threshold > 1:
            raise ValueError(
                f"a threshold of {threshold:g} is never reached by frames from 0 to 1; "
                "divide 8-bit grey levels by 255"
            )
        self.retention = check_retention(retention)
        self.adaptive, self.timed, self.primed = adaptive, timed, primed
        self.rise, self.fall = positive("rise", rise), positive("fall", fall)
        if not self.fall <= 1 <= self.rise:
            raise ValueError(f"rise must be at least 1 and fall at most 1, not {rise} and {fall}")
        low, high = self.bounds = tuple(positive("bounds", bound) for bound in bounds)
        if adaptive and not low <= self.threshold <= high:
            raise ValueError(
                f"an adaptive threshold must start within its bounds, {low:g} to {high:g}, but is "
                f"{threshold:g}; change threshold or bounds"
            )

    def spike_times(self, frames: Tensor) -> tuple[SpikeTimes, float]:
        """The same spikes for an `st.Input()` of 2·height·width neurons, and their duration in ms.

        They are numbered as the raster's `flatten(2)`, and timed from the start of this call.
        """
        frames = self._checked(frames)
        step, sample, neuron, steps = self._events(frames)
        spikes = SpikeTimes(step.double() * self.dt, neuron, sample, batch=frames.shape[1])
        return spikes, steps * self.dt

    def _encode(self, x: Tensor) -> Tensor:
        frames = self._checked(x)
        step, sample, neuron, steps = self._events(frames)
        _, batch, height, width = frames.shape
        raster = frames.new_zeros(steps, batch, 2 * height * width)
        raster[step, sample, neuron] = 1
        return raster.unflatten(2, (2, height, width))

    def _events(self, frames: Tensor) -> tuple[Tensor, Tensor, Tensor, int]:
        """The step, sample and neuron of each event, and the number of steps."""
        state = self._carried(frames)
        first = int(state.get("frames", 0))
        index = torch.arange(first, first + len(frames) + 1, dtype=torch.float64)
        edges = (index * 1000 / (self.frame_rate * self.dt) + 0.5).floor().long()
        edges = (edges - edges[0]).to(frames.device)

        levels = self._levels(_widened(frames), state).flatten(2)
        frame, sample, pixel = levels.nonzero(as_tuple=True)
        level = levels[frame, sample, pixel]
        step = edges[frame]
        if self.timed:
            lead = (level.abs().double() / self.dt - 1e-9).ceil().clamp(max=2**62).long()
            step = torch.maximum(step, edges[frame + 1] - lead)
        return step, sample, pixel + (level > 0) * levels.shape[2], int(edges[-1])

    def _levels(self, frames: Tensor, state: dict[str, Tensor]) -> Tensor:
        """Each change in whole thresholds, with its sign. This moves the carried state on."""
        levels = torch.empty_like(frames)
        if not len(frames):
            return levels
        start = frames[0] if self.primed else torch.zeros_like(frames[0])
        reference = state.get("reference", start).to(frames)
        threshold = torch.full_like(reference, self.threshold)
        if self.adaptive:
            threshold = state.get("threshold", threshold).to(frames)
        for index, frame in enumerate(frames):
            change = frame - reference
            levels[index] = level = (change * _SLACK).div_(threshold).trunc_()
            fired = level.abs_().clamp_(max=1)
            reference = (self.retention * reference).add_(change.mul_(fired))
            if self.adaptive:
                factor = fired.mul_(self.rise - self.fall).add_(self.fall)
                threshold = factor.mul_(threshold).clamp_(*self.bounds)
        count = torch.tensor(int(state.get("frames", 0)) + len(frames))
        self._keep(reference=reference, threshold=threshold, frames=count)
        return levels
