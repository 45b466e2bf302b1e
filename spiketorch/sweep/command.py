"""From the command line to a finished sweep."""

import contextlib
import os
import platform
import sys
import uuid
import warnings
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

import spiketorch as st
from spiketorch.experiment.plain_text import as_typed
from spiketorch.sweep import flags as _flags
from spiketorch.sweep import study as _study
from spiketorch.sweep.recipe import Recipe
from spiketorch.sweep.search import Search, as_begun, fixed_fields, plan
from spiketorch.sweep.source import Source
from spiketorch.sweep.study import Study
from spiketorch.sweep.worker_pools import DaskPool, LocalPool, Pool


def sweep(source: Source, args: Sequence[str]) -> None:
    """Run the sweep that `args` describe."""
    _require("optuna", "pandas")
    from spiketorch.sweep.loop import rehearse

    recipe = Recipe(source)
    options = _flags.parse(args, recipe.presets, recipe.fields)
    if options.scheduler is not None:
        _require("distributed")
    if options.resume and options.out is None:
        raise ValueError("--resume needs --out, the folder of the sweep to go on with")
    search = _typed_search(recipe, options)
    if search is None and not (options.out.expanduser() / _study.HEADER).exists():
        raise ValueError(f"{options.out} holds no sweep to resume; give the whole command")
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(_study.claim(options.out, source.name, resume=options.resume))
        study = _resumed(folder, recipe, search) if (folder / _study.HEADER).exists() else None
        search = study.search if study else search
        assert search is not None
        pool = stack.enter_context(contextlib.closing(_pool(source, search, options)))
        if study is None:
            if not (options.no_rehearsal or options.metric_is_known):
                rehearse(recipe, search, pool)
            study = Study.create(folder, search, _versions(source))
        _finish(study, pool, source)


def _require(*modules: str) -> None:
    if missing := [name for name in modules if find_spec(name) is None]:
        raise OSError(
            f"sweeps need {' and '.join(missing)}; in the clone of spiketorch, "
            'run: pip install ".[sweep]"'
        )


def _typed_search(recipe: Recipe, options: Namespace) -> Search | None:
    """None if the command leaves the search to the study that it resumes."""
    if not options.over:
        parts = (options.flags, options.search, options.trials, options.metric, options.direction)
        if options.resume and not any(parts):
            return None
        if options.resume:
            raise ValueError(
                "to resume, repeat the whole original command, or give only the recipe, --out "
                "and --resume"
            )
        named = f", or --preset with one of {', '.join(recipe.presets)}" if recipe.presets else ""
        raise ValueError(f"nothing to sweep; give --over FIELD=VALUES{named}")
    return plan(
        recipe,
        options.over,
        options.flags,
        method=options.search or "grid",
        trials=options.trials,
        metric=options.metric,
        direction=options.direction or "max",
    )


def _resumed(folder: Path, recipe: Recipe, search: Search | None) -> Study:
    study = Study.load(folder)
    stored = study.search
    if search is None:
        search = replace(stored, recipe=recipe.source.name)
        if search.recipe == stored.recipe and stored.axes.keys() <= recipe.fields.keys():
            with contextlib.chdir(stored.directory if os.path.isdir(stored.directory) else "."):
                search = replace(search, fixed=fixed_fields(recipe, stored.axes, stored.flags))
    if search.recipe == stored.recipe and search.axes.keys() <= recipe.fields.keys():
        with contextlib.chdir(search.directory if os.path.isdir(search.directory) else "."):
            search = as_begun(recipe, search, stored)
    # A flag that the stored search lacks came with a later release.
    stored = replace(stored, fixed=search.fixed | stored.fixed)
    if differences := stored.differences(search):
        raise ValueError(
            f"{folder} holds a different search: {'; '.join(differences[:3])}. "
            "Resume it as it was, or give another --out"
        )
    study.search = replace(stored, flags=search.flags, directory=search.directory)
    now = _versions(recipe.source)
    if changed := [name for name in now if study.versions.get(name) != now[name]]:
        message = f"changed since the sweep began: {', '.join(changed)}; its trials are kept"
        warnings.warn(message, stacklevel=2)
    return study


def _versions(source: Source) -> dict[str, str]:
    versions = {"spiketorch": st.__version__, "python": platform.python_version()}
    versions |= {name: version(name) for name in ("torch", "numpy", "numba", "optuna")}
    if digest := source.digest():
        versions["recipe"] = digest
    return versions


def _pool(source: Source, search: Search, options: Namespace) -> Pool:
    job = {"id": uuid.uuid4().hex, "version": st.__version__, "source": asdict(source)}
    job |= {"flags": search.flags, "directory": search.directory, "timeout": options.timeout}
    if options.scheduler is not None:
        return DaskPool(job, options.scheduler)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    threads = search.fixed.get("threads") or 1
    return LocalPool(job, options.workers or max((cores or 1) // threads, 1))


def _finish(study: Study, pool: Pool, source: Source) -> None:
    from spiketorch.sweep import report
    from spiketorch.sweep.loop import run_trials

    search = study.search
    kept = f", {len(study.trials):,} of them finished before" if study.trials else ""
    scored = ", scored on validation data" if search.fixed.get("score_on") == "validation" else ""
    print(f"{search.recipe}: {search.method} search of {search.trials:,} sets{kept}{scored}")
    print(f"Trials are kept in {study.folder}", flush=True)
    try:
        report.forget_unrecorded(study)
        for trial in study.trials.values():
            report.log_to_tensorboard(study, trial)
        run_trials(study, pool, partial(report.log_to_tensorboard, study))
        report.report(study)
    except (KeyboardInterrupt, OSError, ValueError) as error:
        nothing_learned = not any(trial.metrics for trial in study.trials.values())
        if len(study.trials) < search.trials and nothing_learned and isinstance(error, Exception):
            study.discard()
        elif not isinstance(error, ValueError):
            command = as_typed("sweep", source.typed, "--out", study.folder, "--resume")
            done = f"{len(study.trials):,} of {search.trials:,} trials are kept"
            print(f"\n{done}. To go on: spiketorch {command}", file=sys.stderr)
            with contextlib.suppress(OSError):
                report.write_csv(study)
        raise
