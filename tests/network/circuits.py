"""Small networks that many tests share, so that they share compiled kernels too."""

import copy

import torch
from torch.testing import assert_close

import spiketorch as st

F64 = torch.float64


def pulses(steps, *times, size=1):
    """One sample in which every source fires at `times`."""
    spikes = torch.zeros(steps, 1, size, dtype=F64)
    spikes[list(times)] = 1
    return spikes


def random_spikes(steps, batch, size, chance=0.2):
    return (torch.rand(steps, batch, size) < chance).to(F64)


def forgetful():
    """Its voltage is just what arrived in this step."""
    return st.LI(tau=1e-6)


def pair(neuron, *, dt=1.0, weight=1.0, sources=1, targets=1, **options):
    """`in` → `out`, in float64."""
    net = st.Network(dt=dt).double()
    net.add("in", st.Input(), size=sources)
    net.add("out", neuron, size=targets)
    weight = torch.as_tensor(weight, dtype=F64).expand(targets, sources)
    net.connect("in", "out", weight=weight, **options)
    return net


def taught(rule, weight=0.5, size=1, **options):
    """A plastic projection too weak to fire its targets, and a teacher that always fires them."""
    net = pair(
        st.LIF(threshold=1e3), weight=weight, sources=size, targets=size, rule=rule, **options
    )
    net.add("teacher", st.Input(), size=size)
    net.connect("teacher", "out", weight=1e4, connector=st.OneToOne())
    return net


def plastic_circuit(size=19, reduction="mean"):
    """Every kind of state at once: conductances, refractoriness, homeostasis, traces, delays."""
    net = st.Network(dt=0.5).double()
    net.add("in", st.Input(), size=12)
    cell = st.HomeostaticLIF(
        20.0, rest=-65.0, threshold=-55.0, refractory=2.0, tau_theta=200.0, reduction=reduction
    )
    net.add("exc", cell, size=size)
    net.add("inh", st.LIF(10.0, rest=-60.0, threshold=-50.0, refractory=1.0), size=size)
    net.connect(
        "in",
        "exc",
        weight=torch.rand(size, 12, dtype=F64),
        delay=torch.randint(1, 6, (size, 12), generator=torch.Generator().manual_seed(1)) * 0.5,
        synapse=st.Conductance(2.0, reversal=0.0),
        rule=st.TripletSTDP(lr_pre=0.01, lr_post=0.05, reduction=reduction),
        normalize=st.Normalize(4.0, every=20.0),
    )
    net.connect("exc", "inh", weight=12.0, delay=1.5, connector=st.OneToOne())
    inhibition = st.Conductance(3.0, reversal=-80.0)
    net.connect("inh", "exc", weight=0.05, connector=st.AllButSelf(), synapse=inhibition)
    return net


CIRCUIT_RECORD = ["exc.spikes", "inh.spikes", "exc.v", "exc.theta", "in->exc.y1", "in->exc.weight"]


def assert_same(actual, expected, tolerance=1e-9):
    assert_close(dict(actual), dict(expected), atol=tolerance, rtol=0)


def compare(net, spikes, tolerance=1e-9):
    """Both backends' spikes, state and learned values."""
    record = [f"{name}.spikes" for name in net.populations]
    results = []
    for backend in ("reference", "cpu"):
        twin = copy.deepcopy(net)
        with st.backend(backend), st.carry(twin) as state:
            out = twin.run(len(spikes) * net.dt, {"in": spikes}, record=record)
            results.append({**out, **twin.state_dict(), **state.state_dict()["modules"][""]})
    assert_same(results[1], results[0], tolerance)
    return results[0]
