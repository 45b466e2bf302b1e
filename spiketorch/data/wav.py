"""Reading WAV files, whatever their depth, at one sampling rate."""

import warnings
from fractions import Fraction
from pathlib import Path

import numpy as np

SUFFIXES = (".wav", ".wave")
_RATES = range(1000, 2_000_001)  # Hz; a header that says anything else is damaged


def wav_files(folder: Path) -> list[Path]:
    """The WAV files in and below `folder`, following links and skipping hidden files."""
    found, seen, waiting = [], {folder.resolve()}, [folder]
    while waiting:
        for path in sorted(waiting.pop().iterdir()):
            if path.name.startswith(".") or path.name == "__MACOSX":
                continue
            if not path.is_dir():
                found += [path] if path.suffix.lower() in SUFFIXES else []
            elif path.resolve() not in seen:
                seen.add(path.resolve())
                waiting.append(path)
    return sorted(found)


def read_wav(path: Path, rate: int) -> tuple[np.ndarray, str]:
    """Samples [channels, n] at `rate` Hz, with no offset and a peak near 1, and a note.

    Raises:
        ValueError: the file is not WAV, or holds no usable samples.
    """
    from scipy.signal import resample_poly

    given_rate, samples, note = _decode(path)
    if given_rate not in _RATES:
        raise ValueError(f"its header gives a rate of {given_rate:,} Hz; export it again")
    if not samples.size:
        raise ValueError("it holds no samples; record or export it again")
    if not np.isfinite(samples).all():
        raise ValueError("it holds NaN or infinite samples; export it again")
    ratio = Fraction(rate, given_rate).limit_denominator(2000)
    # Each depth has its own zero and full scale. Neither says anything about the word.
    scale = max(abs(float(samples.min())), abs(float(samples.max()))) or 1.0
    channels = []
    for channel in samples.reshape(len(samples), -1).T:
        wave = (channel / scale).astype(np.float32)
        wave -= np.float32(wave.mean(dtype=np.float64))
        channels.append(resample_poly(wave, ratio.numerator, ratio.denominator))
    return np.stack(channels), note


def _decode(path: Path) -> tuple[int, np.ndarray, str]:
    from scipy.io import wavfile

    if path.exists() and not path.is_file():  # opening a pipe would wait for ever
        raise ValueError("it is not a regular file; save the recording to one")
    with path.open("rb") as file, warnings.catch_warnings(record=True) as remarks:
        warnings.simplefilter("always")  # most are about chunks of tags, which do no harm
        start = file.read(12)
        if start[:4] not in (b"RIFF", b"RIFX", b"RF64") or start[8:] != b"WAVE":
            cause = "not a WAV file" if start else "empty"
            raise ValueError(f"it is {cause}; export the recording as PCM WAV")
        file.seek(0)
        try:
            rate, samples = wavfile.read(file)
        except MemoryError:
            raise
        except Exception as error:  # damage surfaces as nearly any type from the decoder
            cause = str(error).partition(". ")[0].rstrip(".")
            raise ValueError(
                f"it is damaged or compressed ({cause}); export it again as PCM WAV"
            ) from error
    cut = any("EOF" in str(remark.message) for remark in remarks)
    return int(rate), samples, "the file is shorter than its header says" if cut else ""
