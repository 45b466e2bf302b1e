"""The flags of `neurogenesis`."""

from dataclasses import dataclass, fields
from typing import Any, Literal, get_args

from spiketorch import experiment as ex
from spiketorch.data import DatasetName

PUBLISHED = {"tau_n": 100.0, "n_d": 0.05, "s_n": 1.0, "s_d": 1.5, "s_max": 4}
FOUNDERS = 10  # the neurons from which the incremental task grows

Network = Literal["grown", "fixed", "random-births", "grown-shuffled", "fixed-shuffled"]
_FIXED = ("fixed_theta", "fixed_theta_plus", "fixed_learning_rate")
_INCREMENTAL = {"dataset", "neurons", "networks", *_FIXED}
_SHARED = {"task", "data", "train_samples", "test_samples", "score_on", "seeds"}
_SHARED |= {flag.name for flag in fields(ex.RunConfig)}


@dataclass(frozen=True, kw_only=True)
class Config(ex.TableConfig):
    task: Literal["table", "incremental"] = "table"
    """table: Mitchell's network and mechanism. incremental: growth by imprinting, on images."""
    train_samples: int | None = 500
    """Train on at most this many rows or images. None: all rows."""
    test_samples: int | None = 500
    """Score on at most this many rows or images. None: all."""
    seeds: int | None = None
    """Repeat with this many seeds, from --seed on, and report means with 95% intervals.
    None: 20, or 5 for incremental."""
    settings: tuple[Literal["stable", "published"], ...] = ("stable", "published")
    """The settings to compare with no neurogenesis. The flags below change only stable."""
    tau_n: float = 10_000.0
    """The modulator's time constant, in ms."""
    n_d: float = 0.05
    """A hidden neuron dies when its modulator falls below this. Negative: never."""
    birth_rate: float = 0.05
    """Births per second."""
    t_max: float = 75_000.0
    """The time after which no neuron is born, in ms. Showing a row takes 500."""
    seek: Literal["active", "inactive"] = "active"
    """Which neurons a newborn is placed among."""
    sigma_n: float = 0.0
    """The log-normal noise on how much each of those neurons counts in its position."""
    s_n: float = 1.0
    """The power of a partner's modulator in the chance of a synapse."""
    s_d: float = 1.5
    """How fast that chance falls with distance."""
    s_max: int = 4
    """The most synapses that a newborn gets."""
    direction: Literal["forward", "random"] = "forward"
    """forward points each new synapse towards the outputs; random points it either way."""
    refractory: float = 0.0
    """The refractory period in every setting, in ms. The thesis's code has none."""
    dataset: DatasetName = "mnist-5k"
    """incremental: the images, which --data may locate. mnist-5k needs no download."""
    neurons: int = 200
    """incremental: the size to grow to, and that of the fixed networks."""
    networks: tuple[Network, ...] = get_args(Network)
    """incremental: the networks to compare."""
    fixed_theta: float | None = None
    """incremental: the fixed networks' first threshold offset, in mV. None: the best we found."""
    fixed_theta_plus: float | None = None
    """incremental: what a spike adds to that offset, in mV."""
    fixed_learning_rate: float | None = None
    """incremental: a factor on the fixed networks' learning rates."""

    def __post_init__(self) -> None:
        super().__post_init__()
        for flag in fields(self):
            owner = "incremental" if flag.name in _INCREMENTAL else "table"
            is_set = getattr(self, flag.name) != flag.default
            if is_set and flag.name not in _SHARED and owner != self.task:
                name = flag.name.replace("_", "-")
                raise ValueError(f"--{name} applies only with --task {owner}; leave it out")
        if self.seeds is None:
            object.__setattr__(self, "seeds", 20 if self.task == "table" else 5)
        if self.neurons < FOUNDERS:
            raise ValueError(
                f"--neurons must be at least the {FOUNDERS} that growth starts from, "
                f"got {self.neurons}"
            )
        self.require_positive("seeds", "tau_n")
        self.require_positive("birth_rate", "t_max", "sigma_n", "s_n", "s_d", "s_max", or_zero=True)
        self.require_positive("refractory", *_FIXED, or_zero=True)
        if not self.n_d <= 1:
            raise ValueError(f"--n-d must be at most 1, got {self.n_d}")
        for name, given in {"setting": self.settings, "network": self.networks}.items():
            if not given or len(set(given)) < len(given):
                raise ValueError(f"--{name}s needs at least one {name}, and each only once")

    @property
    def each_seed(self) -> range:
        """What to add to `seed` for each repeat."""
        return range(self.seeds or 0)

    def former_defaults(self) -> dict[str, Any]:
        return {"task": "table"} | ({"refractory": 5.0} if self.task == "table" else {})

    def mechanism(self, setting: str) -> dict[str, Any]:
        """The keywords of `st.Neurogenesis`."""
        own = (*PUBLISHED, "birth_rate", "t_max", "seek", "sigma_n", "direction")
        return PUBLISHED if setting == "published" else {key: getattr(self, key) for key in own}
