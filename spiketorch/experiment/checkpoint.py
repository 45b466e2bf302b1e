"""Checkpoint files: tensors and plain values only, so that loading one runs no code."""

import io
import zipfile
from pathlib import Path
from typing import Any

import torch

from spiketorch.data.atomic import write_atomically

FORMAT = 1
FILE = "checkpoint.pt"


def load_checkpoint(path: str | Path) -> dict[str, Any]:
    """Read a checkpoint, or the one in a run folder, onto the CPU.

    Returns a dict of `format`, `recipe`, `config`, `versions`, `state` and `classifies`.
    """
    path = Path(path).expanduser()
    path = path / FILE if path.is_dir() else path
    if not path.exists():
        raise FileNotFoundError(
            f"there is no {path}; give the folder of a run that has finished training"
        )
    return read_archive(path, FORMAT, "run its recipe again")


def write_archive(path: Path, version: int, content: dict[str, Any]) -> None:
    buffer = io.BytesIO()
    torch.save({"format": version, **content}, buffer)
    buffer.seek(0)
    # Otherwise this would only show when the file is needed, and look like damage.
    if foreign := torch.serialization.get_unsafe_globals_in_checkpoint(buffer):
        raise ValueError(
            f"{path} was not saved: it would hold {', '.join(sorted(foreign))}, which cannot be "
            "loaded safely; "
            "save only tensors, and Python's own numbers, strings, lists, tuples and dicts"
        )
    write_atomically(path, buffer.getvalue())


def read_archive(path: Path, version: int, remedy: str) -> dict[str, Any]:
    file = io.BytesIO(path.read_bytes())
    try:
        # torch.load skips the checksums, and would return changed weights without a word.
        if spoiled := zipfile.ZipFile(file).testzip():
            raise zipfile.BadZipFile(spoiled)
        file.seek(0)
        content = torch.load(file, map_location="cpu", weights_only=True)
    except Exception as error:  # damage surfaces as nearly any type from the unpickler
        raise ValueError(f"{path} is damaged or not a checkpoint; {remedy}") from error
    if not isinstance(content, dict) or "format" not in content:
        raise ValueError(
            f"{path} was not written by a spiketorch recipe; give a run's checkpoint.pt"
        )
    if content["format"] != version:
        raise ValueError(
            f"{path} has format {content['format']}, and this spiketorch reads format {version}; "
            "load it with the version that wrote it"
        )
    return content
