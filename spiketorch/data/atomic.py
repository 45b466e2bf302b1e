"""Writing a file so that nobody ever sees half of it."""

import errno
import os
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

# Windows replaces no file that is open, and reports that as access denied or a sharing violation.
_OPEN_ELSEWHERE = (5, 32)
_ATTEMPTS, _PAUSE = 40, 0.05  # s


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn an `OSError` in the block into one that names `path` and suggests a remedy."""
    try:
        yield
    except OSError as error:
        remedy = "; free some space" if error.errno in (errno.ENOSPC, errno.EDQUOT) else ""
        if _is_open_elsewhere(error):
            remedy = "; close any program that has it open"
        raise OSError(f"cannot write {path}: {error.strerror or error}{remedy}") from error


def write_atomically(path: Path, content: bytes) -> None:
    """Write all of `content` to `path`. If that fails, the file stays as it was."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.part")
    try:
        with writing(path):
            with partial.open("xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            _replace(partial, path)
    finally:
        with suppress(OSError):  # The next run that resumes here removes it.
            partial.unlink()


def _replace(partial: Path, path: Path) -> None:
    """Rename, and retry for a while if a virus scanner or a reader has the file open."""
    for attempts_left in reversed(range(_ATTEMPTS)):
        try:
            partial.replace(path)
            return
        except OSError as error:
            if not (attempts_left and _is_open_elsewhere(error)):
                raise
        time.sleep(_PAUSE)


def _is_open_elsewhere(error: OSError) -> bool:
    return getattr(error, "winerror", None) in _OPEN_ELSEWHERE
