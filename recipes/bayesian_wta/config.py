"""The flags of the recipe `bayesian-wta`, and each experiment's own values for them."""

import math
from dataclasses import dataclass, fields, replace
from typing import Literal

from spiketorch import experiment as ex

Experiment = Literal[1, 2, 3, 4, 5, 6, 7, "mnist", "hierarchy"]
Form = Literal["graded", "binary"]


@dataclass(frozen=True, kw_only=True)
class Settings:
    """One network and its protocol. `Config` explains the fields that are flags too."""

    side: int = 29
    """The images' width and height, in pixels."""
    inhibition: Literal["adaptive", "window"] = "adaptive"
    neurons: int = 10
    input_rate: float = 20.0
    tau_decay: float = 15.0
    prior_neurons: int = 0
    prior_rate: float = 0.0
    prior_gain: float = 1.0
    rule: Form = "graded"
    learning_rate: float = 1e-3
    scale: float = 20.0
    w_min: float = -math.inf
    train_samples: int = 4000
    hold: float = 200.0
    duration: float = 20_000.0
    repeats: int = 20
    seeds: int = 3


_LINE = Settings(
    neurons=4, input_rate=98.0, tau_decay=4.0, prior_neurons=4, prior_rate=440.0, scale=3.0
)
DEFAULTS: dict[Experiment, Settings] = {
    1: Settings(inhibition="window"),
    2: Settings(inhibition="window", prior_neurons=2, prior_rate=50.0, prior_gain=5.0),
    3: Settings(),
    4: Settings(side=35, prior_neurons=20, prior_rate=200.0),
    5: _LINE,
    6: _LINE,
    7: _LINE,
    # Chosen on validation images.
    "mnist": Settings(
        neurons=100,
        input_rate=40.0,
        learning_rate=3e-3,
        w_min=-4.0,
        train_samples=40_000,
        hold=50.0,
    ),
    # Chosen on the seeds 100 and 101.
    "hierarchy": Settings(input_rate=40.0, prior_gain=2.0, w_min=-4.0, hold=100.0, seeds=5),
}

_LEARNING = {"rule", "learning_rate", "scale", "w_min", "train_samples", "hold"}
_BARS = _LEARNING | {"neurons", "seeds", "search"}
_CUED = _BARS | {"prior_neurons", "prior_rate", "prior_gain"}
_CASES = {"prior_rate", "duration", "repeats"}
_FLAGS: dict[Experiment, set[str]] = {
    1: _BARS,
    2: _CUED,
    3: _BARS,
    4: _CUED,
    5: _CASES | {"search"},
    6: _CASES | {"search"},
    7: _CASES | _LEARNING | {"seeds", "search"},
    "mnist": _LEARNING | {"neurons", "dataset", "data", "test_samples", "score_on"},
    "hierarchy": _LEARNING | {"neurons", "seeds", "prior_gain"},
}


@dataclass(frozen=True, kw_only=True)
class Config(ex.ImageConfig):
    experiment: Experiment = 4
    """1 and 3: rotated bars. 2 and 4: straight bars with a prior. 5 and 6: inference on a line of
    pixels. 7: learning on it. mnist: clustering --dataset. hierarchy: a second level learns the
    prior. Each experiment has its own values for the flags that default to None."""
    search: bool = False
    """Also run the thesis's search over parameters. Experiment 7 always runs its own."""
    neurons: int | None = None
    """The number of competing cells."""
    input_rate: float | None = None
    """An active input's rate, in Hz."""
    tau_decay: float | None = None
    """The time constant with which a spike's trace decays, in ms."""
    prior_neurons: int | None = None
    """The number of the prior's neurons, half for each orientation."""
    prior_rate: float | None = None
    """An active prior neuron's rate, in Hz. 0 turns the prior off."""
    prior_gain: float | None = None
    """The factor Z on the prior's traces, or on the hierarchy's feedback."""
    rule: Form | None = None
    """The learning rule's form: graded follows the thesis's scripts, and binary its text."""
    learning_rate: float | None = None
    """The learning rate λ."""
    scale: float | None = None
    """The factor c in the rule. A weight settles at ln(c times its input's mean trace)."""
    w_min: float | None = None
    """A floor for the weights. The thesis has none."""
    hold: float | None = None
    """How long a training image is shown, in ms."""
    duration: float | None = None
    """How long each test image of experiments 5 to 7 is shown, in ms."""
    repeats: int | None = None
    """How many times each test image of experiments 5 to 7 is shown."""
    seeds: int | None = None
    """Train this many networks, from --seed on. The figures and the checkpoint show the first."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_positive("neurons", "input_rate", "prior_neurons", "prior_gain", "scale")
        self.require_positive("tau_decay", "hold", "duration", "repeats", "seeds")
        self.require_positive("prior_rate", "learning_rate", or_zero=True)
        for name in sorted(set.union(*_FLAGS.values()) - _FLAGS[self.experiment]):
            if getattr(self, name) != getattr(Config, name):
                takers = ", ".join(str(key) for key, flags in _FLAGS.items() if name in flags)
                raise ValueError(
                    f"--{name.replace('_', '-')} does nothing in experiment {self.experiment}; "
                    f"leave it out, or use --experiment {takers}"
                )
        chosen = self.settings()
        if max(chosen.input_rate, chosen.prior_rate) > 1000:
            raise ValueError(
                "--input-rate and --prior-rate must be at most 1000 Hz, which is one spike in "
                f"every step; got {max(chosen.input_rate, chosen.prior_rate):g}"
            )
        if chosen.tau_decay <= 1:
            raise ValueError(
                f"--tau-decay must be above the trace's rise time of 1 ms, got {self.tau_decay}"
            )
        if chosen.hold % 1 or chosen.duration % 1:
            raise ValueError("--hold and --duration must be whole numbers of ms")
        if chosen.prior_neurons % 2:
            raise ValueError(
                f"--prior-neurons must be even, since two orientations share them; "
                f"got {self.prior_neurons}"
            )
        if not chosen.w_min < 2:
            raise ValueError(f"--w-min must be below the initial weight of 2, got {self.w_min}")

    @property
    def has_test_data(self) -> bool:
        """Tells a sweep whether --score-on applies."""
        return self.experiment == "mnist"

    def settings(self) -> Settings:
        """The experiment's own values, overridden by the flags that were given."""
        given = {field.name: getattr(self, field.name, None) for field in fields(Settings)}
        chosen = {name: value for name, value in given.items() if value is not None}
        return replace(DEFAULTS[self.experiment], **chosen)

    def resolved(self) -> "Config":
        """The same config with its values spelled out, for the run's files."""
        used = _FLAGS[self.experiment] | {"input_rate", "tau_decay"}
        values = vars(self.settings()).items()
        return replace(self, **{k: v for k, v in values if k in used and v != -math.inf})
