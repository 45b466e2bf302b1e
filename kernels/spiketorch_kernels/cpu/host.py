"""The processor that kernels are compiled for."""

from __future__ import annotations

from functools import cache
from typing import Any


class _Unloadable:
    """Stands for LLVM if that fails to load. Its error then comes when a kernel is needed."""

    def __init__(self, error: Exception) -> None:
        self._error = error

    def __getattr__(self, name: str) -> Any:
        raise ImportError(f"LLVM did not load: {self._error}") from self._error


try:
    from llvmlite import binding
except Exception as error:  # A broken installation can raise anything.
    binding = _Unloadable(error)


def triple() -> str:
    """The architecture and the system, as LLVM spells them."""
    return binding.get_process_triple()


@cache
def processor() -> tuple[str, str]:
    """Its name and features, as LLVM spells them."""
    if isinstance(binding, _Unloadable):
        return "", ""
    try:
        features = binding.get_host_cpu_features().flatten()
    except (RuntimeError, AttributeError):  # LLVM cannot tell on some systems
        features = ""
    return binding.get_host_cpu_name(), features


def has(feature: str) -> bool:
    return f"+{feature}" in processor()[1].split(",")
