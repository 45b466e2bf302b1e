"""Turning values into spikes: functions, and the same as modules and torchvision transforms."""

from spiketorch.encode.event_camera import EventCamera
from spiketorch.encode.eye_movements import jitter
from spiketorch.encode.functions import bernoulli, delta, direct, latency, poisson, tuning_curves
from spiketorch.encode.hearing import cochlea
from spiketorch.encode.timing import linear_latency, psp_latency, synchrony
from spiketorch.encode.transforms import Bernoulli, Delta, Direct, Latency, Poisson, TuningCurves

__all__ = [
    "Bernoulli",
    "Delta",
    "Direct",
    "EventCamera",
    "Latency",
    "Poisson",
    "TuningCurves",
    "bernoulli",
    "cochlea",
    "delta",
    "direct",
    "jitter",
    "latency",
    "linear_latency",
    "poisson",
    "psp_latency",
    "synchrony",
    "tuning_curves",
]
