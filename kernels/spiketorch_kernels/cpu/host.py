"""The processor that kernels are compiled for."""

from __future__ import annotations

from functools import cache

from llvmlite import binding


@cache
def processor() -> tuple[str, str]:
    """Its name and features, as LLVM spells them."""
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return binding.get_host_cpu_name(), features


def has(feature: str) -> bool:
    return f"+{feature}" in processor()[1].split(",")
