"""Learn from the slope of the voltage, alone and with teaching signals (Pineda García, 2019).

Each arriving spike moves its weight by the slope of the target's smoothed voltage, so a cell
learns before it ever fires. A boost or a slow gated current lets a third input guide it.
"""

from collections.abc import Callable
from dataclasses import astuple, dataclass
from functools import partial
from typing import Any, Literal, get_args

import torch

from spiketorch import experiment as ex

from . import acceptance, cells, lif, phi, single, window
from .report import Report

Protocol = Literal[
    "neurons",
    "signals",
    "window",
    "silent",
    "diagonals",
    "boost",
    "teachers",
    "students",
    "single-cell",
]
BOOST_DURATION, GUIDED_DURATION = 900_000.0, 1_779_600.0  # ms, as published
# The runs whose firing is reported. The controls are left out, since some are meant to be silent.
WORKING = "diagonals-before", "boost-on", "teachers", "students"


@dataclass(frozen=True, kw_only=True)
class Config(ex.RunConfig):
    protocols: tuple[Protocol, ...] = get_args(Protocol)
    """The experiments to run. Each gives the same numbers alone as among the others."""
    neurons: int = 5000
    """The number of neurons in the protocol window. Its checks use the first 300."""
    duration: float | None = None
    """The length in ms of the protocol boost, and of the long run of students. None means the
    published 15 and 29.66 minutes."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_positive("duration")
        if not self.protocols:
            raise ValueError("--protocols needs at least one protocol, such as window")
        if self.neurons < window.CHECKED_NEURONS:
            raise ValueError(
                f"--neurons must be at least {window.CHECKED_NEURONS}, since the window's checks "
                f"average over that many; got {self.neurons}"
            )
        if self.duration is not None and not lif.SCORED <= self.duration <= 1e7:
            raise ValueError(
                f"--duration is in ms, and must be from {lif.SCORED:,.0f} to 10,000,000; "
                f"got {self.duration:g}"
            )


def run_protocol(name: Protocol, config: Config) -> Report:
    """Every protocol starts from the config's seed, whichever others have run."""
    protocols: dict[Protocol, Callable[[Report], None]] = {
        "neurons": cells.neurons,
        "signals": cells.signals,
        "window": partial(window.window, neurons=config.neurons),
        "silent": lif.silent,
        "diagonals": lif.diagonals,
        "boost": partial(lif.boost, duration=config.duration or BOOST_DURATION),
        "teachers": phi.teachers,
        "students": partial(phi.students, duration=config.duration or GUIDED_DURATION),
        "single-cell": single.single_cell,
    }
    torch.manual_seed(config.seed)
    protocols[name](report := Report(config.device))
    return report


def show(run: ex.Run, report: Report) -> None:
    """Write the report's numbers to TensorBoard, and draw its figures."""
    for name, metrics in report.metrics.items():
        numbers = {f"result/{k}": v for k, v in metrics.items() if isinstance(v, int | float)}
        run.board(name).scalars(numbers, 0)
        for time, weights in report.curves[name].items():
            run.board(name).scalars(weights, time)
    for name, draw in report.figures.items():
        run.figure(name, draw())


def main(config: Config) -> dict[str, Any]:
    metrics: dict[str, Any] = {}
    states: dict[str, Any] = {}
    checks: list[tuple[Any, ...]] = []
    backends: list[str] = []
    with ex.Run("dvdt", config) as run:
        names = dict.fromkeys(config.protocols)
        for name in ex.checkpointed("protocols", names, metrics, states, checks, backends):
            print(f"dvdt: {name}", flush=True)
            report = run_protocol(name, config)
            show(run, report)
            metrics |= report.metrics
            states |= report.states
            checks += map(astuple, acceptance.BY_PROTOCOL[name](report))
            backends += report.backends
        for working in WORKING:
            rates = metrics.get(working, {}).get("neuron_rates_hz", {})
            run.report_stages({k: torch.tensor([v]) for k, v in rates.items()}, 1000.0, working)
        if states:
            run.checkpoint(states)
        backend = ", ".join(sorted(set(backends)))
        return run.finish(metrics, backend=backend, checks=[ex.Check(*check) for check in checks])
