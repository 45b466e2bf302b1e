"""Simulate a cortical column of up to 299 million synapses (Potjans and Diesmann, 2014)."""

import math
from dataclasses import dataclass
from typing import Any

from spiketorch import experiment as ex
from spiketorch.models import Microcircuit

from . import checks, figures

SETTLE = 300.0  # ms


@dataclass(frozen=True, kw_only=True)
class Config(ex.RunConfig):
    scale: float = 0.1
    """Multiplies the neurons and the synapses onto each. 1 is the full model, and takes 8 GB."""
    duration: float = 5300.0
    """The simulated time, in ms, of which the first 300 are left out of the statistics."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_positive("scale", "duration")


def main(config: Config) -> dict[str, Any]:
    if config.duration <= SETTLE:  # Say so before a large circuit is built.
        raise ValueError(f"--duration must be over the {SETTLE:g} ms that the statistics leave out")
    with ex.Run("microcircuit", config) as run:
        print(f"microcircuit: scale {config.scale:g}, {config.duration:g} ms", flush=True)
        net = Microcircuit(config.scale).to(config.device)
        result = ex.simulate(net, config.duration, settle=SETTLE, board=run.board())

        rates = {name: float(each.mean()) for name, each in result.rates.items()}
        cvs = [float(trains.cv().nanmean()) for trains in result.trains.values()]
        print("\npopulation  rate, Hz  mean CV")
        for (name, rate), cv in zip(rates.items(), cvs, strict=True):
            print(f"{name:<10}  {rate:8.2f}  {cv:7.2f}".replace("nan", "  -"))
        known = [None if math.isnan(cv) else cv for cv in cvs]  # A CV takes three spikes.
        metrics = {**result.metrics, "rates_hz": list(rates.values()), "cvs": known}
        sizes = {name: len(each) for name, each in result.rates.items()}
        run.figure("raster", figures.raster(result.trains, sizes))
        run.figure("statistics", figures.statistics(result))
        found = checks.against_nest(rates, config.scale, config.duration)
        return run.finish(metrics, backend=result.backend, checks=found)
