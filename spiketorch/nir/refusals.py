"""How conversions refuse."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager


class NIRError(ValueError):
    """A model that NIR cannot express, or a graph or file that cannot be loaded."""


class Unfit(Exception):
    """The reason alone. `naming` adds which part it is about."""


@contextmanager
def naming(verb: str, name: str, part: object) -> Iterator[None]:
    try:
        yield
    except Unfit as reason:
        place = repr(name) if name else "the model"
        raise NIRError(f"cannot {verb} {place} ({type(part).__name__}): {reason}") from None
