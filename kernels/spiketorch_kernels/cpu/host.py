"""The processor that kernels are compiled for."""

from __future__ import annotations

from functools import cache

from llvmlite import binding


def triple() -> str:
    """The architecture and the system, as LLVM spells them."""
    return binding.get_process_triple()


@cache
def processor() -> tuple[str, str]:
    """Its name and features, as LLVM spells them."""
    try:
        features = binding.get_host_cpu_features().flatten()
    except (RuntimeError, AttributeError):  # LLVM cannot tell on some systems
        features = ""
    return binding.get_host_cpu_name(), features


def has(feature: str) -> bool:
    return f"+{feature}" in processor()[1].split(",")
