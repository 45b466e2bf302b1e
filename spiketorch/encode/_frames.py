"""What the encoders of video share: the checks on frames, and a carried reference image."""

from __future__ import annotations

from numbers import Integral, Real

from torch import Tensor

from spiketorch.encode._checks import unit_interval
from spiketorch.encode.transforms import Encoder
from spiketorch.layers.carry import Slot, batch_mismatch, refuse_recomputation


class FrameEncoder(Encoder):
    """Takes [frames, batch, height, width], and carries a `reference` [batch, height, width]."""

    _slot: Slot | None = None

    def _checked(self, frames: Tensor) -> Tensor:
        frames = unit_interval("frames", frames).detach()
        if frames.ndim != 4 or 0 in frames.shape[1:]:
            raise ValueError(
                f"frames must be grey, [frames, batch, height, width], not {list(frames.shape)}; "
                "give one video a batch with frames[:, None], and average any colours"
            )
        return frames

    def _carried(self, frames: Tensor) -> dict[str, Tensor]:
        """The state from which `frames` continue; empty at rest."""
        if self._slot is None:
            return {}
        refuse_recomputation()
        state = self._slot.tensors()
        if state:
            (batch, *size), (new_batch, *new_size) = state["reference"].shape, frames.shape[1:]
            if size != new_size:
                raise ValueError(
                    f"these frames are {new_size[0]}×{new_size[1]}, but the earlier ones were "
                    f"{size[0]}×{size[1]}; resize them, or call reset() on the carried state"
                )
            if batch != new_batch:
                raise batch_mismatch(batch, new_batch)
        return state

    def _keep(self, **state: Tensor) -> None:
        if self._slot is not None:
            self._slot.content = state


def check_retention(retention: float) -> float:
    if not isinstance(retention, Real) or not 0 <= retention <= 1:
        raise ValueError(f"retention must be from 0 to 1, but is {retention!r}")
    return float(retention)


def whole(name: str, value: object, least: int) -> int:
    if not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, {least} or more, but is {value!r}")
    return int(value)
