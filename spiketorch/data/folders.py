"""Where data sets are looked for, and where they can be saved."""

import os
import uuid
from contextlib import suppress
from pathlib import Path

import platformdirs


def cache_folder() -> Path:
    return platformdirs.user_cache_path("spiketorch") / "data"


def data_folder(given: str | Path | None) -> Path:
    return Path(given or os.environ.get("SPIKETORCH_DATA") or cache_folder()).expanduser()


def writable(folder: Path) -> bool:
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    # Root can write anywhere; the mode says what the folder's owner intends.
    if not nearest.stat().st_mode & 0o222:
        return False
    # On Windows, os.access knows nothing of a folder's permissions.
    trial = nearest / f".{uuid.uuid4().hex}.part"
    try:
        trial.touch()
    except OSError:
        return nearest.is_file()  # Then the attempt to save there names the mistake.
    with suppress(OSError):
        trial.unlink()
    return True
