"""One model's metrics over several seeds."""

import math
from collections.abc import Mapping, Sequence
from statistics import fmean, stdev
from typing import Any

CONFIDENCE = 0.95


def over_seeds(runs: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """The mean of each number in `runs`, under its own name, however deeply it is nested.

    With several runs, each dict gains two entries for its numbers that vary: `per_seed` has their
    values, and `intervals` has [low, high], the 95% confidence interval of the mean by Student's t.
    """
    if not runs or any(run.keys() != runs[0].keys() for run in runs):
        raise ValueError("over_seeds needs at least one run, and the same metrics in every run")
    columns = {key: [run[key] for run in runs] for key in runs[0]}
    means = {key: _mean(values) for key, values in columns.items()}
    varying = {
        key: values
        for key, values in columns.items()
        if isinstance(values[0], int | float) and min(values) < max(values)
    }
    if not varying:
        return means
    intervals = {key: _interval(values) for key, values in varying.items()}
    return means | {"intervals": intervals, "per_seed": varying}


def _mean(values: Sequence[Any]) -> Any:
    if all(value == values[0] for value in values):
        return values[0]  # so that counts stay whole numbers
    if isinstance(values[0], Mapping):
        return over_seeds(values)
    if isinstance(values[0], list):
        return [_mean(column) for column in zip(*values, strict=True)]
    return fmean(values)


def _interval(values: Sequence[float]) -> list[float]:
    from scipy.special import stdtrit

    quantile = float(stdtrit(len(values) - 1, (1 + CONFIDENCE) / 2))
    half = quantile * stdev(values) / math.sqrt(len(values))
    return [fmean(values) - half, fmean(values) + half]
