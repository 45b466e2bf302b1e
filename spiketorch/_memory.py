"""Refuses an allocation that the machine cannot hold, before it is tried."""

from __future__ import annotations

from pathlib import Path

import torch

_ALWAYS_FITS = 1 << 26
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_bytes(device: torch.device | None = None) -> int:
    if device is not None and device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    import psutil

    process = psutil.Process()
    used, room = process.memory_info(), [psutil.virtual_memory().available]
    for path in map(Path, _CONTAINER_LIMITS):
        limit = path.read_text().strip() if path.is_file() else ""
        if limit.isdigit():
            room.append(int(limit) - used.rss)
    if hasattr(psutil, "RLIMIT_AS"):  # `ulimit -v` and `ulimit -d`
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (soft := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                room.append(soft - taken)
    return max(min(room), 0)


def require_memory(
    size: float, what: str, remedy: str = "make it smaller", device: torch.device | None = None
) -> None:
    """Raise `MemoryError` unless `size` more bytes fit on `device`; the default one if None."""
    # A compiler's sizes are symbols, and a comparison would tie its graph to them.
    if torch.compiler.is_compiling() or size <= _ALWAYS_FITS:
        return
    device = device or torch.get_default_device()
    if device.type != "meta" and size > (available := available_bytes(device)):
        raise MemoryError(
            f"{what} would take {_amount(size)}, but {_amount(available)} of memory "
            f"is available; {remedy}"
        )


def _amount(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e8 else f"{size / 1e9:.2f} GB"


def require_synapse_memory(count: int, *, bytes_each: int) -> None:
    require_memory(count * bytes_each, f"{count:,} synapses", "connect fewer neurons")
