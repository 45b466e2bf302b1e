"""Turn values, images, video and sound into spikes."""

from spiketorch.encode.event_camera import EventCamera
from spiketorch.encode.eye_movements import Saccades, jitter
from spiketorch.encode.functions import bernoulli, delta, direct, latency, poisson, tuning_curves
from spiketorch.encode.hearing import cochlea
from spiketorch.encode.oscillation import Phase, phase
from spiketorch.encode.rank_order import RankOrder, RankOrderCamera
from spiketorch.encode.timing import linear_latency, psp_latency, synchrony
from spiketorch.encode.transforms import Bernoulli, Delta, Direct, Latency, Poisson, TuningCurves

__all__ = [
    "Bernoulli",
    "Delta",
    "Direct",
    "EventCamera",
    "Latency",
    "Phase",
    "Poisson",
    "RankOrder",
    "RankOrderCamera",
    "Saccades",
    "TuningCurves",
    "bernoulli",
    "cochlea",
    "delta",
    "direct",
    "jitter",
    "latency",
    "linear_latency",
    "phase",
    "poisson",
    "psp_latency",
    "synchrony",
    "tuning_curves",
]
