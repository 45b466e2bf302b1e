"""What a sweep looks for, checked against the recipe before any trial runs."""

import itertools
import json
import math
import os
import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from spiketorch.experiment.config import RunConfig
from spiketorch.sweep.recipe import Metrics, Params, Recipe, flag_of, suggestion
from spiketorch.sweep.space import MAX_TRIALS, Axis, parse_axis

DEFAULT_TRIALS = 50
_DEFAULT_METRICS = ("score", "accuracy")
_NO_TEST_DATA = "a sweep scores on validation data only, so that test data never shapes a model"
_NOT_SWEPT = {
    "score_on": _NO_TEST_DATA,
    "out": "a sweep has one folder",
    "tensorboard": "it changes no result",
}
_VALUES_CHECKED, _COMPANIONS_TRIED = 50, 20


@dataclass(frozen=True, kw_only=True)
class Search:
    recipe: str
    axes: dict[str, Axis]
    method: str
    trials: int
    metric: str | None
    direction: str
    flags: list[str]
    """The recipe's own flags, as typed."""
    directory: str
    """Where they were typed; relative paths start there."""
    fixed: dict[str, Any]
    """Every field that is not swept, defaults included."""

    @property
    def seed(self) -> int:
        seed = self.fixed.get("seed")
        return seed if isinstance(seed, int) else 0

    def differences(self, other: "Search") -> list[str]:
        mine, theirs = self._identity(), other._identity()
        return [
            f"{key} was {mine.get(key, 'absent')} and is now {theirs.get(key, 'absent')}"
            for key in mine | theirs
            if mine.get(key) != theirs.get(key)
        ]

    def metric_in(self, metrics: Metrics) -> str:
        """The full name of the metric. Its last parts suffice where only one model has it."""
        for name in [self.metric] if self.metric else _DEFAULT_METRICS:
            found = [name] if name in metrics else [k for k in metrics if k.endswith(f".{name}")]
            found = [key for key in found if key.count(".") == min(k.count(".") for k in found)]
            if len(found) == 1:
                return found[0]
            if found:
                raise ValueError(
                    f"the metric {name} is ambiguous; give --metric one of: {', '.join(found)}"
                )
        wanted = self.metric or " or ".join(_DEFAULT_METRICS)
        endings = [key.rpartition(".")[2] for key in metrics]
        raise ValueError(
            f"{self.recipe} reports no {wanted}. {suggestion(wanted, [*metrics, *endings])}"
            f"Give --metric one of: {', '.join(metrics) or '(it reports no number)'}"
        )

    def _identity(self) -> dict[str, str]:
        own = {"the recipe": self.recipe, "--search": self.method, "--trials": self.trials}
        own |= {"--metric": self.metric, "--direction": self.direction}
        own["--over"] = " ".join(self.axes)
        for name, axis in self.axes.items():
            text = (".." if axis.is_range else ",").join(map(str, axis.values))
            own[f"--over {name}"] = text + ":log" * axis.log
        own |= {f"the recipe's {flag_of(name)}": value for name, value in self.fixed.items()}
        return {key: str(value) for key, value in own.items()}


def fields_in(flags: Sequence[str]) -> set[str]:
    """The fields that these flags set."""
    names = {flag[2:].partition("=")[0].replace("-", "_") for flag in flags if flag[:2] == "--"}
    return names | {name.replace(".no_", ".").removeprefix("no_") for name in names}


def field_of(over: str) -> str:
    return over.partition("=")[0].strip().replace("-", "_")


def plan(
    recipe: Recipe,
    over: Sequence[str],
    flags: Sequence[str],
    *,
    method: str,
    trials: int | None,
    metric: str | None,
    direction: str,
) -> Search:
    _refuse_test_data(recipe, flags)
    axes = _axes(recipe, over, flags)
    size = math.prod(axis.size for axis in axes.values())
    if method == "grid":
        for name, axis in axes.items():
            if axis.size == math.inf or axis.log:
                raise ValueError(
                    f"a grid needs the number of points in the range of {name}; add :5 to the "
                    "range for five points, or use --search random or --search tpe"
                )
        if trials not in (None, size):
            raise ValueError(
                f"a grid search runs all of its {size:,} sets; to run --trials of them, add "
                "--search random"
            )
        trials = int(size)
    trials = int(min(DEFAULT_TRIALS if trials is None else trials, size))
    if not 1 <= trials <= MAX_TRIALS:
        raise ValueError(f"a sweep takes from 1 to {MAX_TRIALS:,} trials, got {trials:,}")
    if method == "grid":
        axes = {name: axis.listed() for name, axis in axes.items()}
    return Search(
        recipe=recipe.source.name,
        axes=axes,
        method=method,
        trials=trials,
        metric=metric,
        direction=direction,
        flags=list(flags),
        directory=os.getcwd(),
        fixed=fixed_fields(recipe, axes, flags),
    )


def accepted_set(recipe: Recipe, axes: dict[str, Axis], flags: Sequence[str]) -> Params:
    """Return one set of values that the recipe accepts.

    Raise `ValueError` for a value that the recipe refuses in every set that is tried. A value that
    is wrong only together with certain others is let through, and fails its own trials.
    """
    errors = []
    for params in _sets(axes):
        try:
            recipe.config(flags, params)
            break
        except ValueError as error:
            errors.append(error)
    else:
        raise errors[0]
    for name, axis in axes.items():
        step = math.ceil(len(axis.values) / _VALUES_CHECKED)
        for value in dict.fromkeys([*axis.values[::step], axis.values[-1]]):
            errors.clear()
            for others in itertools.chain([params], _sets(axes)):
                try:
                    recipe.config(flags, others | {name: value})
                    break
                except ValueError as error:
                    errors.append(error)
            else:
                raise ValueError(f"--over {name}={value}: {errors[0]}")
    return params


def fixed_fields(recipe: Recipe, axes: dict[str, Axis], flags: Sequence[str]) -> dict[str, Any]:
    config = recipe.config(flags, accepted_set(recipe, axes, flags))
    fixed = {}
    for name in recipe.fields:
        if name not in axes and name != "out":
            value = config
            for part in name.split("."):
                value = getattr(value, part)
            fixed[name] = value
    return json.loads(json.dumps(fixed, default=_plain))


def as_begun(recipe: Recipe, search: Search, stored: Search) -> Search:
    """`search`, with flags for the recipe's former defaults if `stored` was begun with those."""
    config = recipe.config(search.flags, accepted_set(recipe, search.axes, search.flags))
    former = config.former_defaults() if isinstance(config, RunConfig) else {}
    left_out = search.fixed.keys() - fields_in(search.flags)
    kept = {k: v for k, v in former.items() if k in left_out and stored.fixed.get(k, v) == v}
    flags = [*search.flags, *recipe.words(kept)]
    return replace(search, flags=flags, fixed=fixed_fields(recipe, search.axes, flags))


def _plain(value: object) -> object:
    if isinstance(value, Path):
        return os.path.abspath(value.expanduser())
    if isinstance(value, set | frozenset):
        return sorted(map(str, value))
    # The text of a function or a bare object holds its address, which changes from run to run.
    return str(value).partition(" at 0x")[0]


def _sets(axes: dict[str, Axis]) -> Iterator[Params]:
    for end in (0, -1):
        yield {name: axis.values[end] for name, axis in axes.items()}
    generator = random.Random(0)
    for _ in range(_COMPANIONS_TRIED):
        yield {name: generator.choice(axis.values) for name, axis in axes.items()}


def _refuse_test_data(recipe: Recipe, flags: Sequence[str]) -> None:
    words = [part for flag in flags for part in flag.split("=", 1)]
    for flag, value in itertools.pairwise(words):
        if fields_in([flag]) == {"score_on"} and value != "validation":
            raise ValueError(f"{_NO_TEST_DATA}; leave out --score-on {value}")
    if "test_samples" in recipe.fields and "score_on" not in recipe.fields:
        raise ValueError(
            f"{_NO_TEST_DATA}, but {recipe.source.name} has test_samples and no score_on. Give it "
            'the field score_on: Literal["test", "validation"], as ex.ImageConfig has'
        )


def _axes(recipe: Recipe, over: Sequence[str], flags: Sequence[str]) -> dict[str, Axis]:
    axes: dict[str, Axis] = {}
    for entry in over:
        name = field_of(entry)
        try:
            if "=" not in entry:
                raise ValueError("write FIELD=VALUES with no spaces, such as neurons=100,400")
            if name not in recipe.fields:
                known = [field for field in recipe.fields if field not in _NOT_SWEPT]
                raise ValueError(
                    f"{recipe.source.name} has no such field. {suggestion(name, known)}"
                    f"It has: {', '.join(known)}"
                )
            if name in _NOT_SWEPT:
                raise ValueError(f"this cannot be swept: {_NOT_SWEPT[name]}")
            if name in axes or name in fields_in(flags):
                raise ValueError(f"{name} is given twice; give it once, in --over or as a flag")
            axes[name] = parse_axis(entry.partition("=")[2], recipe.fields[name])
        except ValueError as error:
            raise ValueError(f"--over {entry}: {error}") from None
    return axes
