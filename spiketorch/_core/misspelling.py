"""Warns of an assignment that nothing will read."""

from __future__ import annotations

import difflib
import inspect
import warnings
from collections.abc import Callable
from itertools import dropwhile
from numbers import Number
from types import FrameType

import torch
from torch import Tensor, nn

from spiketorch._core.guard import is_trusted, names_in
from spiketorch._core.slots import callers


def warn_if_unread(
    module: nn.Module, name: str, value: object, known: Callable[[], list[str]], *, any_number: bool
) -> None:
    """`module` is about to get the new attribute `name`, while users may set those in `known()`.

    Args:
        any_number: whether a number or a tensor is suspect even under an unfamiliar name.
    """
    if torch.compiler.is_compiling():
        return
    frames = dropwhile(lambda frame: frame.f_code.co_name == "__setattr__", callers())
    frame = next(frames)
    if is_trusted(frame.f_globals.get("__name__")):
        return
    if any(_is_method_of(each, module) for each in (frame, *frames)) or _is_read(module, name):
        return
    close = difflib.get_close_matches(name.lower(), known(), n=1, cutoff=0.75)
    if close or (any_number and isinstance(value, Number | Tensor)):
        remedy = f"did you mean {close[0]!r}?" if close else f"it has: {', '.join(known())}"
        warnings.warn_explicit(
            f"{type(module).__name__} has no {name!r}, so assigning it changes nothing; {remedy}",
            UserWarning,
            frame.f_code.co_filename,
            frame.f_lineno,
        )


def _is_method_of(frame: FrameType, module: nn.Module) -> bool:
    code = frame.f_code
    return code.co_varnames[:1] == ("self",) and frame.f_locals.get("self") is module


def _is_read(module: nn.Module, name: str) -> bool:
    """Whether a user's own subclass mentions it."""
    kinds = [kind for kind in type(module).__mro__ if not is_trusted(kind.__module__)]
    members = [getattr(m, "fget", m) for kind in kinds for m in vars(kind).values()]
    codes = [inspect.unwrap(member).__code__ for member in members if inspect.isfunction(member)]
    return any(name in names_in(code) or name in code.co_consts for code in codes)
