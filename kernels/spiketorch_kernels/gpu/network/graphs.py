"""Captures launches as a CUDA graph, which the host then queues with one call."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Protocol

import torch

_has_failed = False


class Graph(Protocol):
    def replay(self) -> None: ...


def are_usable(device: torch.device) -> bool:
    return _exist_on(device) and not _has_failed


def _exist_on(device: torch.device) -> bool:
    return device.type == "cuda"


def capture(launch: Callable[[], None]) -> Graph:
    """Nothing runs yet. `launch` must queue its work on the current stream, and allocate none."""
    graph = torch.cuda.CUDAGraph()
    # Not `torch.cuda.graph`, which also waits for the device and empties the allocator's cache.
    with torch.cuda.stream(torch.cuda.Stream()):
        graph.capture_begin(capture_error_mode="thread_local")
        try:
            launch()
        finally:
            graph.capture_end()
    return graph


def give_up(error: Exception) -> None:
    global _has_failed
    _has_failed = True
    warnings.warn(
        f"a network's launches could not be replayed as a CUDA graph ({type(error).__name__}: "
        f"{error}). This process launches them one by one from now on, which gives the same "
        "results more slowly.",
        RuntimeWarning,
        stacklevel=2,
    )
