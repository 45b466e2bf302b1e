"""Published networks, each as one class."""

from spiketorch.models.brunel import Brunel
from spiketorch.models.classifiers import SpikingConvNet, SpikingMLP
from spiketorch.models.diehl_cook import DiehlCook
from spiketorch.models.perceptron import Perceptron
from spiketorch.models.vogels_abbott import VogelsAbbott

__all__ = ["Brunel", "DiehlCook", "Perceptron", "SpikingConvNet", "SpikingMLP", "VogelsAbbott"]
