"""A sweep's folder: `study.json` holds the search, and `trials.jsonl` a line for each trial."""

import contextlib
import itertools
import json
import os
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from spiketorch.data.atomic import write_atomically
from spiketorch.sweep.recipe import Metrics, Params
from spiketorch.sweep.search import Search
from spiketorch.sweep.space import Axis

FORMAT = 1
HEADER, JOURNAL, _LOCK = "study.json", "trials.jsonl", ".lock"


@dataclass(frozen=True, kw_only=True)
class Trial:
    number: int
    params: Params
    value: float | None = None
    """The metric; None if the trial failed."""
    error: str | None = None
    details: str | None = None
    """A failure's traceback, or the last output of a process that died."""
    metrics: Metrics = field(default_factory=dict)
    backend: str | None = None
    seconds: float = 0.0
    worker: str = ""


@contextlib.contextmanager
def claim(out: Path | None, recipe: str, *, resume: bool) -> Iterator[Path]:
    """Hold `out`, or a new folder under runs/. The system drops the lock if the process dies."""
    folder = _new_folder(recipe) if out is None else out.expanduser()
    if not (folder / HEADER).exists() and not _unused(folder):
        problem = f"holds no {HEADER} to resume" if resume else "exists and is not an empty folder"
        raise FileExistsError(f"{folder} {problem}; give another --out")
    lock = FileLock(folder / _LOCK)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=0)
    except Timeout:
        raise OSError(f"another sweep is running in {folder}; give another --out") from None
    except OSError as error:
        raise OSError(f"cannot write to {folder} ({error.strerror}); give another --out") from error
    try:
        if (folder / HEADER).exists() and not resume:
            raise FileExistsError(f"{folder} holds a sweep; add --resume, or give another --out")
        yield folder
    finally:
        lock.release()
        if out is None and _unused(folder):
            with contextlib.suppress(OSError):
                (folder / _LOCK).unlink(missing_ok=True)
                folder.rmdir()


class Study:
    """Use it only in a folder that `claim` holds."""

    def __init__(self, folder: Path, search: Search, versions: dict[str, str]) -> None:
        self.folder, self.search, self.versions = folder, search, versions
        self.trials: dict[int, Trial] = {}

    @classmethod
    def create(cls, folder: Path, search: Search, versions: dict[str, str]) -> "Study":
        header = {"format": FORMAT, "search": asdict(search), "versions": versions}
        write_atomically(folder / HEADER, f"{json.dumps(header, indent=2)}\n".encode())
        return cls(folder, search, versions)

    @classmethod
    def load(cls, folder: Path) -> "Study":
        path = folder / HEADER
        try:
            header = json.loads(path.read_bytes())
            if (found := header["format"]) == FORMAT:
                search = header["search"]
                search["axes"] = {name: Axis(**axis) for name, axis in search["axes"].items()}
                study = cls(folder, Search(**search), dict(header["versions"]))
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            raise ValueError(f"{path} is damaged; restore it, or give another --out") from error
        if found != FORMAT:
            raise ValueError(
                f"{path} has format {found}, and this spiketorch reads format {FORMAT}; "
                "resume it with the version that wrote it"
            )
        study._read_journal()
        return study

    @property
    def ranking(self) -> list[Trial]:
        """The trials that did not fail, best first."""
        sign = -1 if self.search.direction == "max" else 1
        scored = [(sign * t.value, n) for n, t in self.trials.items() if t.value is not None]
        return [self.trials[number] for _, number in sorted(scored)]

    def record(self, trial: Trial) -> None:
        path = self.folder / JOURNAL
        try:
            with path.open("ab") as file:
                file.write(f"{json.dumps(asdict(trial), allow_nan=False)}\n".encode())
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise OSError(f"cannot write {path}: {error.strerror or error}") from error
        self.trials[trial.number] = trial

    def discard(self) -> None:
        """Free the folder for a corrected command."""
        for name in (JOURNAL, HEADER):
            (self.folder / name).unlink(missing_ok=True)

    def _read_journal(self) -> None:
        path = self.folder / JOURNAL
        content = path.read_bytes() if path.exists() else b""
        *lines, torn = content.split(b"\n")
        if torn and self._parse(torn):
            lines.append(torn)
        for count, line in enumerate(lines, start=1):
            if trial := self._parse(line):
                self.trials[trial.number] = trial
            elif line.strip():
                raise ValueError(
                    f"line {count} of {path} is damaged; delete that line to run its trial again"
                )
        if torn:  # the process died in mid-line, and the next line must not join the remains
            write_atomically(path, b"".join(line + b"\n" for line in lines))

    def _parse(self, line: bytes) -> Trial | None:
        try:
            trial = Trial(**json.loads(line))
            numbers: list[Any] = [trial.value, trial.seconds, *trial.metrics.values()]
            sound = (
                type(trial.number) is int
                and 0 <= trial.number < self.search.trials
                and trial.params.keys() == self.search.axes.keys()
                and all(axis.holds(trial.params[k]) for k, axis in self.search.axes.items())
                and all(isinstance(number, int | float | None) for number in numbers)
                and (trial.value is None) == isinstance(trial.error, str)
            )
        except (ValueError, TypeError, AttributeError):
            return None
        return trial if sound else None


def _unused(folder: Path) -> bool:
    if not folder.is_dir():
        return not folder.exists()
    return all(path.name.startswith((_LOCK, f".{HEADER}.")) for path in folder.iterdir())


def _new_folder(recipe: str) -> Path:
    stem = f"sweep-{recipe}-{time.strftime('%Y%m%d-%H%M%S')}"
    Path("runs").mkdir(exist_ok=True)
    for count in itertools.count(1):
        folder = Path("runs", f"{stem}-{count}" if count > 1 else stem)
        with contextlib.suppress(FileExistsError):
            folder.mkdir()
            break
    return folder
