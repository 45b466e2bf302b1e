"""The microcircuit's rates against those of NEST."""

from collections.abc import Mapping

from spiketorch import experiment as ex

CHECKED_FROM = 2300.0  # ms
TOLERANCE = 0.15
# NEST's rates in Hz, by scale. Those at 1 are published with the model's reference
# implementation. Those at 0.1 were measured by benchmarks/microcircuit_speed.py.
NEST_RATES = {
    0.1: (0.48, 2.15, 4.01, 5.03, 6.76, 7.83, 0.85, 7.04),
    1.0: (0.903, 2.965, 4.414, 5.876, 7.569, 8.633, 1.105, 7.829),
}


def against_nest(rates: Mapping[str, float], scale: float, duration: float) -> list[ex.Check]:
    """A check for each population, if NEST's rates are known and the run was long enough."""
    if scale not in NEST_RATES or duration < CHECKED_FROM:
        return []
    checks = []
    for (name, rate), nest in zip(rates.items(), NEST_RATES[scale], strict=True):
        low, high = (round(nest * (1 + sign * TOLERANCE), 3) for sign in (-1, 1))
        checks.append(ex.Check.between(f"rate of {name}, Hz", rate, low, high))
    return checks
