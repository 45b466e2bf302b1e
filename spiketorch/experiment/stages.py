"""How much each stage of a model fires, so that a dead one cannot go unnoticed."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from torch import Tensor

from spiketorch.experiment.board import Board
from spiketorch.network.network import Network

# A whole stage below this is silent for most samples. No rate in Hz could serve: a large
# winner-take-all is healthy at a few spikes a sample, and a fire-once output at one.
DEAD_BELOW = 0.5  # spikes a sample


@dataclass(frozen=True)
class Stage:
    """One layer, population or map, as `result.json` holds it."""

    neurons: int
    samples: int
    rate_hz: float
    spikes_per_sample: float
    silent_share: float
    """Of the neurons, those that fired for no sample."""
    dead: bool

    @classmethod
    def of(cls, name: str, counts: Tensor, duration: float) -> "Stage":
        """From spike counts [samples, neurons, ...], each over `duration` ms."""
        if counts.ndim < 2 or not counts.numel():
            raise ValueError(
                f"stage {name!r} needs spike counts [samples, neurons], not {list(counts.shape)}"
            )
        if not 0 < duration < math.inf:
            raise ValueError(f"a sample's duration must be positive, in ms; got {duration}")
        each = counts.detach().cpu().flatten(1).double().abs().mean(0)
        spikes, silent = float(each.sum()), float((each == 0).double().mean())
        if not math.isfinite(spikes):
            raise ValueError(f"the spike counts of stage {name!r} are not finite")
        rate = 1000 * spikes / len(each) / duration
        return cls(len(each), len(counts), rate, spikes, silent, spikes < DEAD_BELOW)

    @classmethod
    def of_raster(cls, name: str, spikes: Tensor, dt: float) -> "Stage":
        """From spikes [steps, samples, ...]; [steps, neurons] is one sample."""
        counts = (spikes != 0).sum(0)
        return cls.of(name, counts if counts.ndim > 1 else counts.view(1, -1), len(spikes) * dt)


class RunBoard(Board):
    """The board of one model of a run. It also keeps the latest measurement of its stages."""

    def __init__(self, folder: Path | None) -> None:
        super().__init__(folder)
        self.stages: dict[str, Stage] = {}


def rasters(net: Network, duration: float, inputs: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Run `net` for `duration` ms, and return each population's spikes [steps, neurons].

    The spikes are those of the first sample of `inputs`, as `Outcome.rasters` and `plots.raster`
    take them.
    """
    out = net.run(duration, inputs, record=[f"{name}.spikes" for name in net.populations])
    return {name: out[f"{name}.spikes"][:, 0] for name in net.populations}


def warn_of_dead(stages: Mapping[str, Stage]) -> None:
    for name, stage in stages.items():
        if stage.dead:
            warnings.warn(
                f"the stage {name!r} is dead: its {stage.neurons:,} neurons together fire "
                f"{stage.spikes_per_sample:.2g} spikes a sample, so it passes on almost nothing; "
                "check its input, or raise the weights into it",
                RuntimeWarning,
                stacklevel=3,
            )
