"""Published networks, each as one class."""

from spiketorch.models.classifiers import SpikingConvNet, SpikingMLP
from spiketorch.models.diehl_cook import DiehlCook
from spiketorch.models.perceptron import Perceptron

__all__ = ["DiehlCook", "Perceptron", "SpikingConvNet", "SpikingMLP"]
