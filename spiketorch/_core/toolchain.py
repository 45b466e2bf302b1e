"""Tells a failure of the tools that compile and load kernels from any other error."""

from __future__ import annotations

import importlib
import textwrap
import traceback

import torch
from spiketorch_kernels.cpu.native import CompilerError

FAILED = "here, since its kernels failed to compile or load"

# Triton has no one type of error for this, and compiles inside a launch. No code of a user's runs
# in these modules, so an error that passed through one of them is no fault of a model or an input.
_TRITON_C = "triton.runtime.build"
_TRITON = ("triton.compiler.", "triton.runtime.driver", _TRITON_C)
_TRITON_LAUNCH = ("triton.compiler.compiler", "runner")
_LONGEST_CAUSE = 700  # characters; a compiler may quote a whole kernel


def failure(error: Exception) -> str | None:
    """Why a backend cannot run, if `error` came from its tools."""
    frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
    places = {(str(frame.f_globals.get("__name__")), frame.f_code.co_name) for frame in frames}
    modules = {module for module, _ in places - {_TRITON_LAUNCH}}
    if not (isinstance(error, CompilerError) or any(k.startswith(_TRITON) for k in modules)):
        return None
    return _described(error) + (
        ". Triton needs a C compiler and Python's headers: install gcc or clang, or name one in CC"
        if _TRITON_C in modules
        else ""
    )


def failure_to_start(name: str) -> str | None:
    """The same ahead of any kernel, for the tools' first step alone. It may take a second."""
    try:
        if name == "cpu":
            importlib.import_module("spiketorch_kernels.cpu.compiler")
        elif torch.cuda.is_available():
            importlib.import_module("triton").runtime.driver.active.get_current_target()
    except Exception as error:  # A broken installation can raise anything.
        return failure(error) or _described(error)
    return None


def _described(error: Exception) -> str:
    cause = str(error) if isinstance(error, CompilerError) else f"{type(error).__name__}: {error}"
    return f"{FAILED}: {textwrap.shorten(cause, _LONGEST_CAUSE).removesuffix('.')}"
