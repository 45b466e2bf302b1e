"""What a run must reach."""

from typing import Any

from spiketorch import experiment as ex
from spiketorch.data import Splits

EXPECTED = {("mnist", "svm"): 0.99, ("mnist", "spiking"): 0.985, ("fashion-mnist", "svm"): 0.887}


def expected(metrics: dict[str, Any], readouts: tuple[str, ...], data: Splits) -> list[ex.Check]:
    """Every stage must fire, and a run on a whole data set must reach its expected accuracy."""
    rates = [name for name in metrics if name.startswith("firing_")]
    found = [ex.Check.above(name.replace("_", " "), metrics[name], 0) for name in rates]
    for name in readouts:
        if (bound := EXPECTED.get((data.name, name))) and len(data.train) >= 50_000:
            value = metrics[f"accuracy_{name}"]
            found.append(ex.Check.at_least(f"accuracy of the {name} readout", value, bound))
    return found
