"""From a sound's spectrum to the mean rates of the auditory nerve."""

from __future__ import annotations

import math
from numbers import Integral

import torch
from torch import Tensor

from spiketorch.encode.checks import checked, require_room

_LOWEST, _HIGHEST = 125.0, 20_000.0  # Hz, the centre frequencies
_LEVEL = 1e5  # the total power: 50 dB SPL
_MIDPOINT, _WIDTH = 30.0, 5.0  # dB, of a fibre's rate against its level


def cochlea(power: Tensor, frequencies: Tensor, fibres: int = 2500) -> Tensor:
    """Turn power spectra [..., bins] into auditory nerve rates [..., fibres] of unit length.

    A stand-in for a nerve model: it has no timing, adaptation or spontaneous rate. Every sound is
    first scaled to 50 dB SPL. The fibres' centres c are log-spaced from 125 Hz to 20 kHz. Each
    passes the power P = Σ p(f)·[1 + ((f − c)/b)²]⁻⁴ of a fourth-order gammatone filter, with
    b = 1.019·c/Q and the sharp human tuning Q = 12.7·(c/1 kHz)^0.3. Its rate is
    sigmoid((10·log₁₀P − 30)/5). Silence gives zeros.

    Args:
        power: the power in each bin, on any linear scale.
        frequencies: the frequency of each bin, [bins], in Hz.
        fibres: the number of nerve fibres.
    """
    power = checked("power", power, 0, remedy="give squared amplitudes, not decibels")
    frequencies = checked("frequencies", frequencies, 0, remedy="drop the negative frequencies")
    if frequencies.ndim != 1 or not len(frequencies) or power.shape[-1:] != frequencies.shape:
        raise ValueError(
            "power must be [..., bins] and frequencies [bins], with at least one bin; "
            f"got {list(power.shape)} and {list(frequencies.shape)}"
        )
    if not isinstance(fibres, Integral) or fibres < 1:
        raise ValueError(f"fibres must be a whole number of at least 1, but is {fibres!r}")
    wide = power.to(torch.promote_types(power.dtype, torch.float32))
    for each in (frequencies, wide[..., 0]):
        require_room(fibres, each, "fibres", bytes_each=4 * wide.element_size())
    exponents = math.log10(_LOWEST), math.log10(_HIGHEST)
    centres = torch.logspace(*exponents, fibres, dtype=wide.dtype, device=wide.device)
    bandwidths = 1.019 * centres / (12.7 * (centres / 1000) ** 0.3)
    detuning = (frequencies.to(wide)[:, None] - centres) / bandwidths
    gain = (1 + detuning.square()).square().square().reciprocal()

    total = wide.sum(-1, keepdim=True)
    with torch.autocast(wide.device.type, enabled=False):
        passed = (_LEVEL * (wide / total.masked_fill(total == 0, 1))) @ gain
    rates = torch.sigmoid((10 * passed.clamp(min=1e-12).log10() - _MIDPOINT) / _WIDTH)
    return (rates / rates.norm(dim=-1, keepdim=True) * (total > 0)).to(power.dtype)
