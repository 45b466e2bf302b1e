"""Claiming a folder for one run."""

import itertools
import time
from pathlib import Path

CLAIM = "config.json"


def claim(out: Path | None, recipe: str) -> Path:
    """Reserve `out`, which must be new or empty, or else a new folder under runs/."""
    if out is not None:
        out = out.expanduser()
        if not _try_claim(out):
            raise FileExistsError(
                f"{out} exists and is not an empty folder; give another --out, or remove it"
            )
        return out
    stem = f"{recipe}-{time.strftime('%Y%m%d-%H%M%S')}"
    folders = (Path("runs", f"{stem}-{n}" if n > 1 else stem) for n in itertools.count(1))
    return next(filter(_try_claim, folders))


def release_if_unused(folder: Path) -> None:
    """Free a folder that holds only its claim, so that a corrected command can use it."""
    if folder.is_dir() and [path.name for path in folder.iterdir()] == [CLAIM]:
        (folder / CLAIM).unlink()


def _try_claim(folder: Path) -> bool:
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        return False
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # Exclusive creation: of two runs that start together, only one gets the folder.
        (folder / CLAIM).touch(exist_ok=False)
    except OSError as error:
        if (folder / CLAIM).exists():
            return False
        raise OSError(f"cannot write to {folder} ({error.strerror}); give another --out") from error
    return True
