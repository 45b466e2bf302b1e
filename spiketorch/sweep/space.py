"""The values of one swept field: `a,b,c`, `LOW..HIGH`, and either with `:log` and `:COUNT`."""

import contextlib
import math
import re
from dataclasses import dataclass
from typing import Any, Literal, get_args, get_origin

import numpy as np

from spiketorch.sweep.recipe import Value

MAX_TRIALS = 1_000_000

_NUMBER = r"[-+]?(?:\d+(?:\.\d+)?|\.\d+)(?:[eE][-+]?\d+)?"
_RANGE = re.compile(rf"({_NUMBER})\.\.({_NUMBER})((?::[^:]*)*)")
_FORMS = "give a list such as 1,2,5, or a range such as 0.1..10, 0.1..10:log or 0.1..10:log:5"


@dataclass(frozen=True)
class Axis:
    """A list of `values`, or with `is_range` all numbers from the first to the second."""

    values: list[Any]
    is_range: bool = False
    log: bool = False

    @property
    def whole(self) -> bool:
        return all(type(value) is int for value in self.values)

    @property
    def numeric(self) -> bool:
        return all(type(value) in (int, float) for value in self.values)

    @property
    def size(self) -> float:
        if not self.is_range:
            return len(self.values)
        return self.values[1] - self.values[0] + 1 if self.whole else math.inf

    def holds(self, value: Any) -> bool:
        return self.values[0] <= value <= self.values[1] if self.is_range else value in self.values

    def listed(self) -> "Axis":
        """Every whole number of a range."""
        return Axis(list(range(self.values[0], self.values[1] + 1))) if self.is_range else self


def parse_axis(text: str, kinds: tuple[Any, ...]) -> Axis:
    """The axis that `text` describes, for a field that admits the types `kinds`."""
    if match := _RANGE.fullmatch(text.strip()):
        return _range(*match.groups(), kinds=kinds)
    items = [item.strip() for item in text.split(",")]
    if "" in items:
        raise ValueError(f"a value is empty; {_FORMS}")
    values = [_value(item, kinds) for item in items]
    if len(set(values)) < len(values):
        raise ValueError("a value is listed twice")
    return Axis(sorted(values) if Axis(values).numeric else values)


def _range(first: str, last: str, options: str, *, kinds: tuple[Any, ...]) -> Axis:
    if int not in kinds and float not in kinds:
        raise ValueError(
            "this field is not a number, so it has no range; list its values with commas"
        )
    low: Any = _value(first, kinds)
    high: Any = _value(last, kinds)
    counts = options.split(":")[1:]
    if log := "log" in counts:
        counts.remove("log")
    if len(counts) > 1 or not all(count.isdecimal() for count in counts):
        raise ValueError(f"{options} is not understood; {_FORMS}")
    if not (low < high and math.isfinite(high - low)):
        raise ValueError("a range must go from a lower number to a higher one")
    if log and low <= 0:
        raise ValueError("a log range must start above zero")
    if not counts:
        return Axis([low, high], is_range=True, log=log)
    if not 2 <= int(counts[0]) <= MAX_TRIALS:
        raise ValueError(f"a range takes from 2 to {MAX_TRIALS:,} points")
    points = (np.geomspace if log else np.linspace)(low, high, int(counts[0])).tolist()
    # Twelve digits turn 0.30000000000000004 back into what the user would have typed.
    tidy = (float(f"{point:.12g}") if float in kinds else round(point) for point in points)
    return Axis(list(dict.fromkeys(tidy)))


def _value(text: str, kinds: tuple[Any, ...]) -> Value:
    choices = [choice for kind in kinds if get_origin(kind) is Literal for choice in get_args(kind)]
    for choice in choices:
        if text == str(choice) and isinstance(choice, Value):
            return choice
    if type(None) in kinds and text.lower() == "none":
        return None
    if bool in kinds and text.lower() in ("true", "false"):
        return text.lower() == "true"
    with contextlib.suppress(ValueError):
        if float in kinds and math.isfinite(float(text)):
            return float(text)
        if int in kinds and float(text).is_integer():
            return int(text) if text.isdecimal() else int(float(text))
    wanted = {bool: "true or false", int: "a whole number", float: "a finite number"}
    if any(kind not in (*wanted, type(None)) and get_origin(kind) is not Literal for kind in kinds):
        return text  # the recipe's own parser judges it
    options = [*map(str, choices), *(wanted[kind] for kind in kinds if kind in wanted)]
    hint = f"; {_FORMS}" if re.search(r"\.\.|:|\d-\d|\s", text) else ""
    raise ValueError(f"{text!r} is not {' or '.join(options)}{hint}")
