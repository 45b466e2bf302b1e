"""Populations whose spikes come from outside the network."""

from __future__ import annotations

from torch import nn


class Source(nn.Module):
    """A population that `Network.run` feeds. It is silent in a run that gives it nothing."""


class Poisson(Source):
    """Fires with probability rate·dt in each step, independently.

    Rates are in Hz: a number, [size], [batch, size], [steps, batch, size] or a `Schedule`.
    """


class Input(Source):
    """Plays given spikes, [steps, batch, size].

    Each value scales the weights that it delivers. To a rule, a whole number from 2 to 1,000 is
    that many spikes, and any other value but 0 is one.
    """
