"""Images, tables and spoken words as stratified splits, and photographs as patches."""

from spiketorch.data._errors import DataError
from spiketorch.data._events import EventBins
from spiketorch.data._images import DatasetName, load
from spiketorch.data._magic import find_table
from spiketorch.data._patches import Patches, whiten
from spiketorch.data._photographs import held_out_photograph, load_photographs
from spiketorch.data._read_table import read_table
from spiketorch.data._recordings import Recordings
from spiketorch.data._scaler import Scaler, Scaling
from spiketorch.data._speech import load_speech
from spiketorch.data._splits import Split, Splits
from spiketorch.data._table import Table
from spiketorch.data._video import Video

__all__ = [
    "DataError",
    "DatasetName",
    "EventBins",
    "Patches",
    "Recordings",
    "Scaler",
    "Scaling",
    "Split",
    "Splits",
    "Table",
    "Video",
    "find_table",
    "held_out_photograph",
    "load",
    "load_photographs",
    "load_speech",
    "read_table",
    "whiten",
]
