"""What a run of `magic` checks."""

from collections.abc import Iterator
from typing import Any

from spiketorch import experiment as ex

from .config import Config

LUCK = 0.005  # how often guessing may pass the check against chance
# Nothing is expected of mitchell, which stays at chance.
LEAST_ON_MAGIC = {
    "perceptron": {"accuracy": 0.83},
    "diehl-cook": {"accuracy": 0.78},
    "surrogate": {"accuracy": 0.85, "auc": 0.92},
}


def against_chance(name: str, metrics: dict[str, Any]) -> ex.Check:
    """An exact one-sided binomial test against the best guess, which is the largest class.

    Seeds share their scored rows, so more seeds do not count as more rows.
    """
    from scipy.stats import binom

    rows, chance, accuracy = (metrics[k] for k in ("test_samples", "accuracy_chance", "accuracy"))
    needed = int(binom.isf(LUCK, rows, chance)) + 1
    expected = (
        f">= {needed / rows:.4g}, as guessing gives {chance:.4g} and {rows:,} rows are scored"
    )
    if needed > rows:
        expected = f"more than {rows:,} scored rows, since luck can get so few all right"
    passed = accuracy >= needed / rows
    return ex.Check(f"{name}: accuracy against chance", accuracy, expected, passed)


def of_run(config: Config, table: str, metrics: dict[str, dict[str, Any]]) -> Iterator[ex.Check]:
    """Check against chance on any table, and against known means for 5 seeds on balanced MAGIC."""
    is_whole = config.balance and not (config.train_samples or config.test_samples)
    is_whole &= (
        config.seeds >= 5 and config.score_on == "test" and not (config.target or config.ignore)
    )
    for model, own in metrics.items():
        if model in LEAST_ON_MAGIC:
            yield against_chance(model, own)
        if table == "MAGIC" and is_whole:
            for key, bound in LEAST_ON_MAGIC.get(model, {}).items():
                title = f"{model}: {key} on MAGIC, mean of {config.seeds} seeds"
                yield ex.Check.at_least(title, own[key], bound)
