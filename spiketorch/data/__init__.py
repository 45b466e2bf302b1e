"""Image data sets as seeded, stratified splits, and photographs as whitened patches."""

from spiketorch.data._errors import DataError
from spiketorch.data._images import DatasetName, load
from spiketorch.data._patches import Patches, whiten
from spiketorch.data._photographs import held_out_photograph, load_photographs
from spiketorch.data._splits import Split, Splits

__all__ = [
    "DataError",
    "DatasetName",
    "Patches",
    "Split",
    "Splits",
    "held_out_photograph",
    "load",
    "load_photographs",
    "whiten",
]
