"""The flags of `magic`."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal

from spiketorch import experiment as ex
from spiketorch.data import Scaling

Model = Literal["mitchell", "perceptron", "diehl-cook", "surrogate"]


@dataclass(frozen=True, kw_only=True)
class Config(ex.TableConfig):
    describe: bool = False
    """Print what was read from the table as JSON, and stop."""
    models: tuple[Model, ...] = ("mitchell", "perceptron", "diehl-cook", "surrogate")
    """The classifiers to train."""
    sizes: tuple[int, ...] = (100, 250, 500, 1000, 2500, 5000)
    """Numbers of training rows for the learning curves, which end with all of them."""
    seeds: int = 1
    """Repeat with this many seeds, from --seed on, and report means with 95% intervals."""
    positive: str | None = None
    """The positive class of the ROC curves. None: of two classes the one called 1, yes or true,
    else the first; of more, each in turn."""
    hidden: int = 6
    """Hidden units of mitchell and perceptron."""
    tau_u: float = 1.0
    """mitchell's membrane time constant, in ms."""
    tau_g: float = 10.0
    """mitchell's conductance time constant, in ms."""
    tau_theta: float = 1.0
    """mitchell's threshold time constant, in ms."""
    tau_x: float = 10.0
    """mitchell's presynaptic trace time constant, in ms."""
    nu: float = 0.001
    """mitchell's learning rate."""
    refractory: float = 0.0
    """mitchell's refractory period, in ms. The thesis's code has none."""
    learning_rate: float = 0.001
    """perceptron's first learning rate for one row; it falls linearly to zero."""
    momentum: float = 0.8
    """perceptron's momentum."""
    decorrelate: bool = True
    """Decorrelate the features of every model but mitchell, given 100 training rows for each."""
    perceptron_scaling: Scaling | None = None
    """How perceptron's features are scaled. The thesis uses range, with which it learns slowly.
    None: as for diehl-cook and surrogate."""
    neurons: int | None = None
    """diehl-cook's excitatory neurons. None: one for 4 training rows, from 50 to 400."""
    curve_width: float = 0.2
    """The standard deviation of diehl-cook's tuning curves, on a quantile scale from 0 to 1."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_positive("sizes", "seeds", "hidden", "neurons", "curve_width")
        self.require_positive("tau_u", "tau_g", "tau_theta", "tau_x")
        self.require_positive("nu", "refractory", "learning_rate", "momentum", or_zero=True)
        if self.curve_width < 0.01:
            raise ValueError(f"--curve-width must be at least 0.01, got {self.curve_width}")
        if not self.models or len(set(self.models)) < len(self.models):
            raise ValueError("--models needs at least one model, and each only once")

    def former_defaults(self) -> dict[str, Any]:
        return {"refractory": 5.0}


def each_seed(config: Config) -> Iterator[Config]:
    return (replace(config, seed=config.seed + offset) for offset in range(config.seeds))
