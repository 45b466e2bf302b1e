"""NIR files, and the note that an exported graph carries."""

from __future__ import annotations

import io
import json
from pathlib import Path
from typing import Any

import nir
import torch

from spiketorch._core.time import check_duration
from spiketorch.data.atomic import write_atomically
from spiketorch.nir.circuit import Circuit
from spiketorch.nir.convention import Convention, Importer
from spiketorch.nir.refusals import NIRError

_FORMAT = 1
_KEY = "spiketorch"


def write(path: Path, graph: Any) -> None:
    content = io.BytesIO()
    nir.write(content, graph)
    write_atomically(path, content.getvalue())


def read(path: Path) -> Any:
    path.open("rb").close()  # A missing or unreadable file gets Python's own error.
    try:
        # nir's check of shapes refuses grouped convolutions, and much that peers write.
        return nir.read(path, type_check=False)
    except Exception as error:
        detail = str(error) or "a node of unknown type"
        raise NIRError(
            f"{path} is damaged, or is not a graph that nir {nir.version} can read ({detail}); "
            "export it again, or upgrade nir"
        ) from error


def sign(graph: Any, convention: Convention, importer: Importer | None, circuit: Circuit) -> None:
    """Record what NIR has no place for, so that loading needs no arguments."""
    note = {
        "format": _FORMAT,
        "dt": convention.dt,
        "dialect": importer,
        "float64": convention.dtype == torch.float64,
        "ports": [*circuit.inputs, *circuit.outputs],
    }
    graph.metadata[_KEY] = json.dumps(note)


def signature(graph: Any) -> tuple[tuple[float, torch.dtype, Importer | None] | None, list[str]]:
    """The dt, dtype and dialect of a graph that `export` wrote, and the order of its ports."""
    if _KEY not in graph.metadata:
        return None, []
    try:
        note = json.loads(graph.metadata[_KEY])
        if note["format"] == _FORMAT:
            dtype = torch.float64 if note["float64"] else torch.float32
            dt = check_duration("dt", note["dt"])
            return (dt, dtype, note["dialect"]), list(note["ports"])
    except (KeyError, TypeError, ValueError):
        raise NIRError(f"the graph's metadata[{_KEY!r}] is damaged; export it again") from None
    raise NIRError(
        f"the graph has format {note['format']}, but this spiketorch reads {_FORMAT}; "
        "upgrade spiketorch"
    )
