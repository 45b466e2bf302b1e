"""The cpu backend against the reference, on random networks."""

import pytest
import torch
from circuits import F64, compare, plastic_circuit, random_spikes
from hypothesis import HealthCheck, Phase, assume, given, settings
from hypothesis import strategies as some

import spiketorch as st

RULES = [None, st.PairSTDP, st.TripletSTDP, st.PowerLawSTDP, st.ExponentialSTDP, st.PrePostSTDP]


def uniform(low, high, *shape):
    value = low + (high - low) * torch.rand(shape, dtype=F64)
    return value if shape else value.item()


def random_neuron(draw, size):
    shape = (size,) if draw(some.booleans()) else ()
    constants = {
        "threshold": uniform(0.5, 1, *shape),
        "reset": uniform(-0.5, 0.2),
        "refractory": uniform(0, 3, *shape),
    }
    if draw(some.booleans()):
        reduction = draw(some.sampled_from(["mean", "sum"]))
        return st.HomeostaticLIF(uniform(2, 20), tau_theta=30.0, reduction=reduction, **constants)
    return st.LIF(uniform(2, 20, *shape), **constants)


def connect_randomly(draw, net, pre, post):
    sources, targets = net.populations[pre].size, net.populations[post].size
    kinds = [st.Dense, st.OneToOne, st.AllButSelf] if sources == targets else [st.Dense]
    connector = draw(some.sampled_from(kinds))
    shape = (targets,) if connector is st.OneToOne else (targets, sources)
    rule = draw(some.sampled_from(RULES))
    synapses = [st.Jump(), st.Current(uniform(1, 8)), st.Conductance(uniform(1, 8), reversal=3.0)]
    net.connect(
        pre,
        post,
        connector=connector(),
        weight=uniform(0.1, 1, *draw(some.sampled_from([shape, ()]))),
        delay=uniform(net.dt, 5 * net.dt, *draw(some.sampled_from([shape, ()]))),
        synapse=draw(some.sampled_from(synapses)),
        rule=rule and rule(lr_post=0.03, reduction=draw(some.sampled_from(["mean", "sum"]))),
        normalize=st.Normalize(1.5, every=9.0) if draw(some.booleans()) else None,
    )


@some.composite
def networks(draw):
    torch.manual_seed(draw(some.integers(0, 2**32)))
    net = st.Network(dt=draw(some.sampled_from([1.0, 0.5, 0.1]))).double()
    sizes = some.sampled_from([draw(some.integers(1, 40)), 17])
    net.add("in", st.Input(), size=draw(sizes))
    cells = ["a", "b"][: draw(some.integers(1, 2))]
    for name in cells:
        size = draw(sizes)
        net.add(name, random_neuron(draw, size), size=size)
    connect_randomly(draw, net, "in", "a")
    connect_randomly(draw, net, "a", cells[-1])
    return net.train(draw(some.sampled_from([True, True, False])))


def random_networks_agree(examples):
    # Each new structure compiles for seconds, so shrinking would take too long.
    @settings(
        max_examples=examples,
        deadline=None,
        derandomize=True,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    @given(networks(), some.integers(1, 4))
    def check(net, batch):
        result = compare(net, random_spikes(70, batch, net.populations["in"].size))
        assume(result["a.spikes"].any())

    check()


@pytest.mark.full
def test_random_networks_agree():
    random_networks_agree(examples=6)


@pytest.mark.slow
def test_many_random_networks_agree():
    random_networks_agree(examples=120)


@pytest.mark.full
@settings(max_examples=15, deadline=None, derandomize=True)
@given(some.integers(0, 2**32), some.integers(6, 50), some.integers(1, 5), some.booleans())
def test_a_plastic_circuit_agrees_at_any_size_and_batch(seed, size, batch, training):
    torch.manual_seed(seed)
    result = compare(plastic_circuit(size).train(training), random_spikes(120, batch, 12))
    assert result["inh.spikes"].any()


@pytest.mark.full
def test_float32_agrees_to_its_published_tolerance():
    result = compare(plastic_circuit().float(), random_spikes(200, 2, 12), tolerance=1e-3)
    assert result["exc.spikes"].any()
