"""Where carried state is kept, and whose it is.

State belongs to a `carry` block and never to a module, so one module may be carried by several
threads, tasks or generators at once.
"""

from __future__ import annotations

import inspect
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import pairwise
from types import FrameType
from typing import Any, Protocol

import torch
from spiketorch_kernels import torch_internals
from torch import Tensor, nn

_RESUMABLE = inspect.CO_GENERATOR | inspect.CO_COROUTINE | inspect.CO_ASYNC_GENERATOR
_CONTESTED = "contested"


class Live(Protocol):
    """State in a backend's own form."""

    def export(self) -> dict[str, Tensor]: ...

    def unrounded(self) -> dict[str, Tensor]: ...


class Slot:
    """Where one module keeps its state in one block. None means at rest."""

    def __init__(self) -> None:
        self.content: dict[str, Tensor] | Live | None = None
        self.loaded_unrounded: dict[str, Tensor] = {}
        self.dt: float | None = None
        """The step in which `content` counts time, if it is known."""
        self.left_by: tuple[Any, Any] | None = None
        """Some `content`, and the kind of call that left it. The same kind needs no checks."""
        self.calls_watched = 0

    def tensors(self) -> dict[str, Tensor]:
        if self.content is None:
            return {}
        return self.content if isinstance(self.content, dict) else self.content.export()

    def unrounded(self) -> dict[str, Tensor]:
        """What the backend needs beside `tensors` to continue bit for bit. Others ignore it."""
        if self.content is None:
            return {}
        return self.loaded_unrounded if isinstance(self.content, dict) else self.content.unrounded()


Adopt = Callable[[nn.Module], Slot | None]
"""Gives a slot to a module that has joined the model since a block opened."""


class Stateful(nn.Module):
    """A module that `carry` gives a slot."""

    @property
    def _slot(self) -> Slot | None:
        """The caller's own; None outside `carry`."""
        if not torch.compiler.is_compiling():
            return _look_up(self) if _open else None
        slot = _thread.view.slots.get(id(self))
        return torch.compiler.disable(_look_up)(self) if slot is _CONTESTED else slot

    def _sample_rest(self, slot: Slot) -> dict[str, tuple[Tensor | float, int]]:
        """For each carried tensor that has samples, its value at rest and the samples' axis."""
        raise ValueError(
            f"{type(self).__name__} keeps one clock for its whole batch, so single samples cannot "
            "be reset; call reset() with no samples, or carry this module in an st.carry block "
            "of its own"
        )


class _View:
    """One thread's slots as a plain dict, since `torch.compile` cannot read a `ContextVar`."""

    def __init__(self) -> None:
        self.slots: dict[int, Any] = {}

    def refresh(self) -> None:
        slots: dict[int, Any] = {}
        owners: dict[int, FrameType] = {}
        for block in [block for block in tuple(_open) if block.view is self]:
            for key, slot in block.slots.items():
                is_contested = owners.get(key, block.owner) is not block.owner
                slots[key] = _CONTESTED if is_contested or slots.get(key) is _CONTESTED else slot
                if block.owner is not None:
                    owners[key] = block.owner
        self.slots = slots


class _Thread(threading.local):
    def __init__(self) -> None:
        self.view = _View()


class _Block:
    def __init__(self, slots: dict[int, Slot | None], adopt: Adopt | None) -> None:
        self.slots, self.view, self.adopt = slots, _thread.view, adopt
        self.is_streaming = False
        """Whether its owner is a generator that makes calls itself. A fixture makes none."""
        self.owner = _resumable_caller()
        """The generator or coroutine whose block this is, if any."""


def _resumable_caller() -> FrameType | None:
    for frame, caller in pairwise(callers()):
        # A generator that `contextmanager` drives stands for its caller.
        modules = frame.f_globals.get("__name__"), caller.f_globals.get("__name__")
        if frame.f_code.co_flags & _RESUMABLE and "contextlib" not in modules:
            return frame
    return None


_thread = _Thread()
_open: list[_Block] = []
_entered: ContextVar[tuple[_Block, ...]] = ContextVar("carry blocks", default=())


def callers() -> Iterator[FrameType]:
    """The frames above the function that asks, innermost first."""
    frame: FrameType | None = sys._getframe(2)
    while frame is not None:
        yield frame
        frame = frame.f_back


def own_slot(module: Stateful) -> Slot | None:
    """`module._slot`, for a caller who is content with none."""
    return module._slot if torch.compiler.is_compiling() else _look_up(module, warns=False)


def _look_up(module: nn.Module, warns: bool = True) -> Slot | None:
    key = id(module)
    own = [block for block in _entered.get() if key in block.slots]
    if owners := {block.owner: block for block in own if block.owner is not None}:
        for frame in callers():
            if block := owners.get(frame):
                block.is_streaming = not frame.f_code.co_flags & inspect.CO_COROUTINE
                return block.slots.get(key)
        own = [block for block in own if not (block.is_streaming and block.view is _thread.view)]
    if own:
        return own[-1].slots.get(key)
    for block in reversed(_entered.get()):
        if key not in block.slots and block.adopt and (slot := block.adopt(module)):
            block.slots[key] = slot
            block.view.refresh()
            return slot
    if warns and any(block.slots.get(key) for block in tuple(_open)):
        refuse_recomputation()  # On a GPU, the backward pass has a thread of its own.
        warnings.warn(
            f"another thread, task or generator carries this {type(module).__name__}'s state, so "
            "this call starts from rest. To keep a separate state here, open an st.carry block; "
            "to share the other's state, make this call through contextvars.copy_context().run",
            RuntimeWarning,
            stacklevel=2,
        )
    return None


@contextmanager
def holding(slots: Mapping[nn.Module, Slot | None], adopt: Adopt | None = None) -> Iterator[None]:
    """Inside this block the caller finds these slots. Blocks may close in any order."""
    by_id = {id(module): slot for module, slot in slots.items()}
    if torch.compiler.is_compiling():
        view, outer = _thread.view, _thread.view.slots
        view.slots = {**outer, **by_id}
        try:
            yield
        finally:
            view.slots = outer
        return
    block = _Block(by_id, adopt)
    _open.append(block)
    try:
        _entered.set((*(each for each in _entered.get() if each in _open), block))
        block.view.refresh()
        yield
    finally:
        _open.remove(block)
        block.slots, block.owner, block.adopt = {}, None, None
        block.view.refresh()


def batch_mismatch(carried: object, given: object) -> ValueError:
    return ValueError(
        f"the carried state is for batch size {carried}, but this call has batch size {given}; "
        "call reset() on the carried state first, or leave the st.carry block"
    )


def refuse_recomputation() -> None:
    """Activation checkpointing would rerun a layer from state that has since moved on."""
    if not torch.compiler.is_compiling() and torch_internals.is_in_backward_pass():
        raise RuntimeError(
            "a layer cannot be checkpointed while its state is carried; "
            "checkpoint only layers outside st.carry"
        )
