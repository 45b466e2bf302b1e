"""Reading the Spiking Heidelberg Digits (Cramer et al. 2020) as binned spike counts."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from spiketorch.data.errors import DataError
from spiketorch.data.recordings import Recordings
from spiketorch.data.splits import Split

FILES = ("shd_train.h5", "shd_test.h5")
URL = "https://zenkelab.org/datasets/"
UNITS, UNITS_A_CHANNEL = 700, 5
STEPS, DT = 88, 16.0  # ms; 1.4 s in all


class _Part(NamedTuple):
    counts: np.ndarray
    labels: np.ndarray
    speakers: list[str]
    classes: list[str]


def find(root: Path) -> Path | None:
    """The folder that holds either file, even if it is still zipped."""
    folders = (root, root / "SHD", root / "shd")
    return next((f for f in folders if any(any(f.glob(f"{file}*")) for file in FILES)), None)


def read(root: Path) -> Recordings:
    folder = find(root) or root / "SHD"
    if missing := [file for file in FILES if not (folder / file).is_file()]:
        raise DataError(
            f"{folder} has no {' or '.join(missing)}.\n"
            f"Fetch {' and '.join(f'{URL}{file}.zip' for file in missing)}, "
            "and unpack into that folder."
        )
    train, test = (_read_file(folder / file) for file in FILES)
    labels = torch.from_numpy(np.concatenate([train.labels, test.labels]))
    numbers = range(int(labels.max()) + 1)
    classes = train.classes if len(train.classes) >= len(numbers) else map(str, numbers)
    samples = Split(torch.from_numpy(np.concatenate([train.counts, test.counts])), labels)
    is_test = torch.arange(len(labels)) >= len(train.labels)
    speakers = train.speakers + test.speakers if train.speakers and test.speakers else []
    return Recordings("shd", tuple(classes), samples, is_test, tuple(speakers), DT)


def _read_file(path: Path) -> _Part:
    try:
        import h5py
    except ImportError as error:
        raise DataError(
            f"reading {path} needs h5py ({error}); run: pip install 'spiketorch[shd]'"
        ) from error
    try:
        with h5py.File(path, "r", locking=False) as file:  # a shared folder may refuse locks
            return _parse(file)
    except (OSError, KeyError, ValueError, TypeError) as error:
        raise DataError(
            f"cannot read {path} as SHD ({error}); replace it from {URL}{path.name}.zip"
        ) from error


def _parse(file: Any) -> _Part:
    if absent := [key for key in ("spikes/times", "spikes/units", "labels") if key not in file]:
        raise ValueError(f"it has no {absent[0]}")
    times, units = file["spikes/times"], file["spikes/units"]
    labels = np.asarray(file["labels"], dtype=np.int64)
    speakers = [str(number) for number in file.get("extra/speaker", np.empty(0))[:]]
    if not 0 < len(labels) == len(times) == len(units) == len(speakers or labels):
        raise ValueError("it must have times, units and a label for each of one or more samples")
    if labels.ndim != 1 or labels.min() < 0:
        raise ValueError("its labels must be one number a sample, from 0 on")
    counts = np.stack([_binned(times[k], units[k]) for k in range(len(labels))])
    keys = file.get("extra/keys", np.empty(0))[:]
    classes = [key.decode() if isinstance(key, bytes) else str(key) for key in keys]
    return _Part(counts, labels, speakers, classes)


def _binned(seconds: np.ndarray, units: np.ndarray) -> np.ndarray:
    # The files have half precision, in which the product would be rounded to another step.
    steps, units = np.floor(seconds.astype(np.float64) * 1000 / DT), units.astype(np.int64)
    if steps.shape != units.shape or not (steps >= 0).all():
        raise ValueError("each spike needs a unit and a time of zero or more")
    if ((units < 0) | (units >= UNITS)).any():
        raise ValueError(f"its units must be from 0 to {UNITS - 1}")
    heard, channels = steps < STEPS, UNITS // UNITS_A_CHANNEL
    if 2 * heard.sum() < len(heard):
        raise ValueError(
            f"most spikes of a sample come after {STEPS * DT / 1000:.1f} s, so its times are "
            "probably not in seconds"
        )
    cells = steps[heard].astype(np.int64) * channels + units[heard] // UNITS_A_CHANNEL
    counts = np.bincount(cells, minlength=STEPS * channels).reshape(STEPS, channels)
    return counts.clip(max=255).astype(np.uint8)
