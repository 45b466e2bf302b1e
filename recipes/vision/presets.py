"""The settings of the stage digits. The manual says where each published value comes from."""

from dataclasses import dataclass, replace
from typing import Any

from spiketorch.models import RetinaScale

from . import teaching
from .config import Config


@dataclass(frozen=True, kw_only=True)
class Preset:
    threshold: float
    """The event camera's, in grey levels."""
    front_end: dict[str, Any]
    """Arguments of `GaborMaps`."""
    classifier: teaching.Lesson
    patches: teaching.Lesson
    regions: int


# Its neurons integrate over most of an exposure, so that their counts grade the evidence.
_TUNED = teaching.Lesson(
    teacher="attentive",
    exposure=200.0,
    passes=2,
    rest=20.0,
    reward_at=(1.0, 1.0),
    margin=0.25,
    enough=12.0,
    neurons=4,
    cell=replace(teaching.SET_A, tau_m=100.0, tau_s=5.0, refractory=1.0),
    w_max=0.3,
    initial=0.1,
    reward=0.04,
    inhibition=0.0,
    a_minus=0.0,
    tau_m=5.0,
)
# The strides of the author's code for digits. The thesis's table has 1, 3 and 7.
_DENSE_SCALES = (
    RetinaScale(3, 0.57, 1, 1),
    RetinaScale(7, 0.8655, 2, 3),
    RetinaScale(15, 1.3535, 4, 7),
)
PRESETS = {
    "tuned": Preset(
        threshold=110,
        front_end={"gains": (10.0, 4.0), "retina_gain": 8.0},
        classifier=_TUNED,
        patches=replace(_TUNED, passes=1, w_max=0.6, reward=0.1),
        regions=1,
    ),
    "published": Preset(
        threshold=12,
        front_end={"gains": (12.0, 6.0), "retina_gain": 4.8, "scales": _DENSE_SCALES},
        classifier=teaching.Lesson(
            teacher="blind", exposure=200.0, passes=3, neurons=20, w_max=0.096, initial=0.5
        ),
        patches=teaching.Lesson(
            teacher="reward-only",
            exposure=500.0,
            passes=1,
            rest=500.0,
            reward_at=(0.5, 0.9),
            noise=5.0,
            w_max=0.7,
            initial=0.5,
            a_plus=0.1,
            a_minus=0.12,
            tau_y=20.0,
        ),
        regions=1,
    ),
}


def preset_of(config: Config) -> Preset:
    preset = PRESETS[config.preset]
    if config.preset == "tuned" or config.preset_version > 1:
        return preset
    return replace(
        preset,
        front_end={"gains": (3.0, 3.0), "retina_gain": 4.8},
        classifier=replace(preset.classifier, neurons=10, w_max=2.0, initial=1.0, reward=0.21),
        patches=replace(preset.patches, initial=1.0),
    )
