"""What a sweep leaves beside its study. All of it can be made again from the trials."""

import csv
import io
import json
from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import Any

from spiketorch.data.atomic import write_atomically
from spiketorch.experiment.board import event_record
from spiketorch.experiment.plain_text import as_typed, inert
from spiketorch.experiment.run import FORMAT
from spiketorch.sweep.figures import heat_maps, text_of
from spiketorch.sweep.study import JOURNAL, Study, Trial

_BEST_SHOWN = 10


def _events_file(study: Study, name: str) -> Path:
    return study.folder / "tensorboard" / name / "events.out.tfevents.sweep"


def forget_unrecorded(study: Study) -> None:
    """A trial whose line was deleted runs again, and must not keep its old events."""
    kept = {f"trial-{number:05}" for number in study.trials}
    for folder in study.folder.glob("tensorboard/trial-*"):
        if folder.name not in kept:
            _events_file(study, folder.name).unlink(missing_ok=True)


def log_to_tensorboard(study: Study, trial: Trial) -> None:
    """One run for each trial, as the HParams dashboard wants. One that exists is left alone."""
    path = _events_file(study, f"trial-{trial.number:05}")
    if trial.value is None or not study.search.fixed.get("tensorboard", True) or path.exists():
        return
    from tensorboard.compat.proto.summary_pb2 import Summary
    from tensorboard.plugins.hparams.summary_v2 import hparams_pb

    # A column has one type, so a list that mixes numbers and None is text.
    axes = study.search.axes
    params = {k: value if axes[k].numeric else str(value) for k, value in trial.params.items()}
    settings = hparams_pb(params, trial_id=path.parent.name).SerializeToString()
    scalars = [
        Summary.Value(tag=name, simple_value=value)
        for name, value in trial.metrics.items()
        if value is not None
    ]
    records = [
        event_record(file_version="brain.Event:2"),
        event_record(summary=Summary.FromString(settings)),
        event_record(summary=Summary(value=scalars)),
    ]
    path.parent.mkdir(parents=True, exist_ok=True)
    # TensorBoard would read a draft whose name holds "tfevents".
    write_atomically(path.with_name("draft"), b"".join(records))
    path.with_name("draft").replace(path)


def write_csv(study: Study) -> None:
    trials = [study.trials[number] for number in sorted(study.trials)]
    fields = list(study.search.axes)
    metrics = list(dict.fromkeys(name for trial in trials for name in trial.metrics))
    own = ["trial", "state", "value", "seconds", "error"]
    header = own[:3] + [f"param.{name}" if name in own else name for name in fields]
    header += [f"metric.{name}" if name in own + fields else name for name in metrics] + own[3:]
    rows: list[list[Any]] = [header]
    for trial in trials:
        row = [trial.number, "failed" if trial.error else "complete", trial.value]
        row += ["None" if trial.params[name] is None else trial.params[name] for name in fields]
        rows.append([*row, *map(trial.metrics.get, metrics), round(trial.seconds, 4), trial.error])
    text = io.StringIO()
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows(map(inert, row) for row in rows)
    write_atomically(study.folder / "trials.csv", text.getvalue().encode(errors="replace"))


def report(study: Study) -> None:
    """Write the CSV, the figures and last `result.json`, and print the best sets."""
    search, ranking = study.search, study.ranking
    write_csv(study)
    causes = Counter(trial.error for trial in study.trials.values() if trial.error)
    if not ranking:
        raise ValueError(
            f"every trial failed, most often with {causes.most_common(1)[0][0]}\n"
            f"The tracebacks are in {study.folder / JOURNAL}"
        )
    names = {search.metric_in(trial.metrics) for trial in ranking}
    metric = names.pop().rpartition(".")[2] if len(names) > 1 else names.pop()
    for name, statistic, word in (("mean", "mean", "Mean"), ("best", search.direction, "Best")):
        title = f"{word} {metric} of the trials in each cell"
        figure, buffer = heat_maps(search.axes, ranking, statistic, title), io.BytesIO()
        figure.savefig(buffer, format="png")
        write_atomically(study.folder / f"heat-maps-{name}.png", buffer.getvalue())

    best = ranking[:_BEST_SHOWN]
    result = {
        "format": FORMAT,
        "recipe": search.recipe,
        "config": search.fixed,
        "seed": search.seed,
        "backend": best[0].backend or search.fixed.get("backend"),
        "versions": study.versions,
        "search": {k: v for k, v in asdict(search).items() if k not in ("recipe", "fixed")},
        "metrics": {
            "trials": len(study.trials),
            "complete": len(ranking),
            "failed": causes.total(),
            "best_value": best[0].value,
            "trial_seconds": sum(trial.seconds for trial in study.trials.values()),
        },
        "best": [
            {"trial": t.number, "params": t.params, "value": t.value, "metrics": t.metrics}
            for t in best
        ],
        "checks": [],
    }
    write_atomically(study.folder / "result.json", f"{json.dumps(result, indent=2)}\n".encode())

    lines = [["trial", *search.axes, metric]]
    lines += [[*map(text_of, [t.number, *t.params.values(), t.value])] for t in best]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    print("", *("  ".join(map(str.rjust, line, widths)) for line in lines), "", sep="\n")
    print(f"{len(ranking):,} trials complete, {causes.total():,} failed")
    for cause, count in causes.most_common(3):
        print(f"  {count:,} with {cause.splitlines()[0]}")
    print(f"Results and figures: {study.folder}")
    if (events := study.folder / "tensorboard").exists():
        print(f"To browse them: tensorboard --logdir {as_typed(events)}")
