"""The sounds of `pitch`, as the rates of the auditory nerve."""

import math

import torch
from torch import Tensor

import spiketorch as st

PITCHES = torch.arange(200, 601, 20)  # Hz
HARMONICS = torch.arange(1, 11)
# Harmonic n has the amplitude exp(−n/T). Mixed training draws T afresh for every tone.
DECAY = {"steep": 1.0, "decay-3.3": 10 / 3, "decay-5": 5.0, "decay-10": 10.0, "flat": math.inf}
TONES = ("steep", "steep_mf", "flat", "flat_mf")  # mf: the fundamental is missing


def tones(pitches: Tensor, decay: Tensor | float, fibres: int, *, missing: bool = False) -> Tensor:
    """Nerve rates [n, fibres] for harmonic tones at `pitches` [n]; `decay` is T, one or [n, 1]."""
    harmonics = HARMONICS[1:] if missing else HARMONICS
    frequencies, bins = (pitches[:, None] * harmonics).unique(return_inverse=True)
    power = torch.exp(-2 * harmonics / decay).expand(bins.shape)
    spectra = torch.zeros(len(pitches), len(frequencies)).scatter(1, bins, power)
    return st.encode.cochlea(spectra, frequencies, fibres)


def rippled_noise(fibres: int) -> Tensor:
    """Nerve rates [pitches, fibres] for noise that was added to its own echo 30 times over."""
    frequencies = torch.arange(10, 20_001, 10, dtype=torch.float64)
    power = torch.cos(math.pi * frequencies / PITCHES[:, None]) ** 60
    return st.encode.cochlea(power, frequencies, fibres).float()


def probe_sounds(fibres: int) -> dict[str, Tensor]:
    """The five sets of test sounds, each [pitches, fibres]."""
    sounds = {
        name: tones(PITCHES, DECAY[name.removesuffix("_mf")], fibres, missing=name.endswith("_mf"))
        for name in TONES
    }
    return sounds | {"irn": rippled_noise(fibres)}
