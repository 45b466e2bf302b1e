"""Options that are checked whenever they are assigned, and not only when a module is built."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

from torch import nn

from spiketorch._core.misspelling import warn_if_unread

_UNSETTABLE = ("training", "last_backend", "parametrizations")

Check = Callable[[str, Any], Any]
"""From an option's name and a value, to the value to keep. It raises if that is invalid."""


def one_of(*choices: object) -> Check:
    def check(name: str, value: Any) -> Any:
        if value not in choices:
            *others, last = map(repr, choices)
            raise ValueError(f"{name} must be {', '.join(others)} or {last}, not {value!r}")
        return value

    return check


class HasOptions(nn.Module):
    """A subclass names its own options in `_option_checks`, and inherits those of its bases."""

    _option_checks: ClassVar[Mapping[str, Check]] = {}
    _holds_other_numbers = True
    """Whether users keep data of their own in it."""

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        tables = [vars(base).get("_option_checks", {}) for base in reversed(cls.__mro__)]
        cls._option_checks = {name: check for table in tables for name, check in table.items()}

    def __setattr__(self, name: str, value: Any) -> None:
        check = type(self)._option_checks.get(name)
        if not (check or name in self.__dict__ or name.startswith("_") or self._has(name)):
            any_number = not self._holds_other_numbers
            warn_if_unread(self, name, value, self._settable, any_number=any_number)
        super().__setattr__(name, value if check is None else check(name, value))

    def _has(self, name: str) -> bool:
        stores = (self.__dict__.get(key, ()) for key in ("_parameters", "_buffers", "_modules"))
        return hasattr(type(self), name) or any(name in store for store in stores)

    def _settable(self) -> list[str]:
        """The public attributes, constants first."""
        stores = ("_ranges", "_parameters", "_buffers", "_modules")
        names = [*(k for key in stores for k in self.__dict__.get(key, ())), *self.__dict__]
        return [k for k in dict.fromkeys(names) if k[0] != "_" and k not in _UNSETTABLE]
