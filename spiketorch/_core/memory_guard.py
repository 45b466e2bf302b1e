"""Refuses an allocation that the machine cannot hold, before it is tried."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch

from spiketorch._core.tensors import default_device

_ALWAYS_FITS = 1 << 26
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")

# PyTorch reports these in several types of exception, so only the words tell.
_ASKED = re.compile(r"tried to allocate (\d+) bytes")
_SIZES = re.compile(r"size calculation overflowed with sizes=\[([\d, ]+)\]")
_BEYOND_COUNTING = re.compile(
    "Overflow when unpacking long|integer multiplication overflow|index-sized integer|"
    "array is too big|Maximum allowed (size|dimension) exceeded"
)
_EXHAUSTED = re.compile("bad_alloc|can't allocate memory|can't start new thread|failed to map segm")


def available_bytes(device: torch.device | None = None) -> int:
    if device is not None and device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    import psutil

    process = psutil.Process()
    used, room = process.memory_info(), [psutil.virtual_memory().available]
    for path in map(Path, _CONTAINER_LIMITS):
        limit = path.read_text("ascii").strip() if path.is_file() else ""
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
    device = device or default_device()
    if device.type != "meta" and size > (available := available_bytes(device)):
        raise MemoryError(
            f"{what} would take {_amount(size)}, but {_amount(available)} of memory "
            f"is available; {remedy}"
        )


@contextmanager
def allocating(what: str, remedy: str = "make it smaller") -> Iterator[None]:
    """Turn an allocator's own failure in this block into one like `require_memory`'s."""
    try:
        yield
    except Exception as error:
        if (need := _need(error)) is None:
            raise
        refusal = MemoryError(f"{what} {need}; {remedy}")
        for note in getattr(error, "__notes__", ()):
            refusal.add_note(note)
        raise refusal from error


def _need(error: Exception) -> str | None:
    """What a failed allocation asked for. None for other errors, and for our own refusals."""
    text, numpy_size = str(error), getattr(error, "_total_size", None)
    if isinstance(error, torch.OutOfMemoryError):
        return f"does not fit on the GPU ({'. '.join(text.split('. ')[:2])})"
    if asked := _ASKED.search(text):
        size = f"another {_amount(int(asked[1]))}"
    elif numpy_size is not None:
        size = f"another {_amount(numpy_size)}"
    elif sizes := _SIZES.search(text):
        size = f"at least {_amount(math.prod(map(int, sizes[1].split(','))))}"
    elif _BEYOND_COUNTING.search(text):
        size = f"at least {_amount(2**63)}"
    elif _EXHAUSTED.search(text) or (isinstance(error, MemoryError) and "available" not in text):
        return f"ran out of memory, of which {_amount(available_bytes())} is available"
    else:
        return None
    return f"would take {size}, but {_amount(available_bytes())} of memory is available"


def _amount(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e8 else f"{size / 1e9:.2f} GB"


def require_synapse_memory(count: int, *, bytes_each: int) -> None:
    require_memory(count * bytes_each, f"{count:,} synapses", "connect fewer neurons")
