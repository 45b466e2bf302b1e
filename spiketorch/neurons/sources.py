"""Populations whose spikes come from outside the network."""

from __future__ import annotations

from torch import nn


class Source(nn.Module):
    """A population that `Network.run` feeds. It is silent in a run that gives it nothing."""


class Poisson(Source):
    """A network's population that fires at random, with probability rate·dt in each step.

    Pass its rates to `Network.run`, in Hz: a number, [size], [batch, size], [steps, batch, size]
    or a `Schedule`. To make spikes for layers, use `st.encode.Poisson` instead.
    """


class Input(Source):
    """A network's population that plays the spikes passed to `Network.run`, [steps, batch, size].

    Each value scales the weights that it delivers. A learning rule counts a whole number from 2 to
    1,000 as that many spikes, and any other value except 0 as one spike.
    """
