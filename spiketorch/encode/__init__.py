"""Turning values into spikes: functions, and the same as modules and torchvision transforms."""

from spiketorch.encode.functions import bernoulli, delta, direct, latency, poisson, tuning_curves
from spiketorch.encode.transforms import Bernoulli, Delta, Direct, Latency, Poisson, TuningCurves

__all__ = [
    "Bernoulli",
    "Delta",
    "Direct",
    "Latency",
    "Poisson",
    "TuningCurves",
    "bernoulli",
    "delta",
    "direct",
    "latency",
    "poisson",
    "tuning_curves",
]
