"""Grow receptive fields from the balance of excitation and inhibition (Ahmad, 2019).

Inhibitory STDP holds each neuron at a target rate, and excitatory STDP strengthens inputs only
above that rate, so the neurons divide the stimuli among themselves.
"""

import math
import warnings
from dataclasses import replace
from typing import Any

from spiketorch import experiment as ex

from . import acceptance, analysis, classifier, figures, report
from .classifier import predictor
from .config import Config, resolve, settings_for
from .training import HOLD, Setup, Task, build, make_task, train

__all__ = ["Config", "main", "predictor"]


def main(config: Config) -> dict[str, Any]:
    if config.acceptance:
        return acceptance.main(config, config.checks)
    if config.task == "mnist":
        return classify(config)
    config = resolve(config.as_begun("ei-balance"))
    setup = Setup(**settings_for(config, Setup))
    patches = config.test_samples or analysis.TEST_PATCHES
    with ex.Run("ei-balance", config) as run:
        task = make_task(setup)
        print(
            f"ei-balance, {setup.task} task: circuit {setup.circuit.upper()}, "
            f"{setup.neurons:,} neurons, {setup.duration / 1000:,g} simulated seconds"
        )
        net = build(setup, task, config.device)
        trained = train(net, task, setup, run.board())
        run.checkpoint({"model": net.state_dict()})

        rates = analysis.respond(net, task.test(patches))
        metrics = analysis.measure(net, setup, task, trained, rates)
        checks = acceptance.of_run(setup, task, metrics, config.device)
        noise = config.noise_duration or setup.duration
        metrics |= report.draw(run, net, setup, task, trained, rates, noise)

        sizes = sweep(config, setup, task, patches)
        own = {"neurons": setup.neurons, "time_s": setup.duration / 1000, **metrics}
        run.figure("sparseness", figures.sparseness([*sizes, own]))
        for alpha_plus in sorted(set(config.sweep_alpha_plus) - {setup.alpha_plus}):
            sizes += sweep(config, replace(setup, alpha_plus=alpha_plus), task, patches)
        if config.sweep_alpha_plus:
            run.figure("sparseness-over-alpha-plus", figures.sparseness_grid(sizes))

        run.board().scalars({f"result/{k}": v for k, v in metrics.items()}, round(setup.duration))
        results = {**metrics, "neurons": setup.neurons, "sweep": sizes, "history": trained.history}
        return run.finish(results, backend=trained.backend, checks=checks)


def sweep(config: Config, setup: Setup, task: Task, patches: int) -> list[dict[str, float]]:
    """Train a circuit of each size in --sweep, at the α₊ of `setup`, and return their metrics."""
    points, duration = [], config.sweep_duration or setup.duration
    for neurons in config.sweep:
        other = replace(setup, neurons=neurons, duration=duration)
        metrics = analysis.train_and_measure(other, task, patches, config.device)
        if metrics.get("runaway"):
            warnings.warn(f"runaway weights in the sweep, at {neurons} neurons", stacklevel=2)
        place = {"neurons": neurons, "alpha_plus": setup.alpha_plus, "time_s": duration / 1000}
        points.append(place | metrics)
    return points


def classify(config: Config) -> dict[str, Any]:
    """Hand --task mnist to the classifier, which has its own config."""
    settings = settings_for(config, classifier.Config)
    if config.duration:
        form = classifier.WHOLE if config.whole_image else classifier.PATCHES
        settings["train_samples"] = math.ceil(config.duration / (HOLD * form.stimuli))
    return classifier.main(classifier.Config(**settings))
