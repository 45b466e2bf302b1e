"""The checkpoint file: tensors and plain values only, so that loading it runs no code."""

import io
from pathlib import Path
from typing import Any

import torch

from spiketorch.data._atomic import write_atomically

FORMAT = 1
FILE = "checkpoint.pt"


def save_checkpoint(folder: Path, content: dict[str, Any]) -> None:
    buffer = io.BytesIO()
    torch.save({"format": FORMAT, **content}, buffer)
    write_atomically(folder / FILE, buffer.getvalue())


def load_checkpoint(path: str | Path) -> dict[str, Any]:
    """Read a checkpoint, or the one in a run folder, onto the CPU.

    Returns a dict of `format`, `recipe`, `config`, `versions` and `state`.
    """
    path = Path(path, FILE) if Path(path).is_dir() else Path(path)
    content = path.read_bytes()
    try:
        checkpoint = torch.load(io.BytesIO(content), map_location="cpu", weights_only=True)
    except Exception as error:  # damage surfaces as nearly any type from the unpickler
        raise ValueError(f"{path} is damaged or not a checkpoint; run its recipe again") from error
    if not isinstance(checkpoint, dict) or "format" not in checkpoint:
        raise ValueError(f"{path} was not written by a spiketorch recipe")
    if checkpoint["format"] != FORMAT:
        raise ValueError(
            f"{path} has format {checkpoint['format']}, and this spiketorch reads format {FORMAT}; "
            "load it with the version that wrote it"
        )
    return checkpoint
