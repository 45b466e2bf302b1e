"""Simulate a balanced network of ten million synapses, static or plastic (Brunel, 2000)."""

from dataclasses import dataclass, replace
from typing import Any

from spiketorch import experiment as ex
from spiketorch.models import Brunel

SETTLE = 200.0  # ms
# In ms. The checks apply from these lengths on; weights settle with a time constant of 1.3 s.
STATIC_DURATION, PLASTIC_DURATION = 2000.0, 5000.0


@dataclass(frozen=True, kw_only=True)
class Config(ex.RunConfig):
    duration: float | None = None
    """The simulated time, in ms. None: 2,000, or 5,000 with STDP."""
    neurons: int = 10_000
    """Excitatory and inhibitory neurons in all. Each has 1,000 synapses."""
    stdp: bool = False
    """Let the weights among excitatory neurons learn."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_positive("duration", "neurons")


def main(config: Config) -> dict[str, Any]:
    checked_from = PLASTIC_DURATION if config.stdp else STATIC_DURATION
    duration = config.duration or checked_from
    with ex.Run("brunel", replace(config, duration=duration)) as run:
        net = Brunel(config.neurons, stdp=config.stdp).to(config.device)
        kind = "plastic" if config.stdp else "static"
        print(f"brunel: {config.neurons:,} neurons, {kind}, {duration:g} ms")
        result = ex.simulate(net, duration, settle=SETTLE, board=run.board())

        exc, inh = (float(result.rates[name].mean()) for name in ("exc", "inh"))
        metrics = {**result.metrics, "rate_exc_hz": exc, "rate_inh_hz": inh}
        shown = {"rate (Hz)": result.rates["exc"], "CV of intervals": result.trains["exc"].cv()}
        if config.stdp:
            run.checkpoint({"model": net.state_dict()})
            shown["weight (mV)"] = weight = net.projections["exc->exc"].weight
            metrics |= {"weight_mean": float(weight.mean()), "weight_sd": float(weight.std())}
        run.figure("activity", ex.plots.activity(result.trains, last=200.0))
        run.figure("statistics", ex.plots.histograms(shown))
        found = checks(net, metrics) if duration >= checked_from else []
        return run.finish(metrics, backend=result.backend, checks=found)


def checks(net: Brunel, metrics: dict[str, Any]) -> list[ex.Check]:
    """The rates against mean-field theory or, with STDP, the weights against their fixed point."""
    link = net.projections["exc->exc"]
    if link.rule is None:
        exc, inh = metrics["rate_exc_hz"], metrics["rate_inh_hz"]
        gap = abs(exc - inh) / max(exc, inh, 1e-9)
        return [
            ex.Check.between("mean rate, Hz", metrics["rate_hz"], 31, 40),
            ex.Check.at_most("relative gap between E and I rates", gap, 0.05),
        ]
    at_bounds = int(((link.weight <= link.rule.w_min) | (link.weight >= link.rule.w_max)).sum())
    return [
        ex.Check.between("mean weight, mV", metrics["weight_mean"], 0.097, 0.101),
        ex.Check.between("SD of the weights, mV", metrics["weight_sd"], 0.004, 0.008),
        ex.Check.at_most("weights at a bound", at_bounds, 0),
    ]


if __name__ == "__main__":
    raise SystemExit(ex.launch(main))
