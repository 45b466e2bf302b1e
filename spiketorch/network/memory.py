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

    available = psutil.virtual_memory().available
    for path in map(Path, _CONTAINER_LIMITS):
        limit = path.read_text().strip() if path.is_file() else ""
        if limit.isdigit():
            available = min(available, int(limit) - psutil.Process().memory_info().rss)
    return available


def require_memory(
    size: int, what: str, remedy: str = "make it smaller", device: torch.device | None = None
) -> None:
    if size > _ALWAYS_FITS and size > (available := available_bytes(device)):
        raise MemoryError(
            f"{what} would take {size / 1e9:,.1f} GB, but {available / 1e9:,.1f} GB of memory "
            f"is available; {remedy}"
        )


def require_synapse_memory(count: int, *, bytes_each: int) -> None:
    require_memory(count * bytes_each, f"{count:,} synapses", "connect fewer neurons")
