"""What a run finds out."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor


@dataclass(frozen=True)
class Check:
    """One acceptance check: the measured `value` against what is `expected`, in words."""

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


@dataclass
class Outcome:
    """One classifier, trained and scored: all that a recipe or a comparison reports on it."""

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
