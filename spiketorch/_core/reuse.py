"""Tells a module that is used in two places from one that a time loop calls again and again.

Both are calls in a row, and the state goes from each to the next. Only the callers differ.
"""

from __future__ import annotations

import os
import sys
import warnings
import weakref
from collections.abc import Iterator, Mapping
from types import FrameType
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from spiketorch._core.slots import Slot

_CALL = nn.Module.__call__.__code__
# Walking the stack is slow, and a model shows its structure in its first calls.
_CALLS_WATCHED = 3
_NOTES = "spiketorch uses"
_LIBRARIES = tuple(
    os.path.dirname(file) + os.sep for file in (torch.__file__, os.path.dirname(__file__))
)


class _Use(NamedTuple):
    place: tuple[Any, ...]
    steps: int
    elapsed: int
    """The steps of this use and all earlier ones."""
    given: weakref.ref[Tensor]


def note_use(module: nn.Module, slot: Slot, x: Tensor) -> None:
    """Warn if the model around `module` has already shown it the same stretch of time."""
    if torch.compiler.is_compiling() or slot.calls_watched >= _CALLS_WATCHED:
        return
    passed: list[FrameType] = []
    is_first = True
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        if frame.f_code is not _CALL:
            passed.append(frame)
        elif (call := frame.f_locals)["self"] is not module:
            # Kept among the locals of the model's call, these notes last just as long as it does.
            uses = call.setdefault(_NOTES, {}).setdefault(slot, [])
            elapsed = x.shape[0] + (uses[-1].elapsed if uses else 0)
            use = _Use(_place(passed), x.shape[0], elapsed, weakref.ref(x))
            if uses and is_first and _is_elsewhere(uses, use, x, call):
                warnings.warn(
                    f"one {type(module).__name__} seems to be used in two places of "
                    f"{type(call['self']).__name__}. Under st.carry it has one state, which each "
                    "use would take from the other; make a module for each place",
                    RuntimeWarning,
                    stacklevel=2,
                )
            is_first = is_first and not uses
            uses[:] = [*uses[-1:], use]
        frame = frame.f_back
    slot.calls_watched = slot.calls_watched + 1 if is_first else 0


def _place(frames: list[FrameType]) -> tuple[Any, ...]:
    """The user's lines that lead to a call, and the modules that they have in hand."""
    return tuple(
        (
            frame.f_code,
            frame.f_lasti,
            *[id(value) for value in frame.f_locals.values() if isinstance(value, nn.Module)],
        )
        for frame in frames
        if not frame.f_code.co_filename.startswith(_LIBRARIES)
    )


def _tensors_in(value: object) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple | Mapping):
        for each in value.values() if isinstance(value, Mapping) else value:
            yield from _tensors_in(each)


def _is_elsewhere(earlier: list[_Use], use: _Use, x: Tensor, call: dict[str, Any]) -> bool:
    last = earlier[-1]
    if use.steps != last.steps or not use.steps:
        return False
    has_moved = use.place != last.place
    if not has_moved and last.given() is x:
        return False  # One stimulus, shown again.
    given = _tensors_in((call["args"], call["kwargs"]))
    first = next((each for each in given if each.ndim), x[0, ...])
    # Such a model makes its own steps from a batch.
    length = len(first) if first.ndim else 0
    is_batch = (length,) == x.shape[1:2] and (first.ndim < x.ndim or length != use.steps)
    has_passed = is_batch or use.elapsed > length
    if has_moved and use.place == earlier[0].place:
        return has_passed  # A loop that goes to and fro between two places.
    if is_batch:
        return has_moved and use.steps > 1
    return length == use.steps and (has_moved or use.steps > 1)
