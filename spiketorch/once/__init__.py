"""Layers for neurons that fire once, which pass on spike times in place of spike trains.

Times are a float tensor [batch, maps, rows, columns], with no axis of steps. A time is 0 or more,
or `inf` for a silent neuron. The layers carry no state between calls, and pass no gradient.
"""

from spiketorch.once.coding import FilterBank, RankTimes
from spiketorch.once.layers import Conv2d, Pool2d
from spiketorch.once.learning import OrderSTDP, Winners
from spiketorch.once.readout import Readout

__all__ = [
    "Conv2d",
    "FilterBank",
    "OrderSTDP",
    "Pool2d",
    "RankTimes",
    "Readout",
    "Winners",
]
