"""What `spiketorch info` prints."""

import os
import platform
from importlib import metadata
from pathlib import Path

import torch
from spiketorch_kernels import __version__, cache

from spiketorch._core import backend, toolchain

_PACKAGES = ("torch", "numpy", "numba", "llvmlite", "triton", "optuna", "distributed", "nir")


def report() -> str:
    versions = {"spiketorch": __version__, "python": platform.python_version()}
    sections = {
        "versions": versions | {name: _version(name) for name in _PACKAGES},
        "backends": {"reference": "available", "cpu": _cpu(), "triton": _triton()},
        "kernel cache": _cache(cache.folder()),
    }
    return "\n".join(
        line
        for title, rows in sections.items()
        for line in (f"{title}:", *(f"  {name:13}{value}" for name, value in rows.items()))
    )


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def _cpu() -> str:
    if problem := toolchain.failure_to_start("cpu"):
        return f"cannot run {problem}"
    features = f"{platform.machine()}, {torch.backends.cpu.get_cpu_capability()}"
    return f"available ({features}; threads: {torch.get_num_threads()})"


def _triton() -> str:
    if problem := backend.device_obstacle("triton", "cuda", "") or toolchain.failure_to_start(
        "triton"
    ):
        return f"cannot run {problem}"
    if backend.device_obstacle("triton", "cpu", "") is None:
        return "available in Triton's interpreter, for tests"
    if not torch.cuda.is_available():
        return "installed, but PyTorch finds no GPU"
    names = map(torch.cuda.get_device_name, range(torch.cuda.device_count()))
    return f"available ({', '.join(names)})"


def _cache(folder: Path) -> dict[str, str]:
    # Unlike pathlib's, these functions do not raise for a folder that cannot be read.
    files = [os.path.join(root, name) for root, _, names in os.walk(folder) for name in names]
    sizes = [size for file in files if os.path.isfile(file) and (size := os.path.getsize(file))]
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.exists(path))
    is_writable = os.path.isdir(nearest) and os.access(nearest, os.W_OK)
    return {
        "folder": f"{folder} (SPIKETORCH_CACHE moves it; it is safe to delete)",
        "content": f"{len(sizes):,} files, {sum(sizes) / 1e6:.1f} MB",
        "writable": "yes" if is_writable else "no, so every process compiles again",
    }
