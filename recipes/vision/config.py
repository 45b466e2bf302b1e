"""The flags of the recipe."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from spiketorch import experiment as ex

Stage = Literal["dvs", "rank-order", "retina", "orientation", "motion", "digits"]
_VIDEO_FLAGS = "size", "frames", "frame_rate", "threshold", "retention", "adaptive"


@dataclass(frozen=True, kw_only=True)
class Config(ex.ImageConfig):
    stage: Stage = "dvs"
    """The part of the pipeline to run."""
    input: Path | None = None
    """An animated GIF, a folder of frames, or a still image to jitter."""
    source: Literal["mnist", "photographs", "synthetic"] | None = None
    """A bundled video: ten jittered digits, five jittered photographs, or a disc that circles a
    turning bar. By default each stage chooses one."""
    size: tuple[int, int] | None = None
    """Resize the video to this height and width. By default --input and the digits keep their size,
    and the other sources are 64 by 64."""
    frames: int | None = None
    """Stop the video after this many frames. By default it runs to its end, and a still image is
    jittered for 20 frames."""
    frame_rate: float = 100.0
    """Frames a second. A GIF keeps its own pace, and is sampled at this rate."""
    threshold: float = 12.0
    """The change that makes an event, in grey levels of 255."""
    retention: float = 0.99
    """The camera multiplies its reference image by this in each frame; 1 never forgets."""
    adaptive: bool = False
    """Let the event camera's thresholds adapt."""
    preset: Literal["tuned", "published"] = "tuned"
    """Our parameters or the thesis's, in the stages where they differ."""
    preset_version: Literal[1, 2] = 2
    """digits: 1 gives the published preset the first release's values, which stay near chance."""
    duration: float = 20_000.0
    """motion: how long the ball bounces, in ms."""
    budget: float = 0.05
    """rank-order: the share of the cells that fire in a frame of the video."""
    kernels: Literal["small", "large"] = "small"
    """rank-order: the coarse layers' kernels for the video; large suits a few hundred pixels."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_positive("size", "frames", "frame_rate", "threshold", "duration")
        if self.input is not None and self.source is not None:
            raise ValueError("--input and --source both name a video; give one of them")
        for name in _VIDEO_FLAGS if self.stage == "digits" else ():
            if getattr(self, name) != getattr(Config, name):
                flag = name.replace("_", "-")
                raise ValueError(f"--stage digits has its own camera and no video; drop --{flag}")
        if self.frame_rate > 1000:
            raise ValueError(f"--frame-rate must be at most 1000, got {self.frame_rate:g}")
        if not 0 <= self.retention <= 1:
            raise ValueError(f"--retention must be from 0 to 1, got {self.retention}")
        if not 0 < self.budget <= 1:
            raise ValueError(f"--budget is a share, above 0 and at most 1; got {self.budget}")
        low, high = (6, 168) if self.adaptive else (0, 255)
        if not low <= self.threshold <= high:
            raise ValueError(f"--threshold must be from {low} to {high}, got {self.threshold:g}")

    def former_defaults(self) -> dict[str, Any]:
        has_changed = (self.stage, self.preset) == ("digits", "published")
        return {"preset_version": 1} if has_changed else {}
