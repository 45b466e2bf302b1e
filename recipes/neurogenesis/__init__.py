"""Let Mitchell's spiking network grow and lose neurons, and compare it with one that does not.

Each seed trains the same initial network on the same rows three times: without neurogenesis, with
a stable setting, and with the published one (Mitchell, 2022). It reports the paired gain in
accuracy, and how often a network loses every path from input to output.
--task incremental is our own design: a digit network grows as new classes arrive.
"""

from dataclasses import astuple, replace
from typing import Any

import spiketorch as st
from spiketorch import experiment as ex
from spiketorch.data import Splits

from . import checks, figures, incremental
from .config import Config
from .training import Trial, build, one_seed, warm_up

__all__ = ["Config", "evaluate", "main"]


def main(config: Config) -> dict[str, Any]:
    config = config.as_begun("neurogenesis")
    if config.task == "incremental":
        return incremental.main(config)
    data = config.load_data()
    with ex.Run("neurogenesis", config) as run:
        print(f"neurogenesis on {data.name}, scored on {len(data.test):,} {config.score_on} rows")
        warm_up(config, data)
        seeds: list[dict[str, Any]] = []
        for index in ex.checkpointed("seeds", config.each_seed, seeds, data=data.train):
            trials = one_seed(replace(config, seed=config.seed + index), films=index == 0)
            scores = [f"{name} {t.metrics['accuracy']:.1%}" for name, t in trials.items()]
            print(f"  seed {config.seed + index}: {', '.join(scores)}", flush=True)
            for name, trial in trials.items():
                run.board(name).scalars(trial.metrics, index)
            edits = [] if index else keep_first(run, config, data, trials)
            seeds.append(
                {
                    "metrics": {name: trial.metrics for name, trial in trials.items()},
                    "births": [trial.births.record() for trial in trials.values() if trial.births],
                    "edits": [astuple(check) for check in edits],
                    "backend": trials[config.settings[0]].backend,
                }
            )
        each = {name: [seed["metrics"][name] for seed in seeds] for name in seeds[0]["metrics"]}
        metrics = {name: ex.over_seeds(runs) for name, runs in each.items()}
        run.figure("comparison", figures.comparison(each, metrics))

        found = checks.of_births([births for seed in seeds for births in seed["births"]])
        found += [ex.Check(*check) for check in seeds[0]["edits"]]
        found.append(ex.Check.at_least("seeds compared", len(seeds), 20))
        return run.finish(metrics, backend=seeds[0]["backend"], checks=found)


def keep_first(
    run: ex.Run, config: Config, data: Splits, trials: dict[str, Trial]
) -> list[ex.Check]:
    """Save and draw the first seed's networks, and check edits on one of them."""
    run.checkpoint({name: trial.state for name, trial in trials.items()})
    films = {name: trial.frames for name, trial in trials.items() if trial.growth}
    run.figure("graph", figures.graphs(films))
    run.animation("growth", figures.frames(films), frame_ms=200)
    setting = config.settings[0]
    return checks.of_edits(trials[setting].growth, build(config, data, setting).growth)


def evaluate(config: Config) -> dict[str, dict[str, Any]]:
    """Each setting's metrics, as means over the seeds. Writes nothing; a sweep calls it."""
    with st.backend(config.backend):
        if config.task == "incremental":
            return incremental.evaluate(config)
        seeds = [one_seed(replace(config, seed=config.seed + k)) for k in config.each_seed]
    return {name: ex.over_seeds([trials[name].metrics for trials in seeds]) for name in seeds[0]}
