"""Compare four classifiers on the MAGIC gamma telescope table, or on a table of your own.

The spiking network and the perceptron of Mitchell (2022), Diehl and Cook's network on tuning
curves, and a surrogate-gradient network get the same balanced splits. Reports Mitchell's five
measures, and ROC curves.
"""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import torch

import spiketorch as st
from spiketorch import experiment as ex

if TYPE_CHECKING:  # a type checker knows this folder as `recipes`, not by its installed name
    from ._magic_scoring import train_and_score
else:
    from spiketorch.recipes._magic_scoring import train_and_score

Model = Literal["mitchell", "perceptron", "diehl-cook", "surrogate"]


@dataclass(frozen=True, kw_only=True)
class Config(ex.TableConfig):
    models: tuple[Model, ...] = ("mitchell", "perceptron", "diehl-cook", "surrogate")
    """The classifiers to train."""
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
    learning_rate: float = 0.001
    """perceptron's learning rate for one row; the steps of a batch add up."""
    momentum: float = 0.8
    """perceptron's momentum."""
    neurons: int = 400
    """diehl-cook's excitatory neurons."""
    curve_width: float = 0.12
    """The standard deviation of diehl-cook's tuning curves, on a quantile scale from 0 to 1."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_positive("seeds", "hidden", "neurons", "curve_width")
        self.require_positive("tau_u", "tau_g", "tau_theta", "tau_x")
        self.require_positive("nu", "learning_rate", "momentum", or_zero=True)
        if not self.models or len(set(self.models)) < len(self.models):
            raise ValueError("--models needs at least one model, and each only once")


def each_seed(config: Config) -> Iterator[Config]:
    return (replace(config, seed=config.seed + offset) for offset in range(config.seeds))


def evaluate(config: Config) -> dict[str, dict[str, Any]]:
    """Each model's metrics from all its training rows, as means over the seeds. Writes nothing."""
    runs: dict[str, list[dict[str, Any]]] = {name: [] for name in config.models}
    with st.backend(config.backend), ExitStack() as stack:
        if config.threads is not None:
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(config.threads)
        for seeded in each_seed(config):
            data = seeded.load_data(scaling=None)
            for name, metrics in runs.items():
                metrics.append(train_and_score(name, seeded, data, ex.Board()).metrics)
    return {name: ex.over_seeds(metrics) for name, metrics in runs.items()}


def main(config: Config) -> dict[str, Any]:
    with ex.Run("magic", config) as run:
        return run.finish(evaluate(config), backend=config.backend or "cpu")


if __name__ == "__main__":
    raise SystemExit(ex.launch(main))
