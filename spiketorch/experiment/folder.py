"""Claiming a folder for one run, or finding the one to resume."""

import itertools
import json
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from spiketorch.data.atomic import write_atomically
from spiketorch.experiment.config import RunConfig

CLAIM, RESULT = "config.json", "result.json"
_LOCK, _PARTIAL = ".lock", ".*.part"
# Flags that a resumed run may change. Moved data is no harm: each loop knows its data's checksum.
_FREE = {"out", "resume", "checkpoint_every", "threads", "tensorboard", "data"}


class AlreadyFinishedError(FileExistsError):
    """There is nothing left to resume, which on the command line is no failure."""


@contextmanager
def held(config: RunConfig, claim: dict[str, Any]) -> Iterator[Path]:
    """The run's folder, with `claim` written to it, for this process alone."""
    from filelock import FileLock, Timeout

    out = config.out and config.out.expanduser()
    if config.resume and out is None:
        out = _last_unfinished(claim)
    resumes = config.resume and out is not None and (out / CLAIM).is_file()
    folder = out if out and resumes else _new(out, claim["recipe"])
    lock = FileLock(folder / _LOCK)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise FileExistsError(
            f"another process is still running in {folder}; stop it, or give another --out"
        ) from None
    is_ours = not resumes
    try:
        if resumes:
            _require_resumable(folder, claim)
            is_ours = True
            for leftover in list(folder.rglob(_PARTIAL)):
                leftover.unlink()
        write_json(folder / CLAIM, claim)
        yield folder
    finally:
        try:
            # While it is held, so that no other run can lock a file that is about to vanish.
            (folder / _LOCK).unlink(missing_ok=True)
        except PermissionError:  # Windows deletes no open file, which rules that out too.
            lock.release()
            with suppress(OSError):
                (folder / _LOCK).unlink()
        finally:
            lock.release()
        # A folder that holds only its claim is freed, so that a corrected command can use it.
        if is_ours and folder.is_dir() and [path.name for path in folder.iterdir()] == [CLAIM]:
            (folder / CLAIM).unlink()


def is_unfinished(folder: Path) -> bool:
    return (folder / CLAIM).is_file() and not (folder / RESULT).exists()


def write_json(path: Path, content: object) -> None:
    write_atomically(path, f"{json.dumps(content, indent=2, allow_nan=False)}\n".encode())


def _new(out: Path | None, recipe: str) -> Path:
    if out is None:
        stem = f"{recipe}-{time.strftime('%Y%m%d-%H%M%S')}"
        folders = (Path("runs", f"{stem}-{n}" if n > 1 else stem) for n in itertools.count(1))
        return next(filter(_try_claim, folders))
    if not _try_claim(out):
        other = "add --resume to continue its run" if is_unfinished(out) else "remove it"
        raise FileExistsError(
            f"{out} exists and is not an empty folder; give another --out, or {other}"
        )
    return out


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


def _last_unfinished(claim: dict[str, Any]) -> Path:
    folders = filter(is_unfinished, Path("runs").glob(f"{claim['recipe']}-*"))
    for folder in sorted(folders, key=lambda f: (f / CLAIM).stat().st_mtime, reverse=True):
        if _obstacle(folder, claim) is None:
            return folder
    raise FileNotFoundError(
        f"runs/ holds no unfinished {claim['recipe']} run with these flags; "
        "name its folder with --out, or leave out --resume"
    )


def _require_resumable(folder: Path, claim: dict[str, Any]) -> None:
    # A run that was killed as it began has left an empty claim, and nothing to lose.
    if (folder / CLAIM).stat().st_size or len([*folder.glob("[!.]*")]) > 1:
        if obstacle := _obstacle(folder, claim):
            raise ValueError(f"cannot resume {folder}: {obstacle}, or give another --out")
        if (folder / RESULT).exists():
            raise AlreadyFinishedError(f"{folder} is already finished; see its {RESULT}")


def _obstacle(folder: Path, claim: dict[str, Any]) -> str | None:
    """Why the run in `folder` is not the one that `claim` describes, with a remedy."""
    try:
        saved = json.loads((folder / CLAIM).read_bytes())
        version, recipe, flags = saved["format"], saved["recipe"], dict(saved["config"])
    except (ValueError, KeyError, TypeError):
        return f"its {CLAIM} is damaged or not a run's; restore that file"
    if version != claim["format"]:
        return f"it has format {version}; use the version of spiketorch that began it"
    if recipe != claim["recipe"]:
        return f"it is a run of {recipe}; use that recipe"
    # A flag that the saved run lacks came with a later release.
    changed = [
        f"--{name.replace('_', '-')} was {flags[name]} and is now {value}"
        for name, value in claim["config"].items()
        if name not in _FREE and flags.get(name, value) != value
    ]
    return f"{', '.join(changed)}; repeat the flags that began it" if changed else None
