"""What recipes share: flags, the run folder, TensorBoard, figures, readouts and metrics."""

from spiketorch.analysis.operations import synaptic_operations
from spiketorch.experiment import plots
from spiketorch.experiment.board import Board
from spiketorch.experiment.checkpoint import load_checkpoint
from spiketorch.experiment.config import ImageConfig, RunConfig
from spiketorch.experiment.free_running import Simulated, simulate
from spiketorch.experiment.launching import launch
from spiketorch.experiment.metrics import accuracy, classifier_metrics, confusion
from spiketorch.experiment.ranks import data_parallel, rank, shard, world_size
from spiketorch.experiment.readouts import Likelihood, Linear, Readouts, Vote
from spiketorch.experiment.results import Check, Outcome
from spiketorch.experiment.resume import checkpointed
from spiketorch.experiment.roc import Roc, roc_metrics
from spiketorch.experiment.run import Run
from spiketorch.experiment.saved import Predictor, Saved
from spiketorch.experiment.seeds import over_seeds
from spiketorch.experiment.spike_log import log_spikes
from spiketorch.experiment.stages import rasters
from spiketorch.experiment.table_config import TableConfig
from spiketorch.experiment.training import Training, progress
from spiketorch.models.neurogenesis.utilisation import utilisation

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
    "classifier_metrics",
    "confusion",
    "data_parallel",
    "launch",
    "load_checkpoint",
    "log_spikes",
    "over_seeds",
    "plots",
    "progress",
    "rank",
    "rasters",
    "roc_metrics",
    "shard",
    "simulate",
    "synaptic_operations",
    "utilisation",
    "world_size",
]
