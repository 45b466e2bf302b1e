"""Finding, fetching and identifying the four files of MNIST and Fashion-MNIST."""

import functools
import hashlib
import warnings
from dataclasses import dataclass
from pathlib import Path

from torch import Tensor

from spiketorch.data import idx
from spiketorch.data.download import download
from spiketorch.data.errors import DataError
from spiketorch.data.folders import cache_folder, data_folder, writable
from spiketorch.data.splits import Split

FILES = (
    "train-images-idx3-ubyte",
    "train-labels-idx1-ubyte",
    "t10k-images-idx3-ubyte",
    "t10k-labels-idx1-ubyte",
)


@dataclass(frozen=True)
class Source:
    folder: str  # torchvision's name for it
    mirrors: tuple[str, ...]
    md5: tuple[str, ...]  # of FILES unpacked, so that a copy compressed again is recognised


SOURCES = {
    "mnist": Source(
        "MNIST",
        ("https://ossci-datasets.s3.amazonaws.com/mnist/", "http://yann.lecun.com/exdb/mnist/"),
        (
            "6bbc9ace898e44ae57da46a324031adb",
            "a25bea736e30d166cdddb491f175f624",
            "2646ac647ad5339dbf082846283269ea",
            "27ae3e4e09519cfbb04c329615203637",
        ),
    ),
    "fashion-mnist": Source(
        "FashionMNIST",
        ("http://fashion-mnist.s3-website.eu-central-1.amazonaws.com/",),
        (
            "f4a8712d7a061bf5bd6d2ca38dc4d50a",
            "9018921c3c673c538a1fc5bad174d6f9",
            "8181f5470baa50b63fa0f6fddb340f0a",
            "15d484375f8d13e6eb1aabb0c3f46965",
        ),
    ),
}


def read(name: str, root: str | Path | None) -> tuple[Split, Split]:
    """The published training and test parts, downloading the files that are absent."""
    folder = _locate(name, root)
    _complete(name, folder)
    return _read_pair(name, folder, *FILES[:2]), _read_pair(name, folder, *FILES[2:])


def _locate(name: str, root: str | Path | None) -> Path:
    """The folder that holds the files, or else the one to download them to."""
    root = data_folder(root)
    if root.exists() and not root.is_dir():
        raise DataError(f"{root} is a file; give the folder that holds {name}")
    layout = Path(SOURCES[name].folder, "raw")
    for folder in (root / layout, root / "raw", root):
        if any(_find(folder, file) for file in FILES):
            return folder
    return root / layout if writable(root) else cache_folder() / layout


def _find(folder: Path, file: str) -> Path | None:
    return next((path for path in (folder / file, folder / f"{file}.gz") if path.is_file()), None)


def _complete(name: str, folder: Path) -> None:
    source = SOURCES[name]
    missing = [file for file in FILES if not _find(folder, file)]
    if not missing:
        return
    for file in FILES:
        if file not in missing:
            _read_file(name, folder, file)  # refuses to add to another data set's folder
    try:
        if not writable(folder):
            raise DataError("the folder is read-only")
        for file in list(missing):
            verify = functools.partial(_verify, md5=source.md5[FILES.index(file)])
            urls = [f"{mirror}{file}.gz" for mirror in source.mirrors]
            download(urls, folder / f"{file}.gz", verify)
            missing.remove(file)
    except OSError as error:
        listing = "".join(f"\n  {file}.gz" for file in missing)
        raise DataError(
            f"{name} is not in {folder} and could not be downloaded ({error}).\n"
            f"Fetch these files from {source.mirrors[0]} and put them in {folder}:{listing}\n"
            "Or point --data or SPIKETORCH_DATA at a copy; mnist-5k needs no download."
        ) from error


def _md5(content: bytes) -> str:
    return hashlib.md5(content, usedforsecurity=False).hexdigest()


def _verify(content: bytes, md5: str) -> None:
    if _md5(idx.unpack(content)) != md5:
        raise ValueError("its checksum is wrong")


def _read_pair(name: str, folder: Path, images_file: str, labels_file: str) -> Split:
    images, labels = _read_file(name, folder, images_file), _read_file(name, folder, labels_file)
    if len(images) != len(labels):
        raise DataError(
            f"in {folder}, {images_file} has {len(images):,} images but {labels_file} has "
            f"{len(labels):,} labels; delete both to download them again"
        )
    return Split(images.flatten(1), labels.long())


def _read_file(name: str, folder: Path, file: str) -> Tensor:
    path = _find(folder, file) or folder / file
    try:
        content = idx.unpack(path.read_bytes())
        values = idx.parse(content, (28, 28) if "images" in file else ())
        if "labels" in file and values.max() > 9:
            raise ValueError(f"it has the label {int(values.max())}, outside 0-9")
    except ValueError as error:
        raise DataError(
            f"cannot read {path}: {error}. Replace it, or delete it to download it again."
        ) from error

    # The data sets share their file names and sizes, so only the content tells them apart.
    md5 = _md5(content)
    if md5 != SOURCES[name].md5[FILES.index(file)]:
        for other, source in SOURCES.items():
            if md5 in source.md5:
                raise DataError(
                    f"{path} holds {other}'s {FILES[source.md5.index(md5)]}, not {name}'s {file}. "
                    f"Ask for {other}, or give a folder that holds {name}."
                )
        warnings.warn(
            f"{path} is not the published {name} file (its checksum differs); "
            f"results on it cannot be compared with published results on {name}",
            stacklevel=2,
        )
    return values
