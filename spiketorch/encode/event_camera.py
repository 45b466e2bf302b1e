"""An emulated event camera: frames in, ON and OFF change events out."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor

from spiketorch._core.precision import widest_float
from spiketorch._core.time import whole_steps
from spiketorch.encode.checks import positive
from spiketorch.encode.frames import Camera
from spiketorch.encode.functions import _widened

# 8-bit pixels divided by 255 differ by exactly one threshold only up to rounding.
_SLACK = 1 + 1e-4


def _threshold(name: str, value: float) -> float:
    if positive(name, value) > 1:
        raise ValueError(
            f"a threshold of {value:g} is never reached by frames from 0 to 1; "
            "divide 8-bit grey levels by 255"
        )
    return float(value)


def _factor(name: str, value: float) -> float:
    factor = positive(name, value)
    if factor < 1 if name == "rise" else factor > 1:
        raise ValueError(f"rise must be at least 1 and fall at most 1, but {name} is {value}")
    return factor


def _bounds(name: str, value: Sequence[float]) -> tuple[float, ...]:
    bounds = tuple(positive(name, bound) for bound in value)
    if len(bounds) != 2:
        raise ValueError(f"{name} must be (lowest, highest), but is {value!r}")
    return bounds


class EventCamera(Camera):
    """An emulated event camera, whose pixels spike when they become brighter or darker.

    It turns frames [frames, batch, height, width] in [0, 1] into spikes
    [steps, batch, 2, height, width]. Channel 0 is OFF and channel 1 is ON, as in Tonic. Each pixel
    has a reference R, which starts at 0, and a threshold H. In each frame I (Pineda García 2019):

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
        retention: the factor by which R decays in each frame. Below 1, a still image is sent again
            and again, so that a receiver recovers from lost events. At 1, only changes are sent.
        adaptive: multiply a pixel's H by `rise` after an event and by `fall` after a frame
            without one, within `bounds`. This mutes flicker.
        timed: if False, every event comes in its frame's first step.
        primed: start R at the first frame instead of at 0, so that this frame sends nothing.
    """

    _option_checks: ClassVar = {
        "threshold": _threshold,
        "rise": _factor,
        "fall": _factor,
        "bounds": _bounds,
    }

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
        super().__init__(frame_rate, dt, retention)
        self.threshold, self.adaptive, self.timed, self.primed = threshold, adaptive, timed, primed
        self.rise, self.fall, self.bounds = rise, fall, bounds
        self._check_options()

    def _check_options(self) -> None:
        super()._check_options()
        low, high = self.bounds
        if self.adaptive and not low <= self.threshold <= high:
            raise ValueError(
                f"an adaptive threshold must start within its bounds, {low:g} to {high:g}, but is "
                f"{self.threshold:g}; change threshold or bounds"
            )

    def _shape(self, frames: Tensor) -> tuple[int, ...]:
        return 2, *frames.shape[2:]

    def _events(self, frames: Tensor, edges: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        levels = self._levels(_widened(frames)).flatten(2)
        frame, sample, pixel = levels.nonzero(as_tuple=True)
        level = levels[frame, sample, pixel]
        step = edges[frame]
        if self.timed:
            lead = level.abs().to(widest_float(level.device))
            early = whole_steps(-lead, self.dt).clamp(-(2**62), -1).long()
            step = torch.maximum(step, edges[frame + 1] + early)
        return step, sample, pixel + (level > 0) * levels.shape[2]

    def _levels(self, frames: Tensor) -> Tensor:
        """Each change in whole thresholds, with its sign. This moves the carried state on."""
        levels, state = torch.empty_like(frames), self._state()
        if not len(frames):
            return levels
        start = frames[0] if self.primed else torch.zeros_like(frames[0])
        reference = state.get("reference", start).to(frames)
        threshold = torch.full_like(reference, self.threshold)
        if self.adaptive:
            threshold = state.get("threshold", threshold).to(frames)
        for index, frame in enumerate(frames):
            change = self._difference(frame, reference)
            levels[index] = level = (change * _SLACK).div_(threshold).trunc_()
            fired = level.abs_().clamp_(max=1)
            reference = (self.retention * reference).add_(change.mul_(fired))
            if self.adaptive:
                factor = fired.mul_(self.rise - self.fall).add_(self.fall)
                threshold = factor.mul_(threshold).clamp_(*self.bounds)
        self._advance(len(frames), reference=reference, threshold=threshold)
        return levels
