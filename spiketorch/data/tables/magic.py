"""Finding or fetching the MAGIC gamma telescope table (Bock, UCI Machine Learning Repository)."""

import hashlib
from pathlib import Path

from spiketorch.data.download import download
from spiketorch.data.errors import DataError
from spiketorch.data.folders import cache_folder, data_folder, writable

FALSE_POSITIVE_RATES = (0.01, 0.02, 0.05, 0.1, 0.2)
"""Those at which its authors compare classifiers."""

NAME = "MAGIC"
FILE = "magic04.data"
URL = f"https://archive.ics.uci.edu/ml/machine-learning-databases/magic/{FILE}"
SHA256 = "e9314b7ebd4b4b59a3b3d65f7316663963777b16a46786877651dbbaa640b36a"


def find_table(path: str | Path | None = None) -> Path:
    """Return the file of a table: `path` itself if it is a file, or else that of MAGIC.

    In a folder it looks for magic04.data, and downloads that if it is absent. With None the folder
    is `$SPIKETORCH_DATA`, or else the user's cache.

    Raises:
        DataError: `path` does not exist, or the download failed.
    """
    folder = data_folder(path)
    if folder.exists() and not folder.is_dir():
        return folder
    if path is not None and not folder.exists():
        raise DataError(f"{folder} does not exist; give a table's file, or a folder for {FILE}")
    home = folder if writable(folder) else cache_folder()
    for file in (folder / FILE, folder / f"{FILE}.gz", home / FILE):
        if file.is_file():
            return file
    try:
        download([URL], home / FILE, _verify)
    except OSError as error:
        raise DataError(
            f"{FILE} is not in {folder} and could not be downloaded ({error}).\n"
            f"Fetch {URL} and put it in {home}.\n"
            "Or point --data or SPIKETORCH_DATA at a copy, or --data at a table of your own."
        ) from error
    return home / FILE


def is_published(content: bytes) -> bool:
    return hashlib.sha256(content).hexdigest() == SHA256


def _verify(content: bytes) -> None:
    if not is_published(content):
        raise ValueError("its checksum is wrong")
