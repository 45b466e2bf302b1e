"""Finding t, x, y and p among the fields of whatever an event reader returns."""

import re
from typing import Any

import numpy as np

_SPELLINGS = {
    "t": r"(?:ts?|times?|timestamps?)(?P<unit>s|ms|us|ns)?",
    "x": r"x(?:s|addr|pos|coord)?",
    "y": r"y(?:s|addr|pos|coord)?",
    "p": r"ps?|pols?|polarity|polarities|on|isincrease",
}
_ADDRESS = r"units?|neurons?|channels?|addr(?:ess|esses)?"  # x, for a sensor with one row


def read_fields(
    events: Any, sample: int, sensor_size: tuple[int, int, int], time_unit: str
) -> list[np.ndarray]:
    """Return t, x, y and p, each [events]. A field that the sensor does not need is all zeros."""
    if callable(getattr(events, "numpy", None)):  # dv-processing's EventStore
        events = events.numpy()
    names, (_, height, polarities) = _names(events, sample), sensor_size
    needed = {"t": True, "x": True, "y": height > 1, "p": polarities > 1}
    fields: dict[str, np.ndarray] = {}
    for field in "txyp" if needed["p"] else "txy":
        found = [field] if field in names else _matching(names, _SPELLINGS[field])
        if not found and field == "x" and height == 1:
            found = _matching(names, _ADDRESS)
        if len(found) > 1:
            raise ValueError(
                f"stream {sample} has several fields that could be {field!r}: {found}; "
                f"rename the right one to {field!r}"
            )
        if found:
            values = np.asarray(events[found[0]])
            if field == "t":
                values = _times(values, found[0], time_unit)
            if values.dtype.kind not in "biuf" or not np.isfinite(values).all():
                raise ValueError(
                    f"the field {found[0]} of stream {sample} must hold finite numbers only"
                )
            fields[field] = values
        elif needed[field]:
            raise ValueError(
                f"stream {sample} has the fields {names}, but a sensor of {sensor_size} needs "
                f"{field!r}; rename a field or correct sensor_size. If the events are nested "
                "inside this object, pass that inner part"
            )
    shapes = {field: list(values.shape) for field, values in fields.items()}
    if any(shape != [fields["t"].size] for shape in shapes.values()):
        raise ValueError(f"each field of stream {sample} must be [events], but they are {shapes}")
    return [fields.get(field, np.zeros(len(fields["t"]), int)) for field in "txyp"]


def _names(events: Any, sample: int) -> list[Any]:
    if (names := getattr(getattr(events, "dtype", None), "names", None)) and events.ndim == 1:
        return list(names)
    if hasattr(events, "columns") or hasattr(events, "keys"):
        return list(events.columns if hasattr(events, "columns") else events.keys())
    raise TypeError(
        f"stream {sample} must be a structured array [events], a dict or a data frame with the "
        "fields x, y, t and p; make one with dict(x=x, y=y, t=t, p=p)"
    )


def _plain(name: object) -> str:
    """Without case and punctuation, so that `Time [µs]` is `timeus`."""
    return re.sub(r"[\W_]", "", str(name).casefold().replace("μ", "u"))


def _matching(names: list[Any], pattern: str) -> list[Any]:
    return [name for name in names if re.fullmatch(pattern, _plain(name))]


def _times(values: np.ndarray, name: str, unit: Any) -> np.ndarray:
    """Return the times as numbers in `unit`."""
    if values.dtype.kind in "mM":
        elapsed = values - np.datetime64(0, "s") if values.dtype.kind == "M" else values
        one = np.timedelta64(1, unit)
        # Whole numbers stay exact. A missing time is unequal to everything, and becomes NaN.
        return elapsed // one if (elapsed % one == 0 * one).all() else elapsed / one
    match = re.fullmatch(_SPELLINGS["t"], _plain(name))
    if match and match["unit"] not in (None, unit):
        raise ValueError(
            f"the field {name!r} is in {match['unit']}, but time_unit is {unit!r}; "
            "correct time_unit, or rename the field to 't'"
        )
    return values
