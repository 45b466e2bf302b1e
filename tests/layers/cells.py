"""The neurons, synapses and surrogates that the layer tests go through."""

import copy

import pytest
import torch
from torch import nn

import spiketorch as st

F64 = torch.float64
SIZE = 21


def learn(value, *shape):
    return nn.Parameter(value * (1 + 0.1 * torch.rand(shape)))


def synapses(kind, excitatory, inhibitory):
    return {
        "jump": None,
        "current": st.Current(learn(4.0), average=True),
        "conductances": [
            st.Conductance(learn(3.0, SIZE), reversal=learn(excitatory)),
            st.Conductance(6.0, reversal=inhibitory),
        ],
    }[kind]


# Each has a maker, its reversal potentials, and the size of input for each of `SYNAPSES`.
NEURONS = {
    "IF": (
        lambda **k: st.IF(threshold=learn(1.0), reset_mode="subtract", **k),
        (4.0, -1.0),
        (0.5, 0.2, 0.1),
    ),
    "LIF": (
        lambda **k: st.LIF(learn(5.0, SIZE), rest=learn(0.1), refractory=2.0, **k),
        (4.0, -1.0),
        (0.8, 1.0, 1.0),
    ),
    "AdaptiveLIF": (
        lambda **k: st.AdaptiveLIF(
            tau_a=learn(20.0), detach_reset=True, surrogate=st.surrogate.FastSigmoid(), **k
        ),
        (6.0, -1.0),
        (0.8, 1.5, 1.0),
    ),
    "LI": (lambda **k: st.LI(learn(5.0), **k), (4.0, -1.0), (1.0, 1.0, 1.0)),
    "QIF": (
        lambda **k: st.QIF(gain=learn(1.0), surrogate=st.surrogate.Triangle(), **k),
        (6.0, -1.0),
        (0.5, 1.0, 1.0),
    ),
    "AdEx": (
        lambda **k: st.AdEx(sharpness=learn(2.0), surrogate=st.surrogate.Sigmoid(0.05), **k),
        (10.0, -80.0),
        (12.0, 30.0, 1.5),
    ),
    "Izhikevich": (
        lambda **k: st.Izhikevich(
            b=learn(0.2), dt=0.5, surrogate=st.surrogate.Rectangle(80.0), **k
        ),
        (10.0, -80.0),
        (10.0, 8.0, 0.2),
    ),
    "HodgkinHuxley": (
        lambda **k: st.HodgkinHuxley(g_k=learn(36.0), dt=0.1, **k),
        (70.0, -10.0),
        (4.0, 4.0, 0.1),
    ),
    "ParametricLIF": (
        lambda **k: st.ParametricLIF(2 + torch.rand(SIZE), **k),
        (4.0, -1.0),
        (2.5, 2.5, 1.0),
    ),
    "AdLIF": (
        lambda **k: st.AdLIF(learn(5.0), a=learn(0.05, SIZE), b=learn(0.3), **k),
        (6.0, -1.0),
        (6.0, 6.0, 1.0),
    ),
}
SYNAPSES = ("jump", "current", "conductances")

# Every neuron and every synapse on each run; every pair of them under `make reproduce`.
PAIRS = [
    pytest.param(neuron, synapse, marks=() if (n + 1) % 3 == s else pytest.mark.slow)
    for n, neuron in enumerate(NEURONS)
    for s, synapse in enumerate(SYNAPSES)
]


def make(neuron, synapse, steps=24):
    """A float64 layer with learnable constants, and inputs that make it fire."""
    maker, reversals, sizes = NEURONS[neuron]
    layer = maker(synapse=synapses(synapse, *reversals)).double()
    size = sizes[SYNAPSES.index(synapse)]
    shares = (1.0, 0.2) if synapse == "conductances" else (1.0,)
    return layer, [size * share * torch.rand(steps, 3, SIZE, dtype=F64) for share in shares]


def device_for(backend):
    return "cuda" if backend == "triton" and torch.cuda.is_available() else "cpu"


def outputs_and_gradients(layer, inputs, backend, chunks=None):
    """The output, then the gradient of a fixed random loss for each input and parameter."""
    layer = copy.deepcopy(layer).to(device_for(backend))
    inputs = [x.detach().to(device_for(backend)).requires_grad_() for x in inputs]
    with st.backend(backend):
        if chunks is None:
            y = layer(*inputs)
        else:
            with st.carry(layer):
                pieces = zip(*(x.split(chunks) for x in inputs), strict=True)
                y = torch.cat([layer(*piece) for piece in pieces])
    weights = torch.rand(y.shape, generator=torch.Generator().manual_seed(0)).bfloat16()
    gradients = torch.autograd.grad(y, [*inputs, *layer.parameters()], weights.to(y))
    return [tensor.detach().cpu() for tensor in (y, *gradients)]
