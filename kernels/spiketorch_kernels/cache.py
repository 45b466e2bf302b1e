"""Kernels on disk, by content. Any failure here only costs a compilation."""

from __future__ import annotations

import contextlib
import hashlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

import platformdirs

_DIGEST_BYTES = hashlib.sha256().digest_size
_LONGEST_WAIT = 30.0  # s


def folder() -> Path:
    """`$SPIKETORCH_CACHE`, or the user's cache folder."""
    chosen = os.environ.get("SPIKETORCH_CACHE")
    return Path(chosen) if chosen else platformdirs.user_cache_path("spiketorch") / "kernels"


def key(*parts: str) -> str:
    return hashlib.sha256("\0".join(parts).encode()).hexdigest()[:32]


def load(name: str) -> bytes | None:
    """What `store` wrote, or None if it is missing or damaged."""
    try:
        entry = (folder() / name).read_bytes()
    except OSError:
        return None
    content = entry[_DIGEST_BYTES:]
    return content if entry[:_DIGEST_BYTES] == _digest(name, content) else None


def store(name: str, content: bytes) -> None:
    """Keep `content` behind a checksum: damaged machine code would crash the interpreter."""
    write(name, _digest(name, content) + content)


def write(name: str, content: bytes) -> None:
    """Write atomically, so that concurrent processes see a whole file or none."""
    with contextlib.suppress(OSError):
        folder().mkdir(parents=True, exist_ok=True)
        handle, draft = tempfile.mkstemp(dir=folder(), suffix=".part")
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(content)
            os.replace(draft, folder() / name)
        finally:
            Path(draft).unlink(missing_ok=True)


@contextlib.contextmanager
def turn(name: str) -> Iterator[None]:
    """Wait while another process makes this entry, so that workers started together compile once.

    The wait is bounded, since that process may be suspended.
    """
    from filelock import FileLock

    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError, NotImplementedError):  # a timeout is an OSError
            lock = folder() / "locks" / name
            stack.enter_context(FileLock(lock, timeout=_LONGEST_WAIT))
        yield


def _digest(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()
