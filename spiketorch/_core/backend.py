"""Choosing the backend."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from spiketorch_kernels import torch_internals

from spiketorch._core import toolchain

_T = TypeVar("_T")
_NAMES = ("reference", "cpu", "triton")
_BY_DEVICE = {"cpu": "cpu", "cuda": "triton"}
_already_warned: set[str] = set()
_failed: set[tuple[str, Hashable]] = set()


class _Choice(threading.local):
    """Not a `ContextVar`, which `torch.compile` cannot read."""

    def __init__(self) -> None:
        self.name: str | None = None


_choice = _Choice()


class BackendError(RuntimeError):
    """The backend that was asked for cannot run this model; the message says why."""


@contextmanager
def backend(name: str | None) -> Iterator[None]:
    """Run on the named backend inside this block, or raise `BackendError`.

    Args:
        name: "reference" (a Python loop, on any device), "cpu" (generated Numba kernels),
            "triton" (generated GPU kernels), or None to choose by device.
    """
    if name is not None and name not in _NAMES:
        raise ValueError(f"there is no backend {name!r}; choose one of: {', '.join(_NAMES)}")
    outer, _choice.name = requested(), name
    try:
        yield
    finally:
        _choice.name = outer


def requested() -> str | None:
    if not torch.compiler.is_compiling() and (frame := torch_internals.checkpoint_under_way()):
        _pin_to_checkpoint(frame)
    return _choice.name


def _pin_to_checkpoint(frame: Any) -> None:
    """Make a checkpoint recompute under the choice that it began with.

    Backends save different tensors, and the backward pass may come after the block has closed.
    """
    if not hasattr(frame, "spiketorch_backend"):
        frame.spiketorch_backend = _choice.name
        frame.recompute_fn = backend(_choice.name)(torch_internals.member(frame, "recompute_fn"))


def for_device(device: str) -> str:
    """The backend that runs on this type of device when none is asked for."""
    return _BY_DEVICE.get(device, "reference")


def device_obstacle(name: str, device: str, subject: str) -> str | None:
    """Why a fused backend cannot run `subject`, such as "a network that is", on this device."""
    if name == "cpu":
        return None if device == "cpu" else f"{subject} on {device}"
    try:
        from spiketorch_kernels.gpu import scan
    except Exception as error:  # A broken installation can raise anything.
        return f"at all, since importing Triton raised {type(error).__name__}: {error}"
    if device == "cuda" or (device == "cpu" and scan.is_interpreted()):
        return None
    return (
        f"{subject} on {device}: move it to a GPU, or set TRITON_INTERPRET=1 "
        "before starting Python to test on the CPU"
    )


def fall_back(name: str, reason: str) -> None:
    """Backend `name` cannot run: an error if it was asked for, and otherwise one warning."""
    problem = f"The {name} backend cannot run {reason}"
    if requested() is not None:
        raise BackendError(f"{problem}. The reference backend can, more slowly.")
    # Broken tools fail on every kernel, and only the first failure is sure to show the cause.
    topic = name if reason.startswith(toolchain.FAILED) else problem
    if topic not in _already_warned:
        _already_warned.add(topic)
        warnings.warn(
            f"{problem}. Using the much slower reference backend; "
            "ask for it with st.backend('reference') to silence this.",
            RuntimeWarning,
            stacklevel=2,
        )


def has_failed(name: str, subject: Hashable) -> bool:
    """Whether `attempt` has given up on `subject`. A backend that is asked for tries again."""
    return (name, subject) in _failed and requested() is None


def attempt(name: str, subject: Hashable, call: Callable[..., _T], *arguments: Any) -> _T | None:
    """What `call` returns, or None if its kernels cannot be made and the reference must step in.

    Such a call must have changed nothing. `subject` names its kernels, which are then not tried
    again. Any other error passes.
    """
    if torch.compiler.is_compiling():
        return call(*arguments)
    if _failed and has_failed(name, subject):
        return None
    try:
        return call(*arguments)
    except Exception as error:
        if (reason := toolchain.failure(error)) is None:
            raise
        fall_back(name, reason)
    _failed.add((name, subject))
    return None
