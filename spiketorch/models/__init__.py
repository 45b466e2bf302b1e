"""Published networks, each as one class."""

from spiketorch.models.diehl_cook import DiehlCook
from spiketorch.models.perceptron import Perceptron

__all__ = ["DiehlCook", "Perceptron"]
