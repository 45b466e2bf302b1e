"""Image data sets as seeded, stratified splits."""

from spiketorch.data._errors import DataError
from spiketorch.data._images import DatasetName, load
from spiketorch.data._splits import Split, Splits

__all__ = ["DataError", "DatasetName", "Split", "Splits", "load"]
