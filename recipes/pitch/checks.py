"""What a run of `pitch` checks."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from spiketorch import experiment as ex
from spiketorch.models import CompetitiveLayer

from .scoring import information
from .stimuli import PITCHES, TONES


def audit(layer: CompetitiveLayer, rates: Tensor) -> tuple[float, float, bool, bool]:
    """Inspect one update.

    Returns the largest error in the length of a neuron's weights, the least weight, whether the
    number of winners was wrong, and whether a tie lowered it (the metric `tied_updates`).
    """
    length_error = float((layer.weight.norm(dim=1) - 1).abs().max())
    above, level = int((rates > 0.5).sum()), int((rates == 0.5).sum())
    # Neurons that tie with the threshold may leave fewer above it, but never more.
    miscounted = not above < layer.winners <= above + level
    return length_error, float(layer.weight.min()), miscounted, above < layer.winners - 1


def of_run(metrics: dict[str, dict[str, Any]], audits: Tensor) -> list[ex.Check]:
    """The acceptance checks, but for those that need a regime that did not run."""
    at_least, at_most = ex.Check.at_least, ex.Check.at_most
    length_error, least_weight, miscounted, _ = audits.T
    one_pitch = one_hot(torch.tensor(0), len(PITCHES)).expand(len(TONES), -1)[..., None]
    selective, constant = (float(information(r).max()) for r in (one_pitch, one_pitch * 0 + 1))
    found = [
        at_most("error in a neuron's weight length", float(length_error.max()), 1e-5),
        at_least("least weight", float(least_weight.min()), 0),
        at_most("updates with a wrong number of winners", int(miscounted.sum()), 0),
        ex.Check("bits of a cell for one pitch", selective, "4.392", abs(selective - 4.392) < 5e-4),
        ex.Check("bits of a constant cell", constant, "0", constant == 0),
    ]
    for regime, key, check, bound in (
        ("mixed", "median_cell_bits", at_least, 2.5),
        ("untrained", "median_cell_bits", at_most, 1.2),
        ("mixed", "median_category_bits", at_least, 3.0),
        ("steep", "octave_errors_steep_mf", at_least, 5),
        ("mixed", "octave_errors_steep_mf", at_most, 1),
        ("mixed", "accuracy_steep_mf", at_least, 0.85),
        ("mixed", "accuracy_flat_mf", at_least, 0.9),
        ("flat", "accuracy_flat_mf", at_least, 0.9),
        ("flat", "accuracy_steep_mf", at_most, 0.5),
        ("mixed", "accuracy_irn", at_least, 0.5),
    ):
        if regime in metrics:
            found.append(check(f"{regime}: {key}", metrics[regime][key], bound))
    for better, worse in (("mixed", "flat"), ("flat", "steep")):
        if better in metrics and worse in metrics:
            lead = metrics[better]["median_cell_bits"] - metrics[worse]["median_cell_bits"]
            found.append(ex.Check.above(f"median_cell_bits, {better} minus {worse}", lead, 0))
    return found
