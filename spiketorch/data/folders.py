"""Where data sets are looked for, and where they can be saved."""

import os
from pathlib import Path

import platformdirs


def cache_folder() -> Path:
    return platformdirs.user_cache_path("spiketorch") / "data"


def data_folder(given: str | Path | None) -> Path:
    return Path(given or os.environ.get("SPIKETORCH_DATA") or cache_folder()).expanduser()


def writable(folder: Path) -> bool:
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    # os.access lets root write anywhere; the mode says what the folder's owner intends.
    return os.access(nearest, os.W_OK) and bool(nearest.stat().st_mode & 0o222)
