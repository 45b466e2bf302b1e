"""The flags, and the values that the two presets give them."""

from dataclasses import dataclass, fields, replace
from typing import Any, Literal

from spiketorch import experiment as ex

MIN_PRESENTATIONS = 16_000  # by default; four passes over mnist-5k
LABEL_SAMPLES = 20_000


@dataclass(frozen=True, kw_only=True)
class Config(ex.ImageConfig):
    architecture: Literal["dense", "conv"] = "dense"
    """dense: the paper's network. conv: 5×5 filters that compete locally, and a linear readout."""
    filters: int = 32
    """The number of filters, with --architecture conv."""
    neurons: int = 400
    """Excitatory neurons; there are as many inhibitory ones."""
    rule: Literal["triplet", "power-law", "exponential", "pre-post"] = "triplet"
    """Which of the paper's four STDP rules learns."""
    preset: Literal["paper", "tuned"] = "paper"
    """Sets those of the next eight flags that are left as None."""
    learning_rate: float | None = None
    """A factor on the rule's learning rates."""
    final_learning_rate: float | None = None
    """The share of the learning rates that is left at the end of training."""
    theta_plus: float | None = None
    """What a spike adds to its neuron's threshold, in mV."""
    inhibition: float | None = None
    """The weight of lateral inhibition."""
    image_length: float | None = None
    """Scale every image to this Euclidean length, in pixel units; 0 leaves images as they are."""
    weight_length: float | None = None
    """Scale each neuron's weights to this Euclidean length; 0 scales their sum to 78 instead."""
    tau_theta: float | None = None
    """The time constant with which a raised threshold decays, in ms."""
    level_thresholds: bool | None = None
    """After training, set every threshold to their mean."""
    beta: float = 0.5
    """The weight dependence of the exponential rule."""
    max_delay: float = 0.0
    """Input delays are uniform up to this, in ms. The paper has 10; 0 is faster."""
    batch_size: int = 1
    """Images shown at once; their weight updates add up."""
    label_samples: int | None = None
    """Fit the readout on at most this many training images.
    None: 40 a neuron and at least 20,000, or all for conv."""
    control: bool = True
    """Also score the same network without learning. With --architecture dense, only a run of
    400 neurons and at least 10,000 presentations does."""
    baselines: bool = False
    """Also score a linear readout, and all three readouts of the network before training."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_positive("neurons", "filters", "batch_size", "label_samples", "tau_theta")
        self.require_positive(*preset(self), "beta", "max_delay", or_zero=True)
        both = {"architecture", "learning_rate", "label_samples", "control"}
        both |= {field.name for field in fields(ex.ImageConfig)}
        for field in fields(self):
            owner = "conv" if field.name == "filters" else "dense"
            is_set = getattr(self, field.name) != field.default
            if is_set and field.name not in both and owner != self.architecture:
                flag = field.name.replace("_", "-")
                raise ValueError(f"--{flag} applies only with --architecture {owner}; leave it out")


def preset(config: Config) -> dict[str, Any]:
    """The preset's values, with those that the config sets in their place."""
    values = {
        "learning_rate": 1.0,
        "final_learning_rate": 1.0,
        "theta_plus": 0.05,
        "inhibition": 17.0,
        "image_length": 0.0,
        "weight_length": 0.0,
        "tau_theta": 1e7,
        "level_thresholds": False,
    }
    if config.preset == "tuned":
        # The fewer presentations a neuron gets, the more each must move it. Thresholds have
        # forgotten the start after three time constants: 60,000 presentations up to 400 neurons.
        slowness = max(config.neurons / 400, 1.0)
        presentations = config.train_samples or MIN_PRESENTATIONS
        haste = 150 * config.neurons / presentations
        threshold_haste = 150 * config.neurons / min(presentations, 60_000 * slowness)
        values = {
            "learning_rate": min(1.4 * haste**0.5, 4.0),
            "final_learning_rate": 0.1,
            "theta_plus": min(0.05 * threshold_haste ** (2 / 3), 0.5),
            "inhibition": 40.0,
            "image_length": 2350.0,
            "weight_length": 5.0,
            "tau_theta": 1e7 * slowness,
            "level_thresholds": True,
        }
    return values | {key: given for key in values if (given := getattr(config, key)) is not None}


def resolve(config: Config, images: int) -> Config:
    """The config with every choice spelled out, for a training set of this many images."""
    config = replace(config, train_samples=config.train_samples or max(images, MIN_PRESENTATIONS))
    named = config.label_samples or max(LABEL_SAMPLES, 40 * config.neurons)
    return replace(config, **preset(config), label_samples=named)
