"""Find which of 100 stimuli earns a reward that comes up to a second late (Izhikevich, 2007).

Three-factor STDP in a random network of 1,000 neurons, after Pineda García (2019).
"""

from dataclasses import dataclass
from typing import Any

from spiketorch import experiment as ex

from . import acceptance, figures, protocol


@dataclass(frozen=True, kw_only=True)
class Config(protocol.Setup):
    checks: bool = True
    """Also run the acceptance checks, which take six simulations of 15 minutes."""


def main(config: Config) -> dict[str, Any]:
    with ex.Run("reward", config) as run:
        print(f"reward: {config.groups} groups, {config.duration / 60_000:g} simulated minutes")
        trained = protocol.train(config, run.board())
        run.checkpoint({"model": trained.net.state_dict()})
        run.figure("learning", figures.learning(trained))
        run.figure("responses", figures.responses(trained))
        checks = acceptance.run_all(config) if config.checks else []
        return run.finish(trained.metrics, backend=trained.backend, checks=checks)
