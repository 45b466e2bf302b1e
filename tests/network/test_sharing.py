"""Like projections share code and an inbox, and nobody can tell from the results."""

import copy

import pytest
import torch
from spiketorch_kernels.cpu import native
from spiketorch_kernels.cpu.network import kernel
from spiketorch_kernels.network import phases
from torch.distributions import Uniform
from torch.testing import assert_close

import spiketorch as st
from spiketorch.network._engine import pools
from spiketorch.network._engine.plan_cache import untraced_plan


class Saturating(st.Synapse):
    def __init__(self):
        super().__init__()
        self.transient("g", 0.0)

    def step(self, state, arriving, v):
        g = 0.8 * state.g + arriving * (1 - state.g)
        return {"g": g}, st.Drive(current=g)


def column(count=3, synapse=lambda: st.Current(3.0), delay=None):
    """Populations of unequal size, each of which reaches every one."""
    torch.manual_seed(0)
    net, names = st.Network(dt=0.5), [f"p{k}" for k in range(count)]
    for k, name in enumerate(names):
        cell = st.LIF(10.0 + k, refractory=1.0)
        net.add(name, cell, 20 + 7 * k, initial={"v": torch.rand(20 + 7 * k)})
        net.inject(name, st.InjectedCurrent(1.5))
    for pre in names:
        for post in names:
            wiring = {"connector": st.FixedProbability(0.3), "delay": delay or Uniform(0.5, 4.0)}
            weight = Uniform(-0.2, 0.2)
            net.connect(pre, post, weight=weight, synapse=synapse(), name=pre + post, **wiring)
    return net.double()


def history(net, backend, pieces, record, between=lambda net: None):
    net, found = copy.deepcopy(net), []
    with st.backend(backend), st.carry(net) as state:
        for duration in pieces:
            found.append(dict(net.run(duration, record=record)))
            found.append(state.state_dict()["modules"][""])
            between(net)
    assert found[0]["p0.spikes"].sum() > 10
    return found


def assert_as_reference(net, *arguments):
    found, expected = (history(net, backend, *arguments) for backend in ("cpu", "reference"))
    assert_close(found, expected, rtol=1e-9, atol=1e-12)


def test_both_back_ends_print_every_phase():
    from spiketorch_kernels.gpu.network import stages  # which needs Triton

    kinds = {
        k for k in vars(phases).values() if isinstance(k, type) and k.__module__ == phases.__name__
    }
    kinds = {kind for kind in kinds if issubclass(kind, phases.Phase) and not kind.__subclasses__()}
    assert len(kinds) > 10
    assert kinds <= set(kernel.PRINTERS)
    assert kinds - set(stages.PRINTERS) == {phases.Track}  # Only the CPU pools synapses.


def test_the_kernel_is_the_same_for_any_number_of_like_parts(monkeypatch):
    sources, address = [], native.address
    monkeypatch.setattr(native, "address", lambda *key: sources.append(key) or address(*key))
    lengths = []
    for count in (2, 5):
        with st.backend("cpu"):
            column(count).run(1.0)
        lengths.append(max(len(part.splitlines()) for part in sources[-1] if isinstance(part, str)))
    assert lengths[1] == lengths[0] > 50


def test_only_equal_linear_synapses_onto_one_population_are_pooled():
    net = column()
    net.projections["p0p1"].tau = 4.0
    found = pools.find(untraced_plan(net))
    assert found == [["p0p0", "p1p0", "p2p0"], ["p0p2", "p1p2", "p2p2"], ["p1p1", "p2p1"]]
    assert pools.find(untraced_plan(column(synapse=Saturating))) == []


@pytest.mark.full_but("recorded-own delays")
@pytest.mark.parametrize("delay", [None, 1.0], ids=["own delays", "one delay"])
@pytest.mark.parametrize("record", [[], ["p1p0.i"]], ids=["unrecorded", "recorded"])
def test_each_pooled_projection_keeps_its_own_state(delay, record):
    # The first run is long enough for the synapses to forget its start.
    assert_as_reference(column(delay=delay), [200.0, 0.5, 7.0], ["p0.spikes", "p2.v", *record])


def test_editing_one_of_a_pool_changes_that_one_alone():
    def edit(net):
        net.projections["p1p0"].tau += 1.0

    assert_as_reference(column(), [30.0, 30.0, 30.0], ["p0.spikes", "p0.v"], edit)


def test_synapses_that_are_not_linear_stay_apart():
    assert_as_reference(column(synapse=Saturating), [30.0, 30.0], ["p0.spikes", "p0.v"])
