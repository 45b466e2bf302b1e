"""Keeping the workers busy, and recording each trial as it ends."""

import queue
import sys
import time
from collections.abc import Callable
from typing import Any

from spiketorch.experiment.training import progress
from spiketorch.sweep.recipe import Params, Recipe
from spiketorch.sweep.sampler import Sampler
from spiketorch.sweep.search import Search, accepted_set
from spiketorch.sweep.study import Study, Trial
from spiketorch.sweep.worker_pools import Pool

_FAILURES_SHOWN = 5
_REHEARSAL = {"train_samples": 200, "duration": 400.0}


def rehearse(recipe: Recipe, search: Search, pool: Pool) -> None:
    """Refuse an unknown metric after a very short run, where the recipe has a flag for length."""
    field = next((name for name in _REHEARSAL if name in recipe.fields), None)
    if field is None:
        return
    params = accepted_set(recipe, search.axes, search.flags)
    length = params.get(field, search.fixed.get(field))
    if isinstance(length, int | float) and length <= 5 * _REHEARSAL[field]:
        return  # the first trial is about as quick
    future = pool.submit(params | {field: type(length or _REHEARSAL[field])(_REHEARSAL[field])})
    while not future.done():
        pool.capacity()
        time.sleep(0.05)
    reply = _checked(pool.reply(future))
    try:
        if "metrics" in reply:  # a failure says nothing about a run of full length
            search.metric_in(reply["metrics"])
    except ValueError as error:
        raise ValueError(
            f"{error}\nThe metric was checked in a short run. If only a full run reports it, add "
            "--no-rehearsal"
        ) from None


def run_trials(study: Study, pool: Pool, after_each: Callable[[Trial], None]) -> None:
    search = study.search
    sampler = Sampler(search, study.trials)
    proposals = iter(sampler)
    running: dict[Any, tuple[int, Params]] = {}
    ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
    failures = 0
    with progress("sweep", search.trials - len(study.trials), unit=" trials") as bar:
        while len(study.trials) < search.trials:
            capacity = pool.capacity()
            # What has ended is recorded first: a proposal takes time, and TPE learns from it.
            while ended.empty() and len(running) < capacity and (entry := next(proposals, None)):
                future = pool.submit(entry[1])
                running[future] = entry
                future.add_done_callback(ended.put)
            try:
                future = ended.get(timeout=1.0)
            except queue.Empty:
                continue
            trial = _judge(study, *running.pop(future), _checked(pool.reply(future)))
            study.record(trial)
            sampler.tell(trial)
            after_each(trial)
            bar.update()
            if trial.error and (failures := failures + 1) <= _FAILURES_SHOWN:
                settings = " ".join(f"{name}={value}" for name, value in trial.params.items())
                bar.write(f"trial {trial.number} ({settings}) failed: {trial.error}", sys.stderr)


def _checked(reply: dict[str, Any]) -> dict[str, Any]:
    if "fatal" in reply:
        raise OSError(reply["fatal"])
    return reply


def _judge(study: Study, number: int, params: Params, reply: dict[str, Any]) -> Trial:
    if "error" not in reply:
        try:
            name = study.search.metric_in(reply["metrics"])
        except ValueError as error:
            if not any(trial.metrics for trial in study.trials.values()):
                raise
            reply["error"] = str(error)
        else:
            reply["value"] = reply["metrics"][name]
            if reply["value"] is None:
                reply["error"] = f"{name} is not a finite number"
    return Trial(number=number, params=params, **reply)
