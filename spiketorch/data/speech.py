"""Spoken words from a published data set or from a folder of WAV files."""

import os
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import torch
from torch import Tensor

from spiketorch.data import fsdd, shd
from spiketorch.data.errors import DataError
from spiketorch.data.folders import data_folder
from spiketorch.data.recordings import Recordings, share_of_each_class
from spiketorch.data.spectrogram import Spectrogram
from spiketorch.data.splits import Split
from spiketorch.data.wav import wav_files

_TEST_SHARE = 0.2
_PARTS = {"train": False, "training": False, "test": True, "testing": True}
_CLASS_SPEAKER_TAKE = re.compile(r"([^_]+)_(.+)_(\d+)")
_START = re.compile(r"\d+|[^\d_\-\s.(]+")
_LAYOUT = "put each class's files in a sub-folder, or start their names with it, as in yes_01.wav"


def load_speech(
    name: Literal["fsdd", "shd"] | None = None, root: str | Path | None = None
) -> Recordings:
    """Read spoken words: WAV files as levels of mel bands, and SHD as spike counts.

    Args:
        name: "fsdd" is the Free Spoken Digit Dataset, which is downloaded if it is absent, and
            "shd" the Spiking Heidelberg Digits. None reads whatever `root` holds, or "fsdd" if
            there is no `root`.
        root: the folder of a data set, or of your own WAV files. A file's class is its
            sub-folder, or else the start of its name. It defaults to `$SPIKETORCH_DATA`, then the
            user's cache.

    Raises:
        DataError: the files are absent, or do not make two or more classes.
    """
    if name not in (None, "fsdd", "shd"):
        raise ValueError(f"name must be 'fsdd', 'shd' or None, not {name!r}; give a folder as root")
    folder = data_folder(root)
    if folder.exists() and not folder.is_dir():
        raise DataError(f"{folder} is a file; give the folder that holds the recordings")
    if name == "shd":
        return shd.read(folder)
    if name == "fsdd" or root is None:
        folder = fsdd.find_or_fetch(folder)
    elif not folder.exists():
        raise DataError(f"{folder} does not exist; give a folder of WAV files")
    elif digits := fsdd.find(folder):
        folder = digits
    elif shd.find(folder):
        return shd.read(folder)
    return _read_folder(folder)


def _read_folder(folder: Path) -> Recordings:
    spectrogram = Spectrogram()
    levels = _read_files(folder, spectrogram)
    files = list(levels)
    top = Path(os.path.commonpath([file.parent for file in files]))
    places, is_test = _parts([file.relative_to(top) for file in files])
    matches = [_CLASS_SPEAKER_TAKE.fullmatch(file.stem) for file in files]
    speakers = tuple(match[2] for match in matches if match) if all(matches) else ()
    names = _class_names(folder, places, speakers)
    classes = tuple(sorted(set(names), key=lambda c: (int(c) if c.isdecimal() else -1, c)))
    labels = torch.tensor([classes.index(name) for name in names])

    name = str(folder.absolute())
    if is_test is None and {file.name for file in files} >= fsdd.FILES and speakers:
        is_test = torch.tensor([int(match[3]) in fsdd.TEST_TAKES for match in matches if match])
        name = "fsdd" if len(files) == len(fsdd.FILES) else name
    elif is_test is None:
        is_test = share_of_each_class(labels, _TEST_SHARE)
        if {file.name for file in files} < fsdd.FILES:
            warnings.warn(
                f"{folder} has {len(files):,} of the {len(fsdd.FILES):,} spoken digits, so the "
                "test set is a random fifth of them, and not the official one",
                stacklevel=3,
            )
    if untaught := set(labels.tolist()) - set(labels[~is_test].tolist()):
        raise DataError(
            f"in {folder}, the class {classes[min(untaught)]!r} has test recordings only; "
            "add some to train on"
        )
    samples = Split(torch.stack(list(levels.values())), labels)
    return Recordings(name, classes, samples, is_test, speakers, spectrogram.dt, spectrogram)


def _read_files(folder: Path, spectrogram: Spectrogram) -> dict[Path, Tensor]:
    if not (files := wav_files(folder)):
        raise DataError(
            f"{folder} holds no WAV file and no {shd.FILES[0]}. For your own recordings, "
            f"{_LAYOUT}. To download the spoken digits there, add --dataset fsdd."
        )
    levels, skipped, notes = {}, [], []
    for file in files:
        try:
            values, note = spectrogram.prepare(file)
        except (OSError, ValueError) as error:
            skipped.append(f"{file}: {getattr(error, 'strerror', None) or error}")
            continue
        if not values.any():
            skipped.append(f"{file}: {note}")
            continue
        levels[file] = values
        notes += [f"{file}: {note}"] if note else []
    if not levels:
        raise DataError(f"no WAV file in {folder} can be used, such as {skipped[0]}")
    # A few of the published digits end in long noise, about which a user can do nothing.
    shortened = [] if {file.name for file in files} == fsdd.FILES else notes
    for what, cases in (("skipped", skipped), ("used only a part of", shortened)):
        if cases:
            message = f"{what} {len(cases):,} of {len(files):,} WAV files, such as {cases[0]}"
            warnings.warn(message, stacklevel=4)
    return levels


def _parts(places: list[Path]) -> tuple[list[Path], Tensor | None]:
    """Strip the folders train and test from `places`, if present, and mark the test files."""
    tops = [_PARTS.get(place.parts[0].lower()) for place in places]
    if set(tops) == {False, True}:
        return [Path(*place.parts[1:]) for place in places], torch.tensor(tops)
    if {False, True} <= set(tops) and len({place.parts[0] for place in places}) == 3:
        raise DataError(
            f"{places[tops.index(None)].parts[0]} lies beside the folders for training and "
            "testing, so it is unclear whether the three are classes or a split of the data; "
            "move its recordings into the training or the testing folder"
        )
    return places, None


def _class_names(folder: Path, places: Sequence[Path], speakers: Sequence[str]) -> list[str]:
    loose = [place for place in places if len(place.parts) == 1]
    if 0 < len(loose) < len(places):
        raise DataError(
            f"{folder} has WAV files both in sub-folders and beside them, such as {loose[0]}; "
            "move those into the sub-folder of their class"
        )
    names = [place.parts[0] for place in places]
    if loose or names == list(speakers):  # sub-folders that are speakers are not classes
        stems = [place.stem.casefold() for place in places]
        starts = [stem.partition("_")[0] if "_" in stem else _start(stem) for stem in stems]
        names = [start or stem for start, stem in zip(starts, stems, strict=True)]
    counts = Counter(names)
    if len(counts) < 2:
        raise DataError(f"{folder} has only the class {names[0]!r}, and needs two; {_LAYOUT}")
    rarest, count = counts.most_common()[-1]
    if count < 2:
        raise DataError(
            f"in {folder}, the class {rarest!r} has one usable recording, and needs one to train "
            f"on and one to test; add more. If that is not meant as a class, {_LAYOUT}"
        )
    return names


def _start(stem: str) -> str:
    return match[0] if (match := _START.match(stem)) else ""
