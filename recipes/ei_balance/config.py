"""The flags of `ei-balance`, and the values that each task gives to those left out."""

from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Any, Literal

from spiketorch import experiment as ex

from . import acceptance as suite
from . import training
from .training import HOLD, Setup

OWN: dict[tuple[str, str], Setup] = {
    (setup.task, setup.circuit): setup
    for setup in (training.SIMPLE_A, training.SIMPLE_B, training.IMAGES_A, training.IMAGES_B)
}
# The defaults with which runs of an earlier release resume.
FORMER_IMAGES = {
    "a": {"duration": 2e7, "alpha_plus": 0.05, "lr_exc": 5e-4},
    "b": {"duration": 6e6, "lr_exc": 5e-4},
}
SHORTEST = 4 * HOLD  # ms: a stimulus for each quarter of the run


@dataclass(frozen=True, kw_only=True)
class Config(ex.ImageConfig):
    task: Literal["simple", "images", "mnist"] = "images"
    """simple: 15 inputs that share 500 Hz. images: photographs. mnist: classify --dataset."""
    circuit: Literal["a", "b"] = "a"
    """a: the neurons inhibit one another. b: they do so through interneurons."""
    images: Path | None = None
    """A folder of your own images. None: five photographs that come with scikit-image."""
    whole_image: bool = False
    """Classify from whole images, with 400 neurons, and not from patches, with 64."""
    baselines: bool = True
    """Also score the classifier untrained and with no excitatory learning, and the pixels alone."""
    neurons: int | None = None
    """Neurons that receive the input; a multiple of 4 in circuit b. None: the task's own."""
    duration: float | None = None
    """The length of training, in ms; a stimulus takes 50. None: the task's own, 5e6 for images."""
    alpha_plus: float | None = None
    """The excitatory rule's α₊, about the largest weight that it sustains. None: the task's own."""
    lr_exc: float | None = None
    """The excitatory rule's learning rate. None: the task's own."""
    lr_inh: float = 1e-3
    """The inhibitory rule's learning rate. At ten times this, small input weights can all die."""
    initial_scale: float | None = None
    """Input weights start uniform from 0 to 0.125 times this. None: the task's own."""
    settling: float | None = None
    """This last share of training runs at a tenth of --lr-exc and half of --lr-inh.
    None: the task's own."""
    target_rate: float = 5.0
    """The rate at which inhibition holds each neuron, in Hz."""
    background: int = 10
    """The number of Poisson cells, at 100 Hz, that inhibit every neuron."""
    control: bool = False
    """Learn the inputs by van Rossum's rule, under which they do not compete."""
    inh_rate: float = 25.0
    """The target rate of circuit b's interneurons, in Hz. At 5, their weights run away."""
    inh_drive: float = 0.1
    """Weights onto circuit b's interneurons are uniform from 0 to this."""
    lateral_target: float | None = None
    """The target, in Hz, of the one rule by which circuit b's interneurons inhibit the neurons.
    None: --target-rate, as in the thesis; on images 1.4 times that, or large circuits die."""
    cells_per_source: int = 1
    """Input cells for each of the simple task's 15 sources."""
    sweep: tuple[int, ...] = (4, 16)
    """Other numbers of neurons to train, for the figure of sparseness against size.
    With no number after it, this flag skips them."""
    sweep_alpha_plus: tuple[float, ...] = ()
    """Other values of α₊ at which to train each size of --sweep."""
    sweep_duration: float | None = None
    """How long each size of --sweep trains, in ms. None: --duration, or a fifth for simple."""
    noise_duration: float | None = None
    """The ms of noise for spike-triggered averages. None: --duration / 20, up to 2e6."""
    acceptance: bool = False
    """Run the eight regression checks instead of the experiment. They take about ten minutes."""
    checks: tuple[int, ...] = tuple(suite.NUMBERS)
    """Which of the checks of --acceptance to run."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_positive("neurons", "duration", "alpha_plus", "target_rate", "inh_rate")
        self.require_positive("cells_per_source", "sweep", "sweep_duration", "noise_duration")
        self.require_positive("initial_scale", "lateral_target", "sweep_alpha_plus")
        self.require_positive("lr_exc", "lr_inh", "background", "inh_drive", or_zero=True)
        if not 0 <= (self.settling or 0) <= 1:
            raise ValueError(f"--settling must be a share from 0 to 1, got {self.settling}")
        if self.sweep_alpha_plus and not self.sweep:
            raise ValueError(
                "--sweep-alpha-plus needs sizes to train; give at least one in --sweep"
            )
        if self.duration and self.train_samples:
            raise ValueError("--duration and --train-samples both set the length; give one of them")
        for length in (self.length, self.sweep_duration):
            if length is not None and length < SHORTEST:
                raise ValueError(
                    f"training must last at least {SHORTEST:g} ms, or 4 stimuli, but would last "
                    f"{length:g}; durations are in ms, so 20,000 s is 2e7"
                )
        if not self.checks or not set(self.checks) <= set(suite.NUMBERS):
            raise ValueError(f"--checks must be numbers from 1 to 8, got {list(self.checks)}")
        if self.circuit == "b" and any(size % 4 for size in (self.neurons or 4, *self.sweep)):
            raise ValueError("circuit b needs --neurons and --sweep in multiples of 4, such as 16")
        self._refuse_flags_without_effect()

    def former_defaults(self) -> dict[str, Any]:
        if self.task == "mnist" or self.acceptance:
            return {}  # the classifier has its own config
        former: dict[str, Any] = {"initial_scale": 1.0, "settling": 0.0}
        if self.circuit == "b":
            former["lateral_target"] = self.target_rate
        if self.task == "images":
            former |= FORMER_IMAGES[self.circuit]
            duration = former.pop("duration") if self.length else former["duration"]
            former["sweep_duration"] = max((self.length or duration) / 5, SHORTEST)
        today = resolve(self)
        return {name: value for name, value in former.items() if value != getattr(today, name)}

    @property
    def length(self) -> float | None:
        """The training's length in ms, if a flag gives it."""
        return HOLD * self.train_samples if self.train_samples else self.duration

    @property
    def has_test_data(self) -> bool:
        """Tells a sweep whether --score-on applies."""
        return self.task == "mnist"

    def _refuse_flags_without_effect(self) -> None:
        circuit = "circuit background control sweep sweep_duration noise_duration"
        circuit += " initial_scale settling sweep_alpha_plus"
        needs = {
            "--acceptance": (self.acceptance, "checks"),
            "--task images": (self.task == "images", "images"),
            "--task simple": (self.task == "simple", "cells_per_source"),
            "--task mnist": (self.task == "mnist", "dataset data score_on whole_image baselines"),
            "--task simple or images": (self.task != "mnist", circuit),
            "--task images or mnist": (self.task != "simple", "test_samples"),
            "--circuit b": (self.circuit == "b", "inh_rate inh_drive lateral_target"),
        }
        allowed = {"acceptance", "checks", *(field.name for field in fields(ex.RunConfig))}
        for field in fields(self):
            if getattr(self, field.name) == field.default:
                continue
            flag = f"--{field.name.replace('_', '-')}"
            if self.acceptance and field.name not in allowed:
                raise ValueError(f"--acceptance has its own settings; leave out {flag}")
            for needed, (given, names) in needs.items():
                if not given and field.name in names.split():
                    raise ValueError(
                        f"{flag} applies only with {needed}; leave it out, or use {needed}"
                    )


def settings_for(config: Config, kind: type) -> dict[str, Any]:
    """The config's values for the fields of the dataclass `kind`, less those that are None."""
    values = {field.name: getattr(config, field.name, None) for field in fields(kind)}
    return {name: value for name, value in values.items() if value is not None}


def resolve(config: Config) -> Config:
    """The config with every choice spelled out."""
    config = replace(config, duration=config.length, train_samples=None)
    own = OWN[config.task, config.circuit]
    given = asdict(own) | settings_for(config, Config)
    duration = given["duration"]
    if config.circuit == "b" and config.lateral_target is None:
        excess = (own.lateral_target or own.target_rate) / own.target_rate
        given["lateral_target"] = excess * config.target_rate
    share = 1 if config.task == "images" else 5
    given.setdefault("sweep_duration", max(duration / share, SHORTEST))
    given.setdefault("noise_duration", min(duration / 20, 2e6))
    return Config(**given)
