"""Simulate the irregular activity of a sparse conductance network (Vogels and Abbott, 2005)."""

import time
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from spiketorch import experiment as ex
from spiketorch.models import VogelsAbbott

SETTLE = 200.0  # ms
CHECKED_FROM = 10_000.0  # ms; shorter trains have too few intervals for the published CV


@dataclass(frozen=True, kw_only=True)
class Config(ex.RunConfig):
    duration: float = 10_000.0
    """The simulated time, in ms. The first 200 are left out of the statistics."""
    scale: float = 1.0
    """The size, in units of 4,000 neurons and 320,000 synapses."""
    delay: float = 0.8
    """The delay of every synapse, in ms."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_positive("duration", "scale", "delay")


def main(config: Config) -> dict[str, Any]:
    with ex.Run("vogels-abbott", config) as run:
        started = time.perf_counter()
        net = VogelsAbbott(config.scale, delay=config.delay).to(config.device)
        build_seconds = time.perf_counter() - started
        print(f"vogels-abbott: {net.populations['cells'].size:,} neurons, {config.duration:g} ms")
        result = ex.simulate(net, config.duration, settle=SETTLE, board=run.board())

        rates, trains = result.rates["cells"], result.trains["cells"]
        cv = trains.cv(min_spikes=10)
        metrics = {**result.metrics, "build_s": build_seconds}
        if not cv.isnan().all():
            metrics["cv_median"] = float(cv.nanmedian())
        if config.duration >= CHECKED_FROM:
            metrics["fano_median"] = float(trains.fano(window=100.0).nanmedian().nan_to_num())
        run.figure("activity", ex.plots.activity(result.trains))
        run.figure("statistics", ex.plots.histograms({"rate (Hz)": rates, "CV of intervals": cv}))
        return run.finish(metrics, backend=result.backend, checks=checks(config, metrics, rates))


def checks(config: Config, metrics: dict[str, Any], rates: Tensor) -> list[ex.Check]:
    """The neuron's own rate and, for a run that is long enough, the published statistics."""
    found = [ex.Check.between("unconnected rate, Hz", unconnected_rate(config), 52.5, 53.5)]
    if config.duration >= CHECKED_FROM:
        fullest = int((rates // 5).long().bincount().argmax())
        found += [
            ex.Check.between("mean rate, Hz", metrics["rate_hz"], 14, 22),
            ex.Check.between("median CV", metrics.get("cv_median", 0.0), 1.4, 2.0),
            ex.Check.at_most("upper edge of the fullest 5 Hz bin", 5 * (fullest + 1), 5),
        ]
    return found


def unconnected_rate(config: Config) -> float:
    """The rate in Hz at which the drive alone fires a neuron."""
    net = VogelsAbbott(scale=0.02).to(config.device)
    for link in net.projections.values():
        link.weight.zero_()
    trains = net.run(60.0, record="cells.events").trains("cells")
    return 1000 / float(trains.times[trains.events[:, 2] == 0].diff().mean())


if __name__ == "__main__":
    raise SystemExit(ex.launch(main))
