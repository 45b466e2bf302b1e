"""Builds indented Python source."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache

INFIX = {
    **{"add": "+", "sub": "-", "mul": "*", "div": "/"},
    **{"lt": "<", "le": "<=", "eq": "==", "ne": "!=", "and": "&", "or": "|"},
}


@lru_cache(maxsize=4096)  # Each copy of a network writes the same lines.
def _dedented(text: str) -> list[str]:
    return (textwrap.dedent(text).strip("\n") if "\n" in text else text.strip()).splitlines()


class Source:
    def __init__(self, depth: int = 0) -> None:
        self._lines: list[str] = []
        self._depth = depth
        self._temporaries = 0

    def add(self, text: str) -> None:
        """Append one line, or several whose common indentation is dropped."""
        indent = "    " * self._depth
        self._lines += [indent + line for line in _dedented(text)]

    def extend(self, other: Source, old: str = "", new: str = "") -> None:
        """Append another source, with `new` in place of `old`."""
        self._lines += ["    " * self._depth + line.replace(old, new) for line in other._lines]

    @contextmanager
    def block(self, header: str) -> Iterator[None]:
        """Indent under `header:`. A block that stays empty is left out."""
        start = len(self._lines)
        self.add(f"{header}:")
        self._depth += 1
        yield
        self._depth -= 1
        if all(line.lstrip().startswith("#") for line in self._lines[start + 1 :]):
            del self._lines[start:]

    def let(self, expression: str, hint: str = "x") -> str:
        """Give `expression` a name that is assigned nowhere else, and so has one type."""
        self._temporaries += 1
        name = f"{hint}{self._temporaries}"
        self.add(f"{name} = {expression}")
        return name

    def __str__(self) -> str:
        return "\n".join(self._lines) + "\n"
