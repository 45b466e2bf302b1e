"""Fetching one file from the first mirror that has it intact."""

import http.client
import urllib.request
from collections.abc import Callable, Sequence
from pathlib import Path

from tqdm import tqdm

from spiketorch.data.atomic import write_atomically
from spiketorch.data.errors import DataError

# Seconds of silence from a server. Short, since a firewall that drops packets looks the same.
TIMEOUT = 8.0
# Ten times the largest file; a server that sends more is sending something else.
MAX_BYTES = 2**28


def download(urls: Sequence[str], path: Path, verify: Callable[[bytes], None]) -> None:
    """Save the first of `urls` whose content `verify` accepts (it raises ValueError if not)."""
    failures = []
    for url in urls:
        try:
            content = _fetch(url, path.name)
            verify(content)
        except (OSError, ValueError, http.client.HTTPException) as error:
            failures.append(f"{url}: {getattr(error, 'reason', error)}")
        else:
            path.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(path, content)
            return
    raise DataError("; ".join(failures))


def _fetch(url: str, title: str) -> bytes:
    content = bytearray()
    with (
        urllib.request.urlopen(url, timeout=TIMEOUT) as response,
        tqdm(desc=title, total=response.length, unit="B", unit_scale=True, disable=None) as bar,
    ):
        while block := response.read(2**16):
            content += block
            bar.update(len(block))
            if len(content) > MAX_BYTES:
                raise ValueError(f"it is larger than {MAX_BYTES:,} bytes")
    return bytes(content)
