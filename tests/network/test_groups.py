"""Timestep grouping: one sample on several threads, with one thread's result."""

import copy

import pytest
import torch
from circuits import CIRCUIT_RECORD, assert_same, plastic_circuit, random_spikes
from spiketorch_kernels.cpu.network import team
from torch.distributions import Uniform

import spiketorch as st


@pytest.fixture
def teams(monkeypatch):
    """The number of parts and the group of every team that is formed."""
    formed, form = [], team.Team.__init__

    def noting(self, memory, call, shares, group, cores):
        formed.append((len(shares), group))
        form(self, memory, call, shares, group, cores)

    monkeypatch.setattr(team.Team, "__init__", noting)
    return formed


def vogels_abbott(size=4000):
    """With delays of 8 to 40 steps, and weights whose sums are exact."""
    net = st.Network(dt=0.1)
    cell = st.LIF(20.0, rest=-60.0, threshold=-50.0, refractory=5.0)
    cells = net.add("cells", cell, size=size, initial={"v": -60 + 10 * torch.rand(size)})
    net.inject(cells, st.InjectedCurrent(20.0))
    for pre, weight, synapse in [
        (cells[: size * 4 // 5], 410 / 1024, st.Conductance(5.0, reversal=0.0)),
        (cells[size * 4 // 5 :], 5222 / 1024, st.Conductance(10.0, reversal=-80.0)),
    ]:
        wiring = {"connector": st.FixedProbability(80 / size), "delay": Uniform(0.8, 4.0)}
        net.connect(pre, cells, weight=weight, synapse=synapse, **wiring)
    return net


def outcome(net, threads, pieces, **options):
    """All that a copy of `net` records, learns and carries over runs of these (ms, inputs)."""
    net = copy.deepcopy(net)
    torch.set_num_threads(threads)
    torch.manual_seed(1)
    with st.carry(net) as state:
        runs = [net.run(duration, inputs, **options) for duration, inputs in pieces]
        recorded = {key: torch.cat([out[key] for out in runs]) for key in runs[0]}
        carried = {f"carried {k}": v for k, v in state.state_dict()["modules"][""].items()}
        return recorded | net.state_dict() | carried


def test_the_group_and_the_threads_change_no_spike(teams):
    net, run = vogels_abbott(), {"pieces": [(1000.0, None)], "record": "cells.events"}
    alone = outcome(net, 1, **run)
    assert len(alone["cells.events"]) > 40_000
    for threads, group in [(2, 1), (3, 3), (2, 8), (2, None)]:
        assert_same(outcome(net, threads, group=group, **run), alone, tolerance=0)
    assert teams == [(2, 1), (3, 3), (2, 8), (2, 8)]


def test_a_group_longer_than_the_shortest_delay_is_refused(backend):
    with pytest.raises(ValueError, match="at most 8"):
        vogels_abbott(100).run(1.0, group=9)


@pytest.mark.full
def test_a_plastic_noisy_network_learns_the_same_on_any_threads(teams):
    net = st.Network(dt=0.5)
    net.add("in", st.Poisson(), size=30)
    cells = net.add("cells", st.HomeostaticLIF(refractory=1.0, tau_theta=50.0), size=150)
    net.inject(cells, st.PoissonBackground(2000.0, weight=0.05))
    net.connect("in", cells, weight=Uniform(0.0, 0.1), rule=st.PairSTDP())
    sparse = {"connector": st.FixedProbability(0.1), "normalize": st.Normalize(0.5, every=7.0)}
    net.connect(cells, cells, weight=0.03, delay=Uniform(2.5, 5.0), rule=st.PairSTDP(), **sparse)
    record = ["in.events", "cells.events", "in.count", "cells.binned", "cells.v", "cells.theta"]
    record += ["cells->cells.x", "cells->cells.y"]
    run = {"pieces": [(ms, {"in": 40.0}) for ms in (301.5, 1.0, 48.0)], "record": record}
    alone = outcome(net, 1, **run)
    assert len(alone["cells.events"]) > 500
    for threads in (2, 7):
        assert_same(outcome(net, threads, group=5, **run), alone, tolerance=0)
    assert teams == [(2, 5)] * 3 + [(7, 5)] * 3


def test_every_regular_layout_is_shared_out(teams):
    net, pieces = plastic_circuit(75), [(60.0, {"in": random_spikes(120, 1, 12)})]
    alone = outcome(net, 1, pieces, record=CIRCUIT_RECORD[:-1])
    assert alone["inh.spikes"].any()
    assert_same(outcome(net, 2, pieces, record=CIRCUIT_RECORD[:-1], group=1), alone, tolerance=0)
    assert teams == [(2, 1)]


@pytest.mark.parametrize("threads", [1, 2])
def test_nothing_is_dropped_when_every_neuron_fires_on_every_step(threads):
    net = vogels_abbott(300)
    net.injections["->cells"].stimulus.amplitude = 1e9
    net.populations["cells"].neuron.refractory = 0.0
    link = next(iter(net.projections.values()))
    link.synapse.tau = 1e-6
    record = ["cells.events", f"{link.name}.g"]
    out = outcome(net, threads, [(10.0, None)], record=record, group=8)
    assert len(out["cells.events"]) == 100 * 300
    in_degree = link.edges()[1].bincount(minlength=300)
    assert torch.equal(out[record[1]][-1, 0], in_degree * link.weight)
