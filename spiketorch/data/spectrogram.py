"""From a WAV file to the levels of its mel bands over time."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from spiketorch.data.wav import read_wav

_FRAMES_AT_ONCE = 4096  # bounds the memory that a long file takes
# A file of more steps than most words is taken to have pauses, whose level is that of its noise.
_WORD_STEPS, _QUIET_SHARE, _ABOVE_NOISE = 40, 0.2, 2.5
_ALWAYS_SOUND = 0.1  # of the loudest step's energy; a steady sound is not cut as noise


@dataclass(frozen=True)
class Spectrogram:
    """How a recording becomes bytes [steps, bands]. A checkpoint keeps these fields.

    255 is the recording's strongest band, and 0 is `range_db` below it or more. The sound starts
    in the first step, and zeros follow its end. Nothing depends on any other recording.
    """

    rate: int = 8000
    window: int = 256
    hop: int = 128
    steps: int = 64
    bands: int = 32
    lowest_hz: float = 100.0
    highest_hz: float = 3600.0  # resamplers differ above this
    range_db: float = 50.0
    trim_db: float = 35.0
    """Steps at either end that are this far below the loudest are left out."""

    @property
    def dt(self) -> float:
        """A step, in ms."""
        return 1000 * self.hop / self.rate

    def prepare(self, path: Path) -> tuple[Tensor, str]:
        """The file's levels, all zero if it is silent, and a note for the user."""
        samples, note = read_wav(path, self.rate)
        power, notes = self._power(samples), [note]
        levels = torch.zeros(self.steps, self.bands, dtype=torch.uint8)
        if not power.any():
            return levels, "it is silent"
        least = self._least_energy(power.sum(1))
        power = _trimmed(power, least)
        if len(power) > self.steps:
            energy = np.convolve(power.sum(1), np.hanning(self.steps + 2)[1:-1], "same")
            start = np.clip(energy.argmax() - self.steps // 2, 0, len(power) - self.steps)
            power = _trimmed(power[start : start + self.steps], least)
            notes.append(f"only its loudest {self.steps * self.dt / 1000:.1f} s are used")
        decibels = 10 * np.log10(np.maximum(power / power.max(), 1e-30))
        share = np.maximum(1 + decibels / self.range_db, 0)
        levels[: len(power)] = torch.from_numpy(np.rint(255 * share))
        return levels, "; ".join(filter(None, notes))

    def _least_energy(self, energy: np.ndarray) -> float:
        """The least energy at which a step counts as sound, not as silence or background noise."""
        noise = np.quantile(energy, _QUIET_SHARE) if len(energy) > _WORD_STEPS else 0.0
        faintest = energy.max() * 10 ** (-self.trim_db / 10)
        return float(np.clip(_ABOVE_NOISE * noise, faintest, _ALWAYS_SOUND * energy.max()))

    def _power(self, samples: np.ndarray) -> np.ndarray:
        """[frames, bands]. Channels add as powers, so those of opposite phase do not cancel."""
        padded = np.pad(samples, [(0, 0), (self.window // 2, self.window // 2)])
        frames = np.lib.stride_tricks.sliding_window_view(padded, self.window, 1)[:, :: self.hop]
        taper, parts = np.hanning(self.window), []
        for start in range(0, frames.shape[1], _FRAMES_AT_ONCE):
            spectra = np.fft.rfft(frames[:, start : start + _FRAMES_AT_ONCE] * taper)
            parts.append(np.square(np.abs(spectra)).sum(0) @ self._filters)
        return np.concatenate(parts)

    @cached_property
    def _filters(self) -> np.ndarray:
        """Triangles [frequencies, bands], evenly spaced in mels, which go as log(700 Hz + f)."""
        corners = np.geomspace(700 + self.lowest_hz, 700 + self.highest_hz, self.bands + 2) - 700
        hertz = np.fft.rfftfreq(self.window, 1 / self.rate)
        triangles = [np.interp(hertz, corners[k : k + 3], [0, 1, 0]) for k in range(self.bands)]
        return np.stack(triangles, 1)


def _trimmed(power: np.ndarray, least: float) -> np.ndarray:
    energy = power.sum(1)
    loud = np.flatnonzero(energy >= min(least, energy.max()))
    return power[loud[0] : loud[-1] + 1]
