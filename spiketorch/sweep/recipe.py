"""A recipe as a sweep sees it: flags in, numbers out."""

import contextlib
import dataclasses
import difflib
import io
import json
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import is_dataclass, replace
from numbers import Integral, Real
from pathlib import Path
from types import UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import spiketorch as st
from spiketorch.sweep.source import Source

Value = bool | int | float | str | None
Params = dict[str, Value]
Metrics = dict[str, float | None]
"""By dotted name. None stands for a number that is not finite, which JSON cannot hold."""


def flag_of(field: str) -> str:
    return f"--{field.replace('_', '-')}"


def suggestion(name: str, known: Sequence[str]) -> str:
    close = difflib.get_close_matches(name, known, n=1)
    return f"Did you mean {close[0]}? " if close else ""


class Recipe:
    def __init__(self, source: Source) -> None:
        self.source = source
        module = source.load()
        self.presets: Mapping[str, str] = getattr(module, "SWEEPS", {})
        """The flags that each `--preset` stands for."""
        self._evaluate = getattr(module, "evaluate", None)
        self._main = getattr(module, "main", None)
        takes = [_first_annotation(function) for function in (self._evaluate, self._main)]
        configs = [kind for kind in takes if is_dataclass(kind)]
        if not configs:
            raise ValueError(
                f"{source.location} is not a recipe: it needs `def main(config: Config)` or "
                "`def evaluate(config: Config)`, where Config is a dataclass"
            )
        if self._evaluate and takes[0] not in (None, configs[-1]):
            self._evaluate = None  # a helper that happens to have the name
        self._config_type: Any = configs[-1]
        self.fields = dict(_fields(self._config_type))
        """The types that each field admits, by dotted name."""

    def config(self, flags: Sequence[str], params: Params) -> Any:
        """The config of one trial, which never scores on test data."""
        import tyro

        args = [*flags, *self.words(params)]
        complaint = io.StringIO()
        try:
            with contextlib.redirect_stderr(complaint):
                config = tyro.cli(
                    self._config_type,
                    args=args,
                    prog=f"spiketorch {self.source.name}",
                    config=(tyro.conf.HelptextFromCommentsOff,),
                )
        except SystemExit:
            raise ValueError(f"{self.source.name}: {_gist(complaint.getvalue())}") from None
        except ValueError as error:  # An older tyro leaves the config's own checks to its caller.
            raise ValueError(f"{self.source.name}: {error}") from None
        with st.backend(getattr(config, "backend", None)):
            pass  # refuses an unknown one
        if "score_on" in self.fields and getattr(config, "has_test_data", True):
            return replace(config, score_on="validation")
        return config

    def run(self, config: Any, scratch: Path) -> tuple[Metrics, str | None]:
        """The metrics of one trial, and the backend that ran if the recipe tells."""
        own = {"out": scratch, "tensorboard": False}
        config = replace(config, **{name: own[name] for name in own if name in self.fields})
        function: Any = self._evaluate or self._main
        result = function(config)
        if not self._evaluate and (scratch / "result.json").exists():
            result = json.loads((scratch / "result.json").read_bytes())
        if _number(result) is not None:
            result = {"score": result}
        if not isinstance(result, Mapping):
            raise TypeError(f"{function.__name__} must return a dict of metrics, got {result!r}")
        if isinstance(result.get("metrics"), Mapping):
            return dict(_flatten(result["metrics"])), result.get("backend")
        return dict(_flatten(result)), None

    def words(self, params: Params) -> list[str]:
        """As the command line would give them."""
        return [word for item in params.items() for word in self._words(*item)]

    def _words(self, field: str, value: Value) -> list[str]:
        kinds = self.fields[field]
        if kinds == (bool,) and _has_default(self._config_type, field):
            group, dot, leaf = field.rpartition(".")
            return [flag_of(field if value else f"{group}{dot}no_{leaf}")]
        if any(get_origin(kind) in (tuple, list, set, frozenset, Sequence) for kind in kinds):
            return [flag_of(field), *str(value).split()]
        return [f"{flag_of(field)}={value}"]


def _gist(complaint: str) -> str:
    """tyro's panel as one line, without its title, frame and pointer to the help."""
    plain = re.sub(r"\x1b\[[\d;]*m|[─│╭╮╰╯]|-{3,}", " ", complaint).partition("For full help")[0]
    body = " ".join(plain.strip().split("\n", 1)[-1].split())
    return re.sub(r"^Error parsing \w+: | Argument helptext:.*", "", body)


def _first_annotation(function: Any) -> Any:
    hints = get_type_hints(function) if callable(function) else {}
    return next((kind for name, kind in hints.items() if name != "return"), None)


def _fields(config_type: Any, prefix: str = "") -> Iterator[tuple[str, tuple[Any, ...]]]:
    hints = get_type_hints(config_type)
    for field in dataclasses.fields(config_type):
        kind = hints[field.name]
        if is_dataclass(kind):
            yield from _fields(kind, f"{prefix}{field.name}.")
        elif field.init:
            is_union = get_origin(kind) in (Union, UnionType)
            yield prefix + field.name, get_args(kind) if is_union else (kind,)


def _has_default(config_type: Any, field: str) -> bool:
    """tyro spells a bool as `--name` and `--no-name` only if it has a default."""
    name, _, rest = field.partition(".")
    entry = config_type.__dataclass_fields__[name]
    if not (entry.default is entry.default_factory is dataclasses.MISSING):
        return True
    return bool(rest) and _has_default(get_type_hints(config_type)[name], rest)


def _flatten(metrics: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, float | None]]:
    for name, value in metrics.items():
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{prefix}{name}.")
        elif (number := _number(value)) is not None:
            yield f"{prefix}{name}", number if math.isfinite(number) else None


def _number(value: Any) -> float | None:
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if isinstance(value, Integral):
        return int(value)
    return float(value) if isinstance(value, Real) else None
