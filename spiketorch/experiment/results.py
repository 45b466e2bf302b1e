"""What a run finds out."""

import math
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

_ONCE_IN_200 = 2.576  # standard errors


@dataclass(frozen=True)
class Check:
    """A measured `value` compared with what is `expected`, for `Run.finish` to print and store.

    Make one with `at_least`, `at_most`, `above`, `between` or `beats`. A failed check does not
    stop a run.
    """

    name: str
    value: float
    expected: str
    passed: bool

    @classmethod
    def at_least(cls, name: str, value: float, bound: float) -> "Check":
        return cls(name, value, f">= {bound:g}", value >= bound)

    @classmethod
    def at_most(cls, name: str, value: float, bound: float) -> "Check":
        return cls(name, value, f"<= {bound:g}", value <= bound)

    @classmethod
    def above(cls, name: str, value: float, bound: float) -> "Check":
        return cls(name, value, f"> {bound:g}", value > bound)

    @classmethod
    def between(cls, name: str, value: float, low: float, high: float) -> "Check":
        return cls(name, value, f"{low:g} to {high:g}", low <= value <= high)

    @classmethod
    def beats(cls, name: str, accuracy: float, control: float, samples: int) -> "Check":
        """`accuracy` must exceed a `control`'s by more than luck gives once in 200 times.

        Both are shares of `samples` scored samples.
        """
        variance = (accuracy * (1 - accuracy) + control * (1 - control)) / samples
        return cls.above(name, accuracy - control, _ONCE_IN_200 * math.sqrt(variance))


@dataclass
class Outcome:
    """The results of training and scoring one classifier. `Run.draw` makes its figures."""

    metrics: dict[str, Any]
    """Numbers for `result.json`, with `accuracy` and `train_ms_per_sample` among them."""
    state: dict[str, Any]
    """Tensors and plain values for the checkpoint."""
    predictions: Tensor
    """The class of each scored sample [n]; -1 where there is no prediction."""
    fields: Tensor
    """The first layer's weights [units, inputs]."""
    backend: str
    """The backend that ran."""
    checks: list[Check] = field(default_factory=list)
    rasters: dict[str, Tensor] = field(default_factory=dict)
    """Each population's spikes [steps, neurons] for one sample."""
    dt: float = 1.0
    """The rasters' step, in ms."""
    counts: dict[str, Tensor] = field(default_factory=dict)
    """Spike counts [samples, neurons] of populations in `rasters`, over all scored samples. The
    table of stages measures a population by these, and without them by its raster's one sample."""
