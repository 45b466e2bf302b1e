"""The cpu backend against the reference, on few structures and many values.

Sizes, constants, weights, delays, steps and inputs are arguments, so each structure compiles once.
"""

import random

import pytest
import torch
from circuits import F64, compare

import spiketorch as st


def uniform(low, high, *shape):
    value = low + (high - low) * torch.rand(shape, dtype=F64)
    return value if shape else value.item()


def start(neurons):
    """`in`, and populations `a` and `b` of one size."""
    net, size = st.Network(random.choice([1.0, 0.5, 0.1])).double(), random.randint(2, 40)
    net.add("in", st.Input(), random.randint(2, 40))
    for name, neuron in zip("ab", neurons(size), strict=True):
        net.add(name, neuron, size)
    return net, size, net.populations["in"].size


def delays(net, *shape):
    """With at least two distinct ones."""
    steps = uniform(0.6, 6, *shape)
    steps.view(-1)[:2] = torch.tensor([1.0, 2.5])
    return steps * net.dt


def lif(size, kind=st.LIF, **options):
    constants = {"threshold": uniform(0.5, 1, size), "refractory": uniform(0, 3)}
    return kind(uniform(2, 20), reset=uniform(-0.5, 0.2), **constants, **options)


def competing():
    net, size, sources = start(lambda n: (lif(n, st.HomeostaticLIF, tau_theta=30.0), lif(n)))
    net.connect(
        "in",
        "a",
        weight=uniform(0.1, 1, size, sources),
        synapse=st.Conductance(uniform(1, 8), reversal=uniform(2, 4)),
        rule=st.TripletSTDP(lr_pre=uniform(0, 0.02), lr_post=uniform(0, 0.05)),
        normalize=st.Normalize(uniform(3, 8), every=uniform(2, 9)),
    )
    net.connect("a", "b", weight=uniform(0.5, 2), connector=st.OneToOne())
    inhibition = st.Conductance(uniform(1, 8), reversal=-1.0)
    net.connect("b", "a", weight=uniform(0, 0.1), connector=st.AllButSelf(), synapse=inhibition)
    return net


def delayed():
    net, size, sources = start(lambda n: (lif(n), lif(n, st.AdaptiveLIF, reset_mode="subtract")))
    rule = st.PairSTDP(lr_post=uniform(0, 0.05), tau_x=uniform(2, 30), reduction="sum")
    weight = uniform(0.1, 1, size, sources)
    net.connect("in", "a", weight=weight, delay=delays(net, size, sources), rule=rule)
    weight, synapse = uniform(-0.5, 1, size, size), st.Current(uniform(1, 8))
    net.connect("a", "b", weight=weight, delay=delays(net, size, size), synapse=synapse)
    return net


def sparse():
    net, size, _ = start(lambda n: (st.Izhikevich(d=uniform(2, 8, n)), st.QIF(uniform(5, 20))))
    rule = st.MultiplicativeSTDP(w_max=30.0, tau_y=uniform(2, 30))
    connector = st.FixedInDegree(2)
    net.connect("in", "a", weight=uniform(10, 30, 2 * size), connector=connector, rule=rule)
    net.inject("a", st.InjectedCurrent(uniform(-60, 20, size)))
    net.connect("a", "b", weight=uniform(-8, 2, 2 * size), connector=connector, delay=uniform(1, 3))
    return net


def rewarded():
    net, size, sources = start(lambda n: (lif(n), lif(n)))
    rule = st.ThreeFactorSTDP(tau_c=uniform(5, 500), tau_m=uniform(5, 100), a_minus=uniform(0, 2))
    net.connect("in", "a", weight=uniform(0.1, 1, size, sources), rule=rule)
    net.connect(
        "a", "b", weight=uniform(0, 0.5, size, size), rule=st.VogelsSTDP(lr=uniform(0, 0.01))
    )
    net.connect("b", "a", weight=uniform(-1e-3, 1e-3, size, size), synapse=st.Modulator())
    return net


STRUCTURES = [competing, delayed, sparse, rewarded]


def agree(structure, count):
    """Each network has a seed of its own, so that a failure can be run alone."""
    active = 0
    for seed in range(count):
        random.seed(seed), torch.manual_seed(seed)
        net = structure().train(random.random() < 0.8)
        shape = (random.randint(15, 40), random.randint(1, 3), net.populations["in"].size)
        spikes = torch.poisson(torch.full(shape, uniform(0.1, 0.5), dtype=F64))
        try:
            active += bool(compare(net, spikes)["a.spikes"].any())
        except AssertionError as error:
            error.add_note(f"{structure.__name__}, seed {seed}")
            raise
    assert active >= 0.9 * count


@pytest.mark.full
@pytest.mark.parametrize("structure", STRUCTURES)
def test_a_few_networks_of_each_structure_agree(structure):
    agree(structure, 5)


@pytest.mark.slow
@pytest.mark.parametrize("structure", STRUCTURES)
def test_ten_thousand_networks_agree(structure):
    agree(structure, 10_000 // len(STRUCTURES))
