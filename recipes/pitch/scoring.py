"""How well a layer's rates tell the pitches apart."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

from spiketorch.models import CompetitiveLayer

from .stimuli import PITCHES, TONES

TOLERANCE = 20  # Hz; a decoded pitch this close is correct
LOW = PITCHES <= 300  # where octave errors are counted
REFERENCE = {"steep_mf": "steep", "flat_mf": "flat", "irn": "flat"}


def information(rates: Tensor) -> Tensor:
    """Bits [pitches, neurons] that each neuron's being above 0.5 carries about each pitch.

    `rates` is [sets, pitches, neurons].
    """
    active = (rates > 0.5).double().mean(0)
    given = torch.stack([active, 1 - active])
    overall = given.mean(1, keepdim=True)
    return (given.xlogy(given) - given.xlogy(overall)).sum(0) / math.log(2)


def decode(rates: Tensor, references: Tensor) -> Tensor:
    """For each of `rates` [n, neurons], the pitch whose reference correlates with it best."""
    own, known = (normalize(r - r.mean(1, keepdim=True), dim=1) for r in (rates, references))
    return PITCHES[(own @ known.T).argmax(1)]


def listen(layer: CompetitiveLayer, sounds: dict[str, Tensor]) -> dict[str, Tensor]:
    """The frozen layer's rates [pitches, neurons] for each set of sounds."""
    return {name: layer.eval()(x.to(layer.weight)).cpu() for name, x in sounds.items()}


def score(rates: dict[str, Tensor]) -> dict[str, Any]:
    decoded = {name: decode(rates[name], rates[known]) for name, known in REFERENCE.items()}
    metrics: dict[str, Any] = {
        f"accuracy_{name}": float(((pitch - PITCHES).abs() <= TOLERANCE).double().mean())
        for name, pitch in decoded.items()
    }
    for name in ("steep_mf", "flat_mf"):
        octave_high = (decoded[name] - 2 * PITCHES).abs() <= TOLERANCE
        metrics[f"octave_errors_{name}"] = int(octave_high[LOW].sum())
    for suffix, sets in {"": TONES, "_with_irn": (*TONES, "irn")}.items():
        bits = information(torch.stack([rates[name] for name in sets]))
        metrics[f"median_cell_bits{suffix}"] = float(bits.amax(0).quantile(0.5))
        metrics[f"median_category_bits{suffix}"] = float(bits.amax(1).quantile(0.5))
        metrics[f"category_bits{suffix}"] = bits.amax(1).tolist()
        metrics[f"cell_bits{suffix}"] = bits.amax(0).sort(descending=True).values.tolist()
    return metrics
