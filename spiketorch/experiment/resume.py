"""Loops that save where they are, and continue from there when a run is resumed.

A resumed recipe starts again at its first line. Each checkpointed loop that it reaches is known by
its number in the run, restores what it had saved, and leaves out the steps that were done.
"""

import itertools
import shutil
import time
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor

from spiketorch.data import Split
from spiketorch.data.atomic import writing
from spiketorch.experiment import ranks
from spiketorch.experiment.checkpoint import read_archive, write_archive

FORMAT = 1
FOLDER = "progress"
# Saving is put off until it would cost at most this share of the time.
_SAVING_SHARE = 0.02
_WORTH_SAVING = 0.5  # seconds; a loop that is shorter is simply repeated

T = TypeVar("T")


class Progress:
    """The saved loops of one run, a file each. Only the first process has a `folder`."""

    def __init__(self, folder: Path | None, seconds: float) -> None:
        self._folder = folder and folder / FOLDER
        self._seconds = seconds
        self._due = time.monotonic() + seconds
        self.numbers = itertools.count(1)
        self.in_a_loop = False

    def load(self, number: int, title: str) -> dict[str, Any] | None:
        saved = None
        if self._folder and (path := self._path(number)).exists():
            remedy = "delete that file and resume again, which repeats that part of the training"
            saved = read_archive(path, FORMAT, remedy)
            if saved.get("title") != title:
                raise ValueError(
                    f"{path} is from other training: it was saved by '{saved.get('title')}', "
                    f"and this is '{title}'; "
                    "resume with the same data and recipe, or start afresh with another --out"
                )
        return ranks.from_first(saved)

    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def save(self, number: int, content: Callable[[], dict[str, Any]]) -> None:
        started = time.monotonic()
        if self._folder:
            with writing(self._folder):
                self._folder.mkdir(exist_ok=True)
            write_archive(self._path(number), FORMAT, content())
        now = time.monotonic()
        self._due = now + (self._seconds and max(self._seconds, (now - started) / _SAVING_SHARE))

    def discard(self) -> None:
        if self._folder:
            shutil.rmtree(self._folder, ignore_errors=True)

    def _path(self, number: int) -> Path:
        assert self._folder is not None
        return self._folder / f"{number:04}.pt"


_current: ContextVar[Progress | None] = ContextVar("progress", default=None)


@contextmanager
def saving_to(progress: Progress) -> Iterator[None]:
    token = _current.set(progress)
    try:
        yield
    finally:
        _current.reset(token)


def checkpointed(
    title: str, steps: Iterable[T], *state: object, data: Split | None = None
) -> Iterator[T]:
    """Yield `steps`, and inside a `Run` save between them, so that `--resume` can continue.

    The loop must run to its end. If such loops are nested, only the outermost saves.

    Args:
        title: names the loop; saved progress under another title is refused.
        steps: the loop's items. A resumed run must give the same ones, and skips those done.
        state: everything that the body changes and that is needed later: anything with
            `state_dict` and `load_state_dict` (modules, optimisers, carried state), generators,
            tensors, and lists or dicts of tensors and plain values. Each is restored in place.
            torch's own random state is always kept.
        data: what the loop learns from; progress on other data is refused.
    """
    progress = _current.get()
    if progress is None or progress.in_a_loop:
        yield from steps
        return
    if data is not None:
        title = f"{title}, data {_checksum(data.inputs, data.labels):08x}"
    number, remaining, done = next(progress.numbers), iter(steps), 0
    started = time.monotonic()

    def content() -> dict[str, Any]:
        kept = [_captured(part) for part in state]
        return {"title": title, "done": done, "state": kept, "random": _random_state()}

    if saved := progress.load(number, title):
        done = sum(1 for _ in itertools.islice(remaining, saved["done"]))
        for part, kept in zip(state, saved["state"], strict=True):
            _restore(part, kept)
        _set_random_state(saved["random"])
    on_disk, progress.in_a_loop = done, True
    try:
        for step in remaining:
            yield step
            done += 1
            if progress.is_due():
                progress.save(number, content)
                on_disk = done
    finally:
        progress.in_a_loop = False
    if done > on_disk and (on_disk or time.monotonic() - started > _WORTH_SAVING):
        progress.save(number, content)


def _checksum(*tensors: Tensor) -> int:
    checksum = 0
    for tensor in tensors:
        content = tensor.cpu().contiguous().view(-1).view(torch.uint8)
        checksum = zlib.crc32(content.numpy().data, checksum)
    return checksum


def _captured(part: Any) -> object:
    if isinstance(part, torch.Generator):
        return part.get_state()
    return part if isinstance(part, list | dict | Tensor) else part.state_dict()


def _restore(part: Any, kept: Any) -> None:
    if isinstance(part, torch.Generator):
        part.set_state(kept)
    elif isinstance(part, Tensor):
        part.detach().copy_(kept)
    elif isinstance(part, list):
        part[:] = kept
    elif isinstance(part, dict):
        part.clear()
        part.update(kept)
    else:
        part.load_state_dict(kept)


def _random_state() -> dict[str, Any]:
    cuda = torch.cuda.get_rng_state_all() if torch.cuda.is_initialized() else []
    return {"cpu": torch.get_rng_state(), "cuda": cuda}


def _set_random_state(saved: dict[str, Any]) -> None:
    torch.set_rng_state(saved["cpu"])
    if saved["cuda"]:
        torch.cuda.set_rng_state_all(saved["cuda"])
