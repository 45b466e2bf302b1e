"""What recipes share: flags, the run folder, TensorBoard, figures, readouts and metrics."""

from spiketorch.experiment import plots
from spiketorch.experiment._board import Board
from spiketorch.experiment._checkpoint import load_checkpoint
from spiketorch.experiment._config import ImageConfig, RunConfig
from spiketorch.experiment._launch import launch
from spiketorch.experiment._metrics import accuracy, confusion, utilisation
from spiketorch.experiment._ranks import data_parallel, rank, shard, world_size
from spiketorch.experiment._readouts import Likelihood, Linear, Readouts, Vote
from spiketorch.experiment._results import Check, Outcome
from spiketorch.experiment._resume import checkpointed
from spiketorch.experiment._roc import Roc, roc_metrics
from spiketorch.experiment._run import Run
from spiketorch.experiment._saved import Predictor, Saved
from spiketorch.experiment._seeds import over_seeds
from spiketorch.experiment._simulation import Simulated, simulate
from spiketorch.experiment._spike_log import log_spikes
from spiketorch.experiment._table_config import TableConfig
from spiketorch.experiment._training import Training, progress
from spiketorch.layers.operations import synaptic_operations

__all__ = [
    "Board",
    "Check",
    "ImageConfig",
    "Likelihood",
    "Linear",
    "Outcome",
    "Predictor",
    "Readouts",
    "Roc",
    "Run",
    "RunConfig",
    "Saved",
    "Simulated",
    "TableConfig",
    "Training",
    "Vote",
    "accuracy",
    "checkpointed",
    "confusion",
    "data_parallel",
    "launch",
    "load_checkpoint",
    "log_spikes",
    "over_seeds",
    "plots",
    "progress",
    "rank",
    "roc_metrics",
    "shard",
    "simulate",
    "synaptic_operations",
    "utilisation",
    "world_size",
]
