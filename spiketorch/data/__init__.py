"""Load data: images, tables, spoken words, photographs, video and recorded events."""

from spiketorch.data.errors import DataError
from spiketorch.data.events import EventBins
from spiketorch.data.images import DatasetName, load
from spiketorch.data.patches import Patches, whiten
from spiketorch.data.photographs import held_out_photograph, load_photographs
from spiketorch.data.recordings import Recordings
from spiketorch.data.speech import load_speech
from spiketorch.data.splits import Split, Splits
from spiketorch.data.tables.magic import find_table
from spiketorch.data.tables.read_table import read_table
from spiketorch.data.tables.scaler import Scaler, Scaling
from spiketorch.data.tables.table import Table
from spiketorch.data.video import Video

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
