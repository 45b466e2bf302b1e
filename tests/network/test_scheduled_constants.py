"""A constant that is an input of a run."""

import pytest
import torch
from circuits import F64, pair, pulses, random_spikes
from triton_cases import outcome

import spiketorch as st


def network():
    net = pair(
        st.LIF(), weight=4.0, targets=3, synapse=st.Current(3.0), rule=st.PairSTDP(w_max=9.0)
    )
    net.inject("out", st.InjectedCurrent(0.5), name="bias")
    return net


@pytest.mark.full_but("reference", "triton")
@pytest.mark.parametrize("name", ["reference", "cpu", "triton"])
def test_it_equals_assigning_the_constant_between_steps(name):
    net, spikes = network(), random_spikes(8, 2, 1, 0.7)
    ranges = {"out.threshold": 1.0, "out.reset": -1.0, "in->out.tau": 5.0, "bias.amplitude": 2.0}
    values = {key: most * torch.rand(8, 1, 3, dtype=F64) for key, most in ranges.items()}
    found = outcome(net, [(name, 8, {"in": spikes, **values})])
    owners, fired = {**net.populations, **net.projections, **net.injections}, []
    with st.backend("reference"), st.carry(net) as state:
        for t in range(8):
            for key, each in values.items():
                setattr(owners[key.split(".")[0]], key.split(".")[1], each[t, 0])
            fired.append(
                net.run(1.0, {"in": spikes[t : t + 1]}, record=["out.spikes"])["out.spikes"]
            )
        last = state.state_dict()["modules"][""]["out.v"]
    assert 0 < found["out.spikes"].mean() < 1
    assert torch.equal(found["out.spikes"], torch.cat(fired))
    torch.testing.assert_close(found["out.v"], last)


@pytest.mark.full_but("reference")
def test_a_schedule_holds_each_value_and_leaves_the_constant_as_it_was(backend):
    net = pair(st.LIF(1e-6), weight=0.5)
    inputs = {"in": pulses(6, *range(6))}
    threshold = st.Schedule(torch.tensor([[0.9], [0.1], [0.9]]), hold=2.0)
    out = net.run(6.0, inputs | {"out.threshold": threshold}, record=["out.spikes"])
    assert out["out.spikes"].flatten().tolist() == [0, 0, 1, 1, 0, 0]
    assert not net.run(6.0, inputs, record=["out.count"])["out.count"].any()


MISTAKES = {
    "must name one constant": {"out.thresold": 1.0},
    "tau must be above 0": {"out.tau": -1.0},
    "lr_pre cannot change during a run": {"in->out.lr_pre": 1.0},
    "can have no rest": {"out.tau": st.Schedule(torch.ones(1, 3), hold=1.0, rest=1.0)},
    "size, 3": {"out.tau": torch.ones(2)},
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_get_a_message(message):
    with pytest.raises(ValueError, match=message):
        network().run(2.0, MISTAKES[message])


def test_rest_and_the_check_of_gap_junctions_follow_the_values_given():
    net = pair(st.LI(rest=-65.0), targets=2)
    net.connect("out", "out", weight=2.0, connector=st.AllButSelf(), synapse=st.GapJunction())
    with st.backend("reference"):
        v = net.run(3.0, {"out.rest": -50.0}, record=["out.v"])["out.v"]
        torch.testing.assert_close(v, torch.full_like(v, -50.0))
        with pytest.raises(ValueError, match="unstable"):
            net.run(2.0, {"out.tau": st.Schedule(torch.tensor([[9.0, 9], [9, 0.5]]), hold=1.0)})
