"""Runs a kernel on several threads, each of which claims pieces of the work."""

from __future__ import annotations

import ctypes
import os
import threading
from collections.abc import Callable
from functools import cache

KernelFunction = ctypes.CFUNCTYPE(None, ctypes.c_void_p)

_importing_process = os.getpid()


@cache
def _openmp() -> Callable[..., None] | None:
    """The entry to the OpenMP pool that torch has loaded, if there is one."""
    try:
        parallel = ctypes.CDLL(None).GOMP_parallel
    except (AttributeError, OSError, TypeError):
        return None
    parallel.argtypes = [KernelFunction, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    parallel.restype = None
    return parallel


def launch(function: Callable[[int], None], table: int, threads: int) -> None:
    """Call `function(table)` on `threads` threads at once, without the interpreter lock."""
    if threads <= 1:
        function(table)
        return
    # Torch's workers spin between operations, so threads of our own would compete with them.
    # Its pool does not survive a fork, though.
    parallel = _openmp() if os.getpid() == _importing_process else None
    if parallel is not None:
        parallel(function, table, threads, 0)
        return
    workers = [threading.Thread(target=function, args=(table,)) for _ in range(threads - 1)]
    for worker in workers:
        worker.start()
    try:
        function(table)
    finally:
        for worker in workers:
            worker.join()
