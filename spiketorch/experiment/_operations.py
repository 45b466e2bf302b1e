"""Counting the synaptic operations of a model made of layers."""

from contextlib import ExitStack

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d

from spiketorch.layers.activity import undisturbed


def synaptic_operations(model: nn.Module, inputs: Tensor) -> float:
    """How often a non-zero value crosses a synapse of an `nn.Linear` or `nn.Conv2d`, per sample.

    A spike and a real value count alike; biases and padding do not. The calls of the model, on
    `inputs` [n, ...], start from rest and change nothing.
    """
    layers = [module for module in model.modules() if isinstance(module, nn.Linear | nn.Conv2d)]
    if not layers or not len(inputs):
        raise ValueError("operations are counted in nn.Linear or nn.Conv2d, on one sample or more")
    counts: list[float] = []

    def count(layer: nn.Linear | nn.Conv2d, args: tuple[Tensor]) -> None:
        counts.append(_crossings(layer, args[0]))

    with undisturbed(model), torch.no_grad(), ExitStack() as hooks:
        for layer in layers:
            hooks.enter_context(layer.register_forward_pre_hook(count))
        for chunk in inputs.split(250):
            model(chunk)
    return sum(counts) / len(inputs)


def _crossings(layer: nn.Linear | nn.Conv2d, x: Tensor) -> float:
    if isinstance(layer, nn.Linear):
        return int(x.count_nonzero()) * layer.out_features
    # A pixel near the edge lies in fewer windows, so a convolution has to do the counting.
    active = (x != 0).flatten(0, -3).sum(0).cpu().double()[None]
    ones = active.new_ones(1, 1, *layer.kernel_size)
    windows = conv2d(active, ones, None, layer.stride, layer.padding, layer.dilation)
    return float(windows.sum()) * (layer.out_channels // layer.groups)
